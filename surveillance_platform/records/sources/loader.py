"""The entry to `sources`: finds a study's tables of records, and loads them as line lists or as a CDM."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

import polars as pl

from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.assembly.assembler import assemble
from surveillance_platform.inputs.assembly.spellings import warn_of_lookalikes, with_one_spelling
from surveillance_platform.inputs.assembly.usage import check_headings
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.parts import Contents
from surveillance_platform.inputs.record_layouts import CDM, LINE_LISTS
from surveillance_platform.records.sources.catalogue import (
    RECORDED,
    Catalogue,
    Wanted,
    outcomes_of_interest,
    wanted_exposures,
    wanted_outcomes,
    with_cells_split,
)
from surveillance_platform.records.sources.definitions import Definitions, check_shared_doses
from surveillance_platform.records.sources.files import survey
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.line_lists import stage_line_lists
from surveillance_platform.records.sources.list_definitions import exposures_of, outcomes_of
from surveillance_platform.records.sources.omop import stage_cdm
from surveillance_platform.records.sources.postgres import server_tables
from surveillance_platform.records.sources.reviews import read_reviews
from surveillance_platform.records.sources.table import RecordTable
from surveillance_platform.study import Settings
from surveillance_platform.study.analysis_settings import review_files
from surveillance_platform.study.input_settings import InputSettings, is_named
from surveillance_platform.study.records_settings import INBOX
from surveillance_platform.study.validation import near_miss
from surveillance_platform.tables import inputs


@dataclass(frozen=True)
class Loaded:
    """What was staged, and the lists of names and controls that came with it."""

    tables: Sequence[RecordTable]
    lists: StudyData
    exposures: Catalogue
    outcomes: Catalogue
    # The number of codes in each file of codes.
    code_files: Mapping[str, int] = field(default_factory=dict)
    # The rows of `read_reviews`, by their file.
    reviews: Mapping[str, pl.DataFrame] = field(default_factory=dict)


def load(files: Mapping[str, Path], intake: Intake) -> Loaded:
    """Load the records. Any cell may be a patient's, so errors are reworded to quote none."""
    try:
        return _load(files, intake)
    except InputError as error:
        error.args = (error.unquoted,)
        raise


def _load(files: Mapping[str, Path], intake: Intake) -> Loaded:
    settings, issues = intake.settings, intake.issues
    if settings.input.strata or not settings.input.cumulative:
        raise SettingsError(
            "[input] strata and cumulative are for counts, and do not apply to patient records; see strata "
            "under [records]"
        )
    defined = (
        Definitions("exposures", settings.exposures, files, issues),
        Definitions("outcomes", settings.outcomes, files, issues),
    )
    reviewed = review_files(settings.designs.values())
    data = {label: path for label, path in files.items() if label not in (*settings.code_files, *reviewed)}
    tables, contents = survey(data, settings, issues)
    if settings.records.source != INBOX and (
        stray := next((t for t in tables if t.has("person_id") and t.label.startswith("inbox/")), None)
    ):
        raise InputError(f"{stray.label} holds patient records, but [records] source is elsewhere; move it")
    with ExitStack() as connection:
        if settings.records.variable:
            tables += connection.enter_context(server_tables(settings))
        _check_settings(tables, contents, settings)
        kinds = {table.kind for table in tables if table.has("person_id")}
        if kinds & CDM.keys() and kinds & LINE_LISTS.keys():
            one, other = (
                next(t.label for t in tables if t.kind in kinds & each.keys()) for each in (CDM, LINE_LISTS)
            )
            raise InputError(
                f"{one} is a table of the CDM, and {other} a line list; give one form or the other"
            )
        intake.is_cdm = bool(kinds & CDM.keys())
        loaded = (_load_cdm if intake.is_cdm else _load_line_lists)(tables, contents, defined, intake)
    check_shared_doses(loaded.exposures, defined[0].named, settings.monitor.exposures is not None, issues)
    of_interest = outcomes_of_interest(loaded.outcomes.ids, settings.monitor, loaded.lists)
    reviews = {label: read_reviews(files[label], label, of_interest, settings, issues) for label in reviewed}
    return replace(loaded, code_files=defined[0].file_sizes | defined[1].file_sizes, reviews=reviews)


