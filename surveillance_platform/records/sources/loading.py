"""Find a study's tables of records, and stage them."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.assembly.merging import assemble
from surveillance_platform.inputs.assembly.usage import check_headings
from surveillance_platform.inputs.cdm_layouts import CDM
from surveillance_platform.inputs.record_layouts import LINE_LISTS
from surveillance_platform.records.sources.catalogue import Catalogue, wanted_exposures, wanted_outcomes
from surveillance_platform.records.sources.files import survey
from surveillance_platform.records.sources.line_lists import stage_line_lists
from surveillance_platform.records.sources.omop import stage_cdm
from surveillance_platform.records.sources.postgres import server_tables
from surveillance_platform.records.sources.staging import Staging
from surveillance_platform.records.sources.table import RecordTable
from surveillance_platform.study.records_settings import INBOX
from surveillance_platform.tables import inputs


@dataclass(frozen=True)
class Loaded:
    """What was staged, and the lists of names and controls that came with it."""

    tables: Sequence[RecordTable]
    lists: StudyData
    exposures: Catalogue
    outcomes: Catalogue


def load(files: Mapping[str, Path], staging: Staging) -> Loaded:
    """Any file here may be a patient's, so no error quotes one."""
    try:
        return _load(files, staging)
    except InputError as error:
        error.args = (error.unquoted,)
        raise


def _load(files: Mapping[str, Path], staging: Staging) -> Loaded:
    settings, issues = staging.settings, staging.issues
    if settings.input.where or settings.input.strata or not settings.input.cumulative:
        raise SettingsError(
            "[input] where, strata and cumulative are for counts, and do not apply to patient records; see "
            "strata and doses under [records], and exposures under [monitor]"
        )
    tables, contents = survey(files, settings, issues)
    lists = assemble(contents, inputs.INPUT_FILES.empty(), settings, issues)
    if settings.records.source != INBOX and (
        stray := next((t for t in tables if t.has("person_id") and t.label.startswith("inbox/")), None)
    ):
        raise InputError(f"{stray.label} holds patient records, but [records] source is elsewhere; move it")
    wanted = wanted_exposures(settings.monitor), wanted_outcomes(settings.monitor, lists)
    with ExitStack() as connection:
        if settings.records.variable:
            tables += connection.enter_context(server_tables(settings))
        if tables:
            check_headings(
                [*lists.columns["heading"], *(cell for t in tables for cell in t.header)], settings.input
            )
        kinds = {table.kind for table in tables if table.has("person_id")}
        if kinds & CDM.keys() and kinds & LINE_LISTS.keys():
            one, other = (
                next(t.label for t in tables if t.kind in kinds & each.keys()) for each in (CDM, LINE_LISTS)
            )
            raise InputError(
                f"{one} is a table of the CDM, and {other} a line list; give one form or the other"
            )
        staging.is_cdm = bool(kinds & CDM.keys())
        if staging.is_cdm:
            exposures, outcomes = stage_cdm(tables, wanted, staging)
        else:
            named = {*lists.outcome_names["outcome_id"], *lists.flags["outcome_id"]}
            exposures, outcomes = stage_line_lists(tables, wanted, named, staging)
    return Loaded(tables, lists, exposures, outcomes)
