"""Tables of people, exposures and events."""

from collections.abc import Collection, Sequence

import polars as pl

from surveillance_platform.errors import InputError, NoDataError
from surveillance_platform.inputs.assembly.spellings import warn_of_lookalikes, with_one_spelling
from surveillance_platform.inputs.columns import Headings, letters
from surveillance_platform.inputs.ids import clean_ids
from surveillance_platform.inputs.parts import Part
from surveillance_platform.inputs.record_layouts import EVENTS, EXPOSURES, LINE_LISTS, PEOPLE, is_of_persons
from surveillance_platform.inputs.rows.selection import toml_text
from surveillance_platform.records.sources.births import birth_columns, with_birth_date
from surveillance_platform.records.sources.catalogue import Catalogue, Wanted
from surveillance_platform.records.sources.staging import Staging
from surveillance_platform.records.sources.table import RecordTable


def stage_line_lists(
    tables: Sequence[RecordTable], wanted: tuple[Wanted, Wanted], named: Collection[str], staging: Staging
) -> tuple[Catalogue, Catalogue]:
    """The exposures and the outcomes. An outcome with no event is monitored only if a list has `named` it."""
    settings = staging.settings.records
    for kind, columns in LINE_LISTS.items():
        if not any(table.kind == kind for table in tables):
            raise NoDataError(f"the records have no table of {kind}, with the columns {', '.join(columns)}")
    for table in (table for table in tables if table.kind == PEOPLE):
        stage_people("spells", table, ["start_date", "end_date"], staging)
        if table.has("death_date"):
            stage_deaths(table, staging)
    of_doses = [*(["end_date"] if settings.needs_end_date else []), *(["dose"] if settings.doses else [])]
    exposures = _stage(EXPOSURES, "doses", tables, of_doses, wanted[0], (), staging)
    outcomes = _stage(EVENTS, "events", tables, [], wanted[1], named, staging)
    for table in (table for table in tables if table.kind in LINE_LISTS):
        _warn_of_doubts(table, staging)
    return exposures, outcomes


def _warn_of_doubts(table: RecordTable, staging: Staging) -> None:
    if not table.kept:
        staging.issues.add("warning", table.label, None, "it has a header and no rows")
    is_vague = not is_of_persons(table.header, Headings(staging.settings.input))
    if is_vague and len(table.header) > len(table.layout.columns):
        line = f"columns = {{ person_id = {toml_text(table.heading('person_id'))} }}"
        message = f"its id is taken for the person's, and not the row's; if so, set {line} under [input]"
        staging.issues.add("warning", table.label, None, message)


def stage_people(name: str, table: RecordTable, columns: list[str], staging: Staging) -> None:
    """With the birth dates and strata that the design needs."""
    settings = staging.settings.records
    usual = {"gender": "sex"} | {each: each for each in ("sex", "race", "ethnicity")}
    strata = {
        usual[letters(each)] if table.has(usual.get(letters(each), "")) else each: f"stratum {each}"
        for each in settings.stratum_columns
    }
    names = ["person_id", *columns, *birth_columns(table, settings)]
    headings = {each: table.heading(each) for each in names}
    for rows in table.read([*names, *strata]):
        rows = rows.with_columns(**{new: pl.col(old) for old, new in strata.items()})
        rows = with_birth_date(rows.drop(strata.keys() - {*names}), table, settings, staging.issues)
        staging.add(name, table, rows, headings)


def stage_deaths(table: RecordTable, staging: Staging) -> None:
    headings = {each: table.heading(each) for each in ("person_id", "death_date")}
    for rows in table.read(headings):
        staging.add("deaths", table, rows, headings)


def _stage(
    kind: str,
    name: str,
    tables: Sequence[RecordTable],
    needed: list[str],
    wanted: Wanted,
    named: Collection[str],
    staging: Staging,
) -> Catalogue:
    key, names = LINE_LISTS[kind][1], dict[str, str]()
    for table in (table for table in tables if table.kind == kind):
        if absent := [column for column in needed if not table.has(column)]:
            why = 'a window runs to "end"' if absent[0] == "end_date" else "[records] doses is set"
            raise InputError(f"{table.label} has no column {absent[0]}, and {why}")
        columns = ["person_id", key, "date", *needed, *filter(table.has, ("recorded_date", "name"))]
        headings = {"code" if column == key else column: table.heading(column) for column in columns}
        for rows in table.read(columns):
            if "name" in rows.columns:
                pairs = (
                    rows.select(key, pl.col("name").cast(pl.String)).unique(maintain_order=True).drop_nulls()
                )
                names = dict(zip(clean_ids(pairs[key]), pairs["name"].str.strip_chars(), strict=True)) | names
            staging.add(name, table, rows.rename({key: "code"}).drop("name", strict=False), headings)
    part = Part(kind, kind, staging.first_rows(name).with_columns(pl.col("code").alias(key)), ())
    [part] = with_one_spelling([part], staging.settings, staging.issues)
    warn_of_lookalikes([part.rows], staging.issues)
    met = dict(part.rows.group_by(key).agg("code").rows())
    ids = {each for each in met if wanted.takes_rest or each in wanted.ids} | (wanted.ids & {*named})
    names = {each: names[each] for each in ids if names.get(each, each) != each}
    return Catalogue({each: met.get(each, []) for each in ids}, names, met.keys() - ids, part.rows)
