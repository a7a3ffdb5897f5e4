"""Loads line lists: plain tables of people, exposures and events."""

from collections.abc import Sequence

import polars as pl

from surveillance_platform.errors import InputError, NoDataError, SettingsError
from surveillance_platform.inputs.columns import Headings, letters
from surveillance_platform.inputs.ids import clean_code, clean_ids
from surveillance_platform.inputs.issues import counted, listed
from surveillance_platform.inputs.parts import Part
from surveillance_platform.inputs.record_headings import EVENTS, EXPOSURES, PEOPLE, PERSONS
from surveillance_platform.inputs.record_layouts import LINE_LISTS, is_of_persons
from surveillance_platform.inputs.rows.selection import toml_text, where_line
from surveillance_platform.records.sources.date_spellings import date_columns, with_date, with_death_date
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.table import RecordTable
from surveillance_platform.records.sources.unread_columns import check_unread

_USUAL_STRATA = {"gender": "sex"} | {each: each for each in ("sex", "race", "ethnicity")}


def stage_line_lists(tables: Sequence[RecordTable], intake: Intake) -> list[Part]:
    """Load the tables. Returns the distinct codes of exposures and of events, with names and first rows."""
    settings = intake.settings.records
    for kind in (EXPOSURES, EVENTS, PEOPLE):
        if not any(table.kind == kind for table in tables):
            raise NoDataError(
                f"the records have no table of {kind}, with the columns {', '.join(LINE_LISTS[kind])}; name "
                "other headings under [input] columns"
            )
    _check_where(tables)
    for table in tables:
        check_unread(table, tables, settings.stratum_columns)
    has_dates_of_death = [table for table in tables if date_columns(table, "death")]
    for table in tables:
        stage_deaths(table, intake, are_dated_elsewhere=any(t is not table for t in has_dates_of_death))
    _stage_spells_and_persons(tables, intake)
    of_doses = [*(["end_date"] if settings.needs_end_date else []), *(["dose"] if settings.doses else [])]
    parts = [
        _stage(EXPOSURES, "doses", tables, of_doses, intake),
        _stage(EVENTS, "events", tables, [], intake),
    ]
    for table in (table for table in tables if table.read_as):
        _note_doubts(table, intake)
    return parts


def _check_where(tables: Sequence[RecordTable]) -> None:
    for table in tables:
        own = table.settings.own(table.label).where
        for key in table.settings.where:
            if key in own and key not in table.filters:
                raise SettingsError(f"[input] where names {key}, but {table.label} has no such column")
            if not any(key in each.filters for each in tables):
                raise SettingsError(f"[input] where names {key}, but no line list has that column")
        if {*table.layout.columns.get("dose", ())} & {*table.filters.values()}:
            raise SettingsError(
                "[input] where cannot choose doses, as the days after the others would pass for unexposed; "
                "set doses under [records]"
            )


def _note_doubts(table: RecordTable, intake: Intake) -> None:
    issues, label = intake.issues, table.label
    if table.dropped and not table.kept:
        where = where_line({key: table.settings.where[key] for key in table.filters})
        raise SettingsError(
            f"[input] {where} keeps no row of {label}. To filter another table alone, write it like "
            'tables."doses.csv".where = { ... }'
        )
    if table.dropped:
        issues.add("info", label, None, f"`where` leaves out {counted(table.dropped, 'row')}")
    if not table.kept:
        issues.add("warning", label, None, "it has a header and no rows")
    if names := table.repeated:
        headings = listed([table.header[each.columns[names[0]][0]] for each in table.sets], 5)
        issues.add("info", label, None, f"each of {headings} is read; [input] ignore leaves one out")
    is_vague = not is_of_persons(table.header, Headings(table.settings))
    if is_vague and len(table.header) > len(
        {at for s in table.sets for own in s.columns.values() for at in own}
    ):
        line = f"columns = {{ person_id = {toml_text(table.heading('person_id'))} }}"
        message = f"its id is taken for the person's, and not the row's; if so, set {line} under [input]"
        issues.add("warning", label, None, message)


