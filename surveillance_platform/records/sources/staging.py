"""Rows of records into the spool, with ids in one spelling and repeated text as numbers.

A cell may be a person's, so an error gives its place and never its content.
"""

import re
from collections.abc import Mapping
from datetime import date
from itertools import count

import polars as pl

from surveillance_platform.inputs.columns import FILE, ROW, letters
from surveillance_platform.inputs.ids import clean_code, clean_id, clean_ids
from surveillance_platform.inputs.issues import Issues, counted
from surveillance_platform.inputs.periods import CLOCK
from surveillance_platform.inputs.record_headings import numbered
from surveillance_platform.records.sources.codebook import Codebook
from surveillance_platform.records.sources.dates import DateColumn, day_table, read_dates
from surveillance_platform.records.sources.person_ids import (
    are_plain,
    clean_person_ids,
    loosened,
    refuse_rounded_ids,
)
from surveillance_platform.records.sources.spool import Spool
from surveillance_platform.records.sources.strays import sound_span
from surveillance_platform.records.sources.table import BLANK, RecordTable
from surveillance_platform.study import Settings

DATES = ("start_date", "end_date", "birth_date", "death_date", "date", "recorded_date")
# A row's `place` is its table's number times this, plus its own number.
TABLE_SPAN = 2**40
_STAGED = {
    "persons": ("birth_date", "stratum"),
    "spells": ("start_date", "end_date", "birth_date", "stratum"),
    "deaths": ("death_date",),
    "doses": ("code", "date", "end_date", "dose"),
    "events": ("code", "date", "recorded_date"),
}


class Staging:
    """Fills its `spool` with the tables in `_STAGED`. Text and dates are dictionary-encoded as integers."""

    def __init__(self, settings: Settings, issues: Issues) -> None:
        self.settings, self.issues = settings, issues
        key = {"person_id": pl.String(), "place": pl.Int64()}
        self.spool = Spool({name: key | dict.fromkeys(names, pl.Int32()) for name, names in _STAGED.items()})
        self.labels: list[str] = []
        self.is_cdm = False
        # Whether `where` chose among the persons, so that the spells of the others do not count.
        self.has_chosen_persons = False
        # The codes of doses and events, the values of `dose`, and the strata of persons and of spells.
        self._books = {name: Codebook() for name in ("doses", "events", "dose", "persons", "spells")}
        self._dates: dict[tuple[str, str, str], DateColumn] = {}
        self._date_numbers = count()
        self._odd_rows: dict[tuple[str, str], list[int | None]] = {}
        self._has_fragile_ids = False

    def close(self) -> None:
        self.spool.close()

    def codes(self, name: str) -> Mapping[str, int]:
        """The ids met in `doses` or `events`, or the values of `dose`, with their numbers."""
        return self._books[name].numbers

    def first_rows(self, name: str) -> pl.DataFrame:
        """Each `code` in `doses` or `events`, with where it was first met."""
        rows = [(code, *place) for code, place in self._books[name].places.items()]
        return pl.DataFrame(rows, {"code": pl.String(), FILE: pl.String(), ROW: pl.Int64()}, orient="row")

    def place(self, place: int) -> tuple[str, int | None]:
        table, row = divmod(place, TABLE_SPAN)
        return self.labels[table], row or None

    @property
    def parameters(self) -> dict[str, object]:
        """What `people.sql` needs to know of the rows that were staged."""
        return {
            "needs_person_row": self.is_cdm or self.has_chosen_persons,
            "n_person_strata": len(self._books["persons"].numbers),
            "checks_ids": self._has_fragile_ids and self.settings.input.person_ids is None,
        }

    def add(self, name: str, table: RecordTable, rows: pl.DataFrame, headings: Mapping[str, str]) -> None:
        """`rows` has the table's columns under our names, and `headings` what the table calls them."""
        if table.label not in self.labels:
            self.labels.append(table.label)
        ids, is_coded = rows["person_id"], name == "events" and not self.is_cdm
        if not (is_plain := are_plain(ids)):
            refuse_rounded_ids(rows, table, headings["person_id"])
        cells = [_texts(each, is_coded) for each in rows.drop("person_id", ROW)]
        ids = ids.cast(pl.String) if is_plain else clean_person_ids(ids)
        rows = _without_filler(pl.DataFrame([ids, *cells, rows[ROW]]), headings)
        for column in ("person_id", "code", "date", "start_date"):
            if column in rows.columns and rows[column].has_nulls():
                table.refuse(rows.filter(pl.col(column).is_null()), f"{headings[column]} is missing")
        rows = self._with_doses(self._with_stratum(rows, table), table)
        ids = rows["person_id"]
        loose = ids if is_plain else loosened(ids)
        self._has_fragile_ids |= not is_plain and not loose.equals(ids)
        place = rows[ROW].fill_null(0) + self.labels.index(table.label) * TABLE_SPAN
        staged = [loose if self.settings.input.person_ids == "loose" else ids, place.alias("place")]
        for column in filter(rows.columns.__contains__, _STAGED[name]):
            book = self._books.get("dose" if column == "dose" else name)
            if column in DATES:
                new = DateColumn(
                    table, name, column, headings.get(column, column), Codebook(self._date_numbers)
                )
                book = self._dates.setdefault((table.label, name, column), new).book
            staged += [book.encode(rows, column, table)] if book else []
        self.spool.add(name, pl.DataFrame(staged), loose)

    def _note_rows(self, table: RecordTable, rows: pl.DataFrame, message: str) -> None:
        """Collect rows for one warning over all batches. `{rows}` in `message` becomes their number."""
        self._odd_rows.setdefault((table.label, message), []).extend(rows[ROW])

    def _with_stratum(self, rows: pl.DataFrame, table: RecordTable) -> pl.DataFrame:
        names = [name for name in rows.columns if name.startswith("stratum ")]
        for name in names:
            message = (
                f"{name.removeprefix('stratum ')} is blank in {{rows}}, which form a stratum of their own"
            )
            self._note_rows(table, rows.filter(pl.col(name).is_null()), message)
        values = (pl.col(name).str.to_lowercase().fill_null("") for name in names)
        return rows.with_columns(stratum=pl.concat_str(values, separator="\x1f")) if names else rows

    def _with_doses(self, rows: pl.DataFrame, table: RecordTable) -> pl.DataFrame:
        """Each dose as `[records] doses` spells it."""
        if "dose" not in rows.columns:
            return rows
        listed = {dose_number(dose) or letters(dose): dose for dose in self.settings.records.doses or ()}
        met = {text: dose_number(text) for text in rows["dose"].unique().drop_nulls()}
        spelled = {text: listed.get(number or letters(text), number) for text, number in met.items()}
        rows = rows.with_columns(pl.col("dose").replace_strict(spelled, default=None, return_dtype=pl.String))
        message = table.heading("dose") + " is blank or no number in {rows}, which are not monitored"
        self._note_rows(table, rows.filter(pl.col("dose").is_null()), message)
        return rows

    def finish(self) -> tuple[pl.DataFrame, date, date]:
        """Parse the dates. Returns the SQL's table `dates`, and the span of days without strays."""
        for (label, message), rows in self._odd_rows.items():
            if rows:
                self.issues.add(
                    "warning", label, rows[0], message.replace("{rows}", counted(len(rows), "row"))
                )
        columns, settings = [*self._dates.values()], self.settings.records
        read_dates(columns, settings, self.issues)
        first, last = sound_span(columns, settings, self.issues)
        return day_table(columns), first, last


