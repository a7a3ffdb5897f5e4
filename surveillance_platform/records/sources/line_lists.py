"""Loads line lists: plain tables of people, exposures and events."""

from collections.abc import Sequence

import polars as pl

from surveillance_platform.errors import InputError, NoDataError, SettingsError
from surveillance_platform.inputs.columns import CLASS, Headings
from surveillance_platform.inputs.ids import clean_code, clean_id, clean_ids
from surveillance_platform.inputs.issues import counted, listed
from surveillance_platform.inputs.parts import Part
from surveillance_platform.inputs.record_headings import EVENTS, EXPOSURES, PEOPLE, PERSONS
from surveillance_platform.inputs.record_layouts import LINE_LISTS, is_of_persons
from surveillance_platform.inputs.rows.selection import toml_text, where_line
from surveillance_platform.records.sources.date_spellings import date_columns
from surveillance_platform.records.sources.definitions import Definitions, code_in
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.people import stage_deaths, stage_spells_and_persons
from surveillance_platform.records.sources.table import RecordTable
from surveillance_platform.records.sources.traits import stage_traits
from surveillance_platform.records.sources.unread_columns import check_unread


def stage_line_lists(
    tables: Sequence[RecordTable], defined: Sequence[Definitions], intake: Intake
) -> list[Part]:
    """Load the tables. Returns the distinct codes of exposures and of events, with names and first rows."""
    needs = intake.needs
    for kind in (EXPOSURES, EVENTS, PEOPLE):
        if not any(table.kind == kind for table in tables):
            raise NoDataError(
                f"the records have no table of {kind}, with the columns {', '.join(LINE_LISTS[kind])}; name "
                "other headings under [input] columns"
            )
    _check_where(tables, defined[0].columns)
    for table in tables:
        check_unread(table, tables, needs.columns)
    has_dates_of_death = [table for table in tables if date_columns(table, "death")]
    for table in tables:
        stage_deaths(table, intake, are_dated_elsewhere=any(t is not table for t in has_dates_of_death))
    stage_spells_and_persons(tables, intake)
    stage_traits((table for table in tables if table.kind in (PEOPLE, PERSONS)), intake)
    of_doses = [*(["end_date"] if needs.end_date else []), *(["dose"] if needs.doses else [])]
    parts = [
        _stage(EXPOSURES, "doses", tables, of_doses, defined[0], intake),
        _stage(EVENTS, "events", tables, [], defined[1], intake),
    ]
    for table in (table for table in tables if table.read_as):
        _note_doubts(table, intake)
    return parts


def _check_where(tables: Sequence[RecordTable], of_exposures: Sequence[str]) -> None:
    for table in tables:
        own = table.settings.own(table.label).where
        for key in table.settings.where:
            if key in own and key not in table.filters:
                raise SettingsError(f"[input] where names {key}, but {table.label} has no such column")
            if not any(key in each.filters for each in tables):
                raise SettingsError(f"[input] where names {key}, but no line list has that column")
        for section, keys in (("[input]", table.settings.where), ("[exposures.NAME]", of_exposures)):
            if {*table.layout.columns.get("dose", ())} & {*table.places_of(keys).values()}:
                raise SettingsError(
                    f"{section} where cannot choose doses, as the days after the others would pass for "
                    "unexposed; set doses under [records]"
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


def _stage(
    kind: str,
    name: str,
    tables: Sequence[RecordTable],
    needed: list[str],
    defined: Definitions,
    intake: Intake,
) -> Part:
    key, names = LINE_LISTS[kind][1], dict[str, str]()
    tested = {table.label: table.places_of(defined.columns) for table in tables if table.kind == kind}
    defined.require_columns({column for own in tested.values() for column in own}, f"table of {kind}")
    clean = clean_code if kind == EVENTS else clean_id
    for table in (table for table in tables if table.kind == kind):
        if absent := [column for column in needed if not table.has(column)]:
            why = 'a window runs to "end"' if absent[0] == "end_date" else "the study chooses its doses"
            raise InputError(f"{table.label} has no column {absent[0]}, and {why}")
        columns = ["person_id", key, "date", *needed, *filter(table.has, ("recorded_date", "name", CLASS))]
        lax = ["dose"] if "dose" not in needed and table.has_one("dose") else []  # for the subgroups alone
        columns += lax
        headings = {"code" if column == key else column: table.heading(column) for column in columns}
        for rows in table.read(columns, tested=defined.columns, lax=lax):
            if "name" in rows.columns:
                pairs = (
                    rows.select(key, pl.col("name").cast(pl.String)).unique(maintain_order=True).drop_nulls()
                )
                codes = clean_ids(pairs[key], clean)
                names = dict(zip(codes, pairs["name"].str.strip_chars(), strict=True)) | names
            rows = rows.rename({key: "code"}).drop("name", strict=False)
            if key in table.layout.fixed:  # which no blank row is without
                rows = rows.filter(pl.any_horizontal(pl.col("person_id", "date").cast(pl.String) != ""))
            rows = rows.with_columns(clean_ids(rows["code"], clean))
            intake.add(name, table, defined.marked(rows, table, tested[table.label]), headings)
    first = intake.first_rows(name)
    ids = pl.Series(key, map(code_in, first["code"]), pl.String)
    named = ids.replace_strict(names, default=None, return_dtype=pl.String)
    return Part(kind, kind, first.with_columns(ids, name=named), ())
