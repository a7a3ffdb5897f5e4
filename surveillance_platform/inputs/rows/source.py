"""A table as it is being read: its layout, its headings, and where it gives its period.

The period may be in a column, in a year beside a week or month, or in the table's name.
"""

import re
from dataclasses import dataclass

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import Headings, letters, other
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.issues import Issues, listed, refuse
from surveillance_platform.inputs.layouts import Layout
from surveillance_platform.inputs.periods import is_numbered, named_periods

_MARKS = {"week|wk": "W", "month": "", "quarter": "Q"}
_YEAR = r"^(19|20)\d\d$"


@dataclass
class TableSource:
    table: RawTable
    layout: Layout
    headings: Headings
    # The heading of each column, by its name in the rows.
    written: dict[str, str]
    issues: Issues

    @property
    def label(self) -> str:
        return self.table.label

    def set_aside(self, rows: pl.DataFrame, *names: str) -> pl.DataFrame:
        """Treat these columns as unrecognised after all."""
        for name in filter(rows.columns.__contains__, names):
            heading = self.written.pop(name)
            self.written[other(heading)] = heading
            text = pl.col(name).cast(pl.String).fill_null("").alias(other(heading))
            rows = rows.with_columns(text).drop(name)
        return rows


def with_period(rows: pl.DataFrame, source: TableSource) -> pl.DataFrame:
    """Add `period_id` as text, or null if the table gives none. It is parsed later, with all files'.

    `year` is kept beside periods that are plain numbers, since they may restart each year.
    """
    named = named_periods(source.label)
    if is_numbered(source.label):
        # Beside `period_07`, a column such as `date` may be no more than when the file was made.
        if "period_id" in rows.columns and not source.headings.is_stated(source.written["period_id"]):
            rows = source.set_aside(rows, "period_id")
    elif "period_id" not in rows.columns:
        stand_ins = ("end_date",) if named else ("end_date", "year")
        if name := next(filter(rows.columns.__contains__, stand_ins), None):
            rows, source.written["period_id"] = rows.rename({name: "period_id"}), source.written.pop(name)
    if "period_id" not in rows.columns:
        if len(named) > 1:
            raise InputError(
                f"{source.label} has no period_id column, and its path names periods {listed(named)}; "
                "add the column, or leave one period in the names of the file and its folders"
            )
        return source.set_aside(rows, "year").with_columns(
            period_id=pl.lit(next(iter(named), None), pl.String)
        )
    rows = with_year(rows, source)
    is_number = rows["period_id"].str.contains(r"^\d+$").all()
    if is_numbered(source.label) and len(named) == 1 and is_number and named[0] not in rows["period_id"]:
        message = f"its name says period {named[0]}, but its period_id column does not; the column is used"
        source.issues.add("warning", source.label, None, message)
    return rows


def with_year(rows: pl.DataFrame, source: TableSource) -> pl.DataFrame:
    """Write weeks, months and quarters in full, from what their heading and any column of years say."""
    heading = source.written["period_id"]
    refuse(rows, rows["period_id"].is_null(), "period_id is missing")
    spelled = f"{source.headings.spelling(heading)} {letters(heading)}"
    mark = next((mark for unit, mark in _MARKS.items() if re.search(unit, spelled)), None)
    cell = pl.col("period_id")
    if mark is not None:
        in_full = cell.str.replace(r"^((?:19|20)\d\d)(?:[-/ ](\d\d?)|(\d\d))$", f"${{1}}-{mark}${{2}}${{3}}")
        rows = rows.with_columns(in_full)
    if "year" not in rows.columns:
        return rows
    is_number = rows["period_id"].str.contains(r"^\d\d?$")
    is_name = rows["period_id"].str.contains(r"(?i)^([a-z]{3,9}\.?|(w|wk|week|q|m|month) ?\d\d?)$")
    is_year = rows["year"].str.contains(_YEAR).fill_null(False)
    if mark is None and is_number.all() and is_year.all():
        return rows
    lacks_year = is_name | (is_number & (mark is not None))
    if not lacks_year.any():
        return source.set_aside(rows, "year")
    refuse(rows, lacks_year & ~is_year, 'year "{year}" is not a year of four digits')
    place = pl.when(is_number).then((mark or "") + cell.str.zfill(1 if mark == "Q" else 2)).otherwise(cell)
    dated = pl.when(lacks_year).then(pl.format("{}-{}", "year", place)).otherwise(cell)
    return rows.with_columns(period_id=dated).drop("year")