def dose_number(text: str) -> str | None:
    """`1` for `01`, `Dose 1`, `1st`, `first` or `1 of 2`; and `booster`, with any number, for a booster."""
    stem, number = numbered(re.sub(r"\s*(/|\bof\b)\s*\d+\s*$|\.0+$|(?<!\d)0+(?=\d)", "", text))
    is_plain = re.fullmatch(r"(d|dos(e|is)|shot|vax|vaccin(e|ation)|no|nr|number)*", stem)
    return number if number and is_plain and letters(text) not in ("primary", "other") else None


def _texts(cells: pl.Series, is_coded: bool) -> pl.Series:
    """A column as text in one spelling, with nulls for its blanks and no time of day."""
    distinct = cells.unique().drop_nulls()
    if cells.name in DATES and distinct.dtype == pl.String:
        distinct_days = distinct.str.strip_chars().str.replace(CLOCK.pattern, "")
        days = distinct_days.unique()
        cleaned = distinct_days.replace_strict(days, clean_ids(days), default=None, return_dtype=pl.String)
    else:
        cleaned = clean_ids(distinct, clean_code if is_coded and cells.name == "code" else clean_id)
    if cells.name in DATES:
        cleaned = cleaned.set(cleaned.str.contains(BLANK).fill_null(False), None)
    if cells.dtype == pl.String and cleaned.equals(distinct):
        return cells
    return cells.replace_strict(distinct, cleaned, default=None, return_dtype=pl.String)


def _without_filler(rows: pl.DataFrame, headings: Mapping[str, str]) -> pl.DataFrame:
    """Skip blank rows, and the header again, as where files were joined end to end."""
    is_blank = pl.all_horizontal(pl.exclude(ROW).is_null())
    return rows.filter(~is_blank, pl.col("person_id").ne_missing(headings["person_id"]))
