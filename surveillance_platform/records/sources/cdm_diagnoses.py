"""For the scan: every condition in a CDM, and the concepts above them."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from surveillance_platform.errors import SettingsError
from surveillance_platform.inputs.study_data import LINKS
from surveillance_platform.records.sources.catalogue import Catalogue
from surveillance_platform.records.sources.cdm_rows import Vocabulary, ids_in
from surveillance_platform.records.sources.cdm_search import OUTCOMES
from surveillance_platform.records.sources.cdm_tables import of_kind, whole_tables, without_copies
from surveillance_platform.records.sources.definitions import code_in
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.table import RecordTable
from surveillance_platform.study import Settings


def table_to_scan(tables: Sequence[RecordTable], settings: Settings) -> list[RecordTable]:
    """The parts of `condition_occurrence`, or else of `condition_era`. None if the study has no scan."""
    if settings.scan is None:
        return []
    if settings.scan.tree == "codes":
        raise SettingsError('[scan] tree = "codes" is for ICD codes; a CDM has concepts, so write "cdm"')
    for kind in (OUTCOMES.kind, OUTCOMES.era):
        found = whole_tables(without_copies(of_kind(tables, kind)), OUTCOMES.key, None)
        if parts := [part for table in found if table.has_rows for part in table.parts]:
            return parts
    raise SettingsError(f"[scan] reads the CDM's {OUTCOMES.kind} or {OUTCOMES.era}, and neither has a row")


def with_diagnoses(
    events: Catalogue, scanned: Sequence[RecordTable], vocabulary: Vocabulary, intake: Intake
) -> Catalogue:
    """A row counts under its own concept; or else its source concept; or else the concept 0."""
    own = [key for key in intake.codes("events") if key.startswith(f"{scanned[0].kind}\t")]
    ids = [next(iter(ids_in(code_in(key))), "0") for key in own]
    above, _ = vocabulary.ancestry({*ids})
    above, concepts = vocabulary.ancestry({*ids}.union(*above.values()))
    names = {each: concept.name or None for each, concept in concepts.items()}
    links: list[tuple[str | None, ...]] = [
        (each, other, None) for each, line in above.items() for other in line if other != each
    ]
    links += [(each, None, names.get(each)) for each in {*above}.union(*above.values())]
    return replace(
        events,
        diagnoses=pl.DataFrame({"code": own, "outcome_id": ids}),
        links=pl.DataFrame(links, LINKS, orient="row").sort(pl.all()),
    )
