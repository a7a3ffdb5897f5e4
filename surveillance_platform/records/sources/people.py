"""Loads who is observed and when: spells, persons with their birth dates and strata, and deaths."""

from collections.abc import Sequence

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import letters
from surveillance_platform.inputs.issues import listed
from surveillance_platform.inputs.record_headings import PEOPLE, PERSONS
from surveillance_platform.inputs.rows.selection import toml_text
from surveillance_platform.records.sources.date_spellings import date_columns, with_date, with_death_date
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.table import RecordTable

_USUAL_STRATA = ("sex", "race", "ethnicity")


def stage_spells_and_persons(tables: Sequence[RecordTable], intake: Intake) -> None:
    """Birth dates and each stratum come with the spells if all have them, and otherwise from the persons."""
    spells, persons = ([table for table in tables if table.kind == kind] for kind in (PEOPLE, PERSONS))

    def has(table: RecordTable, stratum: str) -> bool:
        return table.has_heading(_column_of(table, stratum)) or table.has(_column_of(table, stratum))

    apart = [
        s
        for s in intake.needs.columns
        if not all(has(t, s) for t in spells) and any(has(t, s) for t in persons)
    ]
    with_births = [table for table in persons if date_columns(table, "birth")]
    are_births_apart = bool(with_births) and not all(table.has("birth_date") for table in spells)
    for table in spells:
        strata = [each for each in intake.needs.columns if each not in apart]
        stage_people("spells", table, ["start_date", "end_date"], intake, strata, not are_births_apart)
    with_strata = [table for table in persons if all(has(table, each) for each in apart)]
    if apart and not with_strata:
        raise InputError(f"no one table of persons has all of {listed(apart)}; join them on person_id")
    for table in persons:
        strata, has_births = apart if table in with_strata else [], are_births_apart and table in with_births
        is_needed = strata or (has_births and intake.needs.age)
        if is_needed and not table.filters and any(each.filters for each in persons):
            raise InputError(f"`where` chooses among persons, but not in {table.label}; join the tables")
        if is_needed or table.filters:
            stage_people("persons", table, [], intake, strata, has_births)
        intake.has_chosen_persons |= bool(table.filters)


def _column_of(table: RecordTable, stratum: str) -> str:
    usual = letters(stratum)
    return usual if usual in _USUAL_STRATA and table.has(usual) else stratum


def stage_people(
    name: str,
    table: RecordTable,
    columns: list[str],
    intake: Intake,
    strata: Sequence[str] | None = None,
    has_births: bool = True,
) -> None:
    """Load spells or persons, with any birth dates that the design needs, and `strata` (default: all)."""
    births = date_columns(table, "birth") if intake.needs.age and has_births else None
    if births == []:
        raise InputError(f"{table.label} has no birth_date or birth_year, and the study uses ages")
    strata = intake.needs.columns if strata is None else strata
    renamed = {f"stratum {each}": _column_of(table, each) for each in strata}
    names = ["person_id", *columns, *(births or ())]
    headings = {each: table.heading(each) for each in names}
    headings |= {"birth_date": headings[births[0]]} if births else {}
    headings |= {name: table.heading(column) for name, column in renamed.items()}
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
