"""Loads birth dates and sex for the subgroups alone. What is unclear is unknown, and is not reported."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.periods import UnreadPeriod
from surveillance_platform.records.sources.date_spellings import (
    date_columns,
    exact_days,
    excel_days,
    partial_dates,
    with_date,
)
from surveillance_platform.records.sources.dates import DateColumn, read_dates
from surveillance_platform.records.sources.intake import Intake, as_texts
from surveillance_platform.records.sources.table import RecordTable
from surveillance_platform.study.records_settings import SEX, RecordsSettings, value_key

# No other value is shown, since a misplaced cell may be a patient's. Sources disagree on the numbers.
SEXES = {"f": "female", "m": "male", "0": "code 0", "1": "code 1", "2": "code 2"}
_MOST_ODD_DATES = 20  # spellings in a column, beyond which it is not trusted


def stage_traits(tables: Iterable[RecordTable], intake: Intake) -> None:
    found = list(intake.issues.found)
    for original in tables:
        table = replace(original, read_as=original.read_as or {})  # one that is not read otherwise stays so
        births = [] if intake.needs.age else date_columns(table, "birth")
        if names := [name for name in (*births, SEX) if table.has_one(name)]:
            column = intake.trait_dates(table)
            with suppress(InputError):
                for rows in table.read(["person_id", *names]):
                    intake.add_traits(_staged(rows, table, column))
                _read_births(column)
    intake.issues.found[:] = found


def _staged(rows: pl.DataFrame, table: RecordTable, births: DateColumn) -> pl.DataFrame:
    staged = [rows["person_id"]]
    if SEX in rows.columns:
        cells = as_texts(rows[SEX])
        keys = {text: value_key(SEX, text) for text in cells.unique().drop_nulls()}
        numbers = {text: [*SEXES].index(key) + 1 for text, key in keys.items() if key in SEXES}
        staged.append(cells.replace_strict(numbers, default=None, return_dtype=pl.Int32))
    if "birth_year" in rows.columns:
        year = pl.col("birth_year").cast(pl.String)
        rows = rows.with_columns(pl.when(year.str.contains(r"^\s*[12]\d{3}(\.0*)?\s*$")).then(year))
    if "birth_date" in (rows := with_date(rows, table, "birth")).columns:
        staged.append(
            births.book.encode(rows.with_columns(as_texts(rows["birth_date"])), "birth_date", table)
        )
    return pl.DataFrame(staged)


def _read_births(column: DateColumn) -> None:
    """As the designs read them, once the cells that are no dates are set aside."""
    numbers, form = column.book.numbers, column.table.settings.period_format
    whole = numbers.keys() - partial_dates(numbers, form).keys() - excel_days(numbers, form).keys()
    for _ in range(_MOST_ODD_DATES):
        try:
            exact_days(whole, form)
        except UnreadPeriod as error:
            if error.formats or error.text not in whole:
                return
            whole.remove(error.text)
            del numbers[error.text]
        else:
            return read_dates([column], RecordsSettings(), Issues())