def _check_settings(tables: Sequence[RecordTable], lists: Sequence[Contents], settings: Settings) -> None:
    """Refuse a table or a heading that `[input]` names, and that is not there."""
    for name, own in settings.input.tables.items():
        if name in review_files(settings.designs.values()):
            continue
        if not (named := [table for table in tables if is_named(table.label, name)]):
            hint = near_miss(name, [table.label for table in tables])
            raise SettingsError(f'[input] tables names "{name}", which is no table of records{hint}')
        check_headings([cell for table in named for cell in table.header], InputSettings(columns=own.columns))
    if tables:
        of_lists = [cell for contents in lists for part in contents.parts for cell in part.headings.values()]
        check_headings([*of_lists, *(cell for table in tables for cell in table.header)], settings.input)


def _wanted(lists: StudyData, defined: Sequence[Definitions], settings: Settings) -> tuple[Wanted, Wanted]:
    wanted = wanted_exposures(settings), wanted_outcomes(settings.monitor, lists)
    for definitions, own in zip(defined, wanted, strict=True):
        definitions.add_prefixes(own.ids)
    return wanted


def _load_cdm(
    tables: list[RecordTable], contents: list[Contents], defined: Sequence[Definitions], intake: Intake
) -> Loaded:
    settings = intake.settings
    if settings.input.where or any(table.settings.where for table in tables):
        raise SettingsError(
            "[input] where does not apply to the CDM; give a definition its own where, or use a cohort table"
        )
    for table in tables:
        table.settings = settings.input.of_table(table.label)
    lists = assemble(contents, inputs.INPUT_FILES.empty(), settings, intake.issues)
    return Loaded(tables, lists, *stage_cdm(tables, _wanted(lists, defined, settings), defined, intake))


def _load_line_lists(
    tables: list[RecordTable], contents: list[Contents], defined: Sequence[Definitions], intake: Intake
) -> Loaded:
    """Load line lists. Their ids are assembled with the lists' ids, so that all are spelled alike."""
    settings, issues = intake.settings, intake.issues
    doses, events = stage_line_lists([table for table in tables if table.kind in LINE_LISTS], defined, intake)
    defined[1].add_prefixes(settings.monitor.outcomes or ())
    events = with_cells_split(events, defined[1].codes, settings)
    doses = doses.with_columns(**{RECORDED: pl.col("exposure_id")})
    contents = [Contents([doses, events.with_columns(**{RECORDED: pl.col("outcome_id")})]), *contents]
    lists = assemble(contents, inputs.INPUT_FILES.empty(), settings, issues)
    doses, events, *_ = with_one_spelling([part for c in contents for part in c.parts], settings, Issues())
    warn_of_lookalikes([doses.rows, events.rows], issues)
    wanted = _wanted(lists, defined, settings)
    named = {*lists.outcome_names["outcome_id"], *lists.flags["outcome_id"]}
    exposures = exposures_of(doses.rows, defined[0], wanted[0], intake)
    outcomes = outcomes_of(events.rows, defined[1], wanted[1], named, intake)
    if settings.scan:
        if settings.scan.tree == "cdm":
            raise SettingsError(
                '[scan] tree = "cdm" needs a CDM; for line lists, write "codes" or name a file'
            )
        names = events.rows.filter(pl.col("name") != pl.col(RECORDED)).unique("outcome_id", keep="first")
        links = names.select("outcome_id", parent_id=pl.lit(None, pl.String), outcome_name="name")
        outcomes = replace(outcomes, diagnoses=events.rows["code", "outcome_id"], links=links)
    return Loaded(tables, lists, exposures, outcomes)