def _stage_spells_and_persons(tables: Sequence[RecordTable], intake: Intake) -> None:
    """Birth dates and each stratum come with the spells if all have them, and otherwise from the persons."""
    settings = intake.settings.records
    spells, persons = ([table for table in tables if table.kind == kind] for kind in (PEOPLE, PERSONS))

    def has(table: RecordTable, stratum: str) -> bool:
        return table.has_heading(_column_of(table, stratum)) or table.has(_column_of(table, stratum))

    apart = [
        s
        for s in settings.stratum_columns
        if not all(has(t, s) for t in spells) and any(has(t, s) for t in persons)
    ]
    with_births = [table for table in persons if date_columns(table, "birth")]
    are_births_apart = bool(with_births) and not all(table.has("birth_date") for table in spells)
    for table in spells:
        strata = [each for each in settings.stratum_columns if each not in apart]
        stage_people("spells", table, ["start_date", "end_date"], intake, strata, not are_births_apart)
    with_strata = [table for table in persons if all(has(table, each) for each in apart)]
    if apart and not with_strata:
        raise InputError(f"no one table of persons has all of {listed(apart)}; join them on person_id")
    for table in persons:
        strata, has_births = apart if table in with_strata else [], are_births_apart and table in with_births
        is_needed = strata or (has_births and settings.needs_age)
        if is_needed and not table.filters and any(each.filters for each in persons):
            raise InputError(f"`where` chooses among persons, but not in {table.label}; join the tables")
        if is_needed or table.filters:
            stage_people("persons", table, [], intake, strata, has_births)
        intake.has_chosen_persons |= bool(table.filters)


def _column_of(table: RecordTable, stratum: str) -> str:
    usual = _USUAL_STRATA.get(letters(stratum), "")
    return usual if table.has(usual) else stratum


def stage_people(
    name: str,
    table: RecordTable,
    columns: list[str],
    intake: Intake,
    strata: Sequence[str] | None = None,
    has_births: bool = True,
) -> None:
    """Load spells or persons, with any birth dates that the design needs, and `strata` (default: all)."""
    settings = intake.settings.records
    births = date_columns(table, "birth") if settings.needs_age and has_births else None
    if births == []:
        raise InputError(f"{table.label} has no birth_date or birth_year, and [records] has bands of age")
    strata = settings.stratum_columns if strata is None else strata
    renamed = {f"stratum {each}": _column_of(table, each) for each in strata}
    names = ["person_id", *columns, *(births or ())]
    headings = {each: table.heading(each) for each in names}
    headings |= {"birth_date": headings[births[0]]} if births else {}
    for rows in table.read([*names, *renamed.values()]):
        rows = rows.with_columns(**renamed).drop({*renamed.values()} - {*names})
        intake.add(name, table, with_date(rows, table, "birth"), headings)


def stage_deaths(table: RecordTable, intake: Intake, are_dated_elsewhere: bool = False) -> None:
    """Load deaths from a table's date of death, its flag for death, or the reason why a spell ended."""
    names = [*date_columns(table, "death"), *filter(table.has, ["died"])]
    names += ["end_date", "end_reason"] if table.has("end_reason") and not are_dated_elsewhere else []
    if not names:
        return
    headings = {"person_id": table.heading("person_id"), "death_date": table.heading(names[0])}
    for rows in table.read(["person_id", *names]):
        dated, flagged = with_death_date(rows, table)
        if flagged.height and not are_dated_elsewhere:
            ignore = f"ignore = {toml_text([*table.settings.ignore, table.heading('died')])}"
            table.refuse(
                flagged,
                f"{table.heading('died')} says that the person died, and nothing says when. Give a "
                f"death_date; or, if each spell already ends at death, set {ignore} under [input]",
            )
        intake.add("deaths", table, pl.concat([dated, flagged.select(dated.columns)]), headings)


def _stage(kind: str, name: str, tables: Sequence[RecordTable], needed: list[str], intake: Intake) -> Part:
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
                codes = clean_ids(pairs[key], clean_code) if kind == EVENTS else clean_ids(pairs[key])
                names = dict(zip(codes, pairs["name"].str.strip_chars(), strict=True)) | names
            rows = rows.rename({key: "code"}).drop("name", strict=False)
            if key in table.layout.fixed:  # which no blank row is without
                rows = rows.filter(pl.any_horizontal(pl.col("person_id", "date").cast(pl.String) != ""))
            intake.add(name, table, rows, headings)
    code = pl.col("code")
    named = code.replace_strict(names, default=None, return_dtype=pl.String)
    return Part(kind, kind, intake.first_rows(name).with_columns(code.alias(key), name=named), ())
