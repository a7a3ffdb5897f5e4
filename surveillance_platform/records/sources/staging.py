"""Rows of records into the spool, with ids in one spelling and repeated text as numbers.

A cell may be a person's, so an error gives its place and never its content.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date
from itertools import count

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import FILE, ROW
from surveillance_platform.inputs.ids import ABSENT, clean_ids
from surveillance_platform.inputs.issues import Issues, Unsettled, and_more, counted
from surveillance_platform.inputs.periods import CLOCK, NO_DATE, UnreadPeriod, read_days
from surveillance_platform.records.sources.spool import Spool
from surveillance_platform.records.sources.table import RecordTable
from surveillance_platform.study import Settings

DATES = ("start_date", "end_date", "birth_date", "death_date", "date", "recorded_date")
NEVER = date(2999, 12, 31)
# A row's `place` is its table's number times this, plus its own number.
TABLE_SPAN = 2**40
_STAGED = {
    "persons": ("birth_date", "stratum"),
    "spells": ("start_date", "end_date", "birth_date", "stratum"),
    "deaths": ("death_date",),
    "doses": ("code", "date", "end_date", "dose"),
    "events": ("code", "date", "recorded_date"),
}
_BLANK = r"(?i)^(|na|n/a|#n/a|nan|nat|null|none|\.|\\n)$"
_ISO = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_FAR_OFF = re.compile(r"^(2999|3000|9999)\D?\d\d\D?\d\d$|^\w.*\D(2999|3000|9999)$", re.ASCII)


@dataclass
class Codebook:
    """A number for each distinct text, and where it was first met."""

    counter: Iterator[int] = field(default_factory=count)
    numbers: dict[str, int] = field(default_factory=dict)
    places: dict[str, tuple[RecordTable, str, int | None]] = field(default_factory=dict)

    def encode(self, cells: pl.Series, rows: pl.Series, table: RecordTable) -> pl.Series:
        at = cells.arg_unique()
        distinct = pl.DataFrame([cells.gather(at), rows.gather(at)]).drop_nulls(cells.name)
        for text, row in distinct.iter_rows():
            if text not in self.numbers:
                self.numbers[text], self.places[text] = next(self.counter), (table, cells.name, row)
        texts = distinct[cells.name]
        numbers = pl.Series([self.numbers[text] for text in texts], dtype=pl.Int32)
        return cells.replace_strict(texts, numbers, default=None, return_dtype=pl.Int32)


class Staging:
    """Fills its `spool` with persons, spells, doses and events. Each table's dates have their own numbers."""

    def __init__(self, settings: Settings, issues: Issues) -> None:
        self.settings, self.issues = settings, issues
        key = {"person_id": pl.String(), "place": pl.Int64()}
        self.spool = Spool({name: key | dict.fromkeys(names, pl.Int32()) for name, names in _STAGED.items()})
        self.labels: list[str] = []
        self.is_cdm = False
        self._books = {name: Codebook() for name in ("doses", "events", "dose", "stratum")}
        self._dates: dict[str, Codebook] = {}
        self._date_numbers = count()
        self._blank_strata: dict[tuple[str, str], list[int | None]] = {}

    def close(self) -> None:
        self.spool.close()

    def codes(self, name: str) -> Mapping[str, int]:
        """The ids met in `doses` or `events`, or the values of `dose`, with their numbers."""
        return self._books[name].numbers

    def first_rows(self, name: str) -> pl.DataFrame:
        """Each `code` in `doses` or `events`, with where it was first met."""
        rows = [(code, table.label, row) for code, (table, _, row) in self._books[name].places.items()]
        return pl.DataFrame(rows, {"code": pl.String(), FILE: pl.String(), ROW: pl.Int64()}, orient="row")

    def place(self, place: int) -> tuple[str, int | None]:
        table, row = divmod(place, TABLE_SPAN)
        return self.labels[table], row or None

    def add(self, name: str, table: RecordTable, rows: pl.DataFrame, headings: Mapping[str, str]) -> None:
        """`rows` has the table's columns under our names, and `headings` what the table calls them."""
        if table.label not in self.labels:
            self.labels.append(table.label)
        cells = {
            column: _person_ids(rows[column]) if column == "person_id" else _texts(rows[column])
            for column in rows.columns
            if column != ROW
        }
        rows = _without_filler(pl.DataFrame(cells).with_columns(rows[ROW]), headings)
        for column in ("person_id", "code", "date", "start_date"):
            if column in rows.columns and rows[column].has_nulls():
                refuse(table, rows.filter(pl.col(column).is_null()), f"{headings[column]} is missing")
        books = {
            "code": self._books.get(name),
            "dose": self._books["dose"],
            "stratum": self._books["stratum"],
        }
        books |= dict.fromkeys(DATES, self._dates.setdefault(table.label, Codebook(self._date_numbers)))
        rows = self._with_stratum(rows, table) if name in ("persons", "spells") else rows
        number = self.labels.index(table.label)
        staged = [rows["person_id"], (rows[ROW].fill_null(0) + number * TABLE_SPAN).alias("place")]
        for column in _STAGED[name]:
            if column in rows.columns and (book := books[column]):
                staged.append(book.encode(rows[column], rows[ROW], table).alias(column))
        self.spool.add(name, pl.DataFrame(staged))

    def _with_stratum(self, rows: pl.DataFrame, table: RecordTable) -> pl.DataFrame:
        names = [name for name in rows.columns if name.startswith("stratum ")]
        for name in names:
            blank = rows[ROW].filter(rows[name].is_null())
            self._blank_strata.setdefault((table.label, name.removeprefix("stratum ")), []).extend(blank)
        values = (pl.col(name).str.to_lowercase().fill_null("") for name in names)
        return rows.with_columns(stratum=pl.concat_str(values, separator="\x1f")) if names else rows

    def finish(self) -> pl.DataFrame:
        """The day of each number that stands for a date."""
        for (label, name), rows in self._blank_strata.items():
            if rows:
                message = f"{name} is blank in {counted(len(rows), 'row')}, which form a stratum of their own"
                self.issues.add("warning", label, rows[0], message)
        days = _read_dates(self._dates, self.settings.input.period_format)
        found = [
            (number, days[label][text])
            for label, book in self._dates.items()
            for text, number in book.numbers.items()
        ]
        return pl.DataFrame(found, {"number": pl.Int32(), "day": pl.Date()}, orient="row")


def refuse(table: RecordTable, faulty: pl.DataFrame, message: str) -> None:
    if faulty.height:
        raise InputError(f"{place_text(table.label, faulty[ROW][0])}{and_more(faulty.height)}: {message}")


def place_text(label: str, row: int | None) -> str:
    return label if row is None else f"{label}, row {row}"


def _person_ids(cells: pl.Series) -> pl.Series:
    """As `clean_ids`, which is slow for millions of them, so is given only those that it might change."""
    if cells.dtype.is_integer():
        return cells.cast(pl.String)
    text = cells.cast(pl.String).str.strip_chars().str.replace(r"^(0|[1-9][0-9]*)\.0$", "$1")
    is_odd = text.str.contains(r"^[0-9A-Za-z_-]+$").not_() | text.is_in(sorted(ABSENT))
    odd = is_odd.arg_true()
    return text.scatter(odd, clean_ids(text.gather(odd))) if len(odd) else text


def _texts(cells: pl.Series) -> pl.Series:
    """A column as text in one spelling, with nulls for its blanks and no time of day."""
    distinct = cells.unique().drop_nulls()
    if cells.name in DATES and distinct.dtype == pl.String:
        distinct_days = distinct.str.strip_chars().str.replace(CLOCK.pattern, "")
        days = distinct_days.unique()
        cleaned = distinct_days.replace_strict(days, clean_ids(days), default=None, return_dtype=pl.String)
    else:
        cleaned = clean_ids(distinct)
    if cells.name in DATES:
        cleaned = cleaned.set(cleaned.str.contains(_BLANK).fill_null(False), None)
    if cells.dtype == pl.String and cleaned.equals(distinct):
        return cells
    return cells.replace_strict(distinct, cleaned, default=None, return_dtype=pl.String)


def _without_filler(rows: pl.DataFrame, headings: Mapping[str, str]) -> pl.DataFrame:
    """Skip blank rows, and the header again, as where files were joined end to end."""
    is_blank = pl.all_horizontal(pl.exclude(ROW).is_null())
    return rows.filter(~is_blank, pl.col("person_id").ne_missing(headings["person_id"]))


def _read_dates(books: Mapping[str, Codebook], form: str | None) -> dict[str, dict[str, date]]:
    """Tables are read together if they can be, as one may show the order of day and month in another."""
    try:
        return dict.fromkeys(books, _days({text for book in books.values() for text in book.numbers}, form))
    except UnreadPeriod:
        return {label: _days_of(book, form) for label, book in books.items()}


def _days_of(book: Codebook, form: str | None) -> dict[str, date]:
    try:
        return _days({*book.numbers}, form)
    except UnreadPeriod as error:
        table, column, row = book.places[error.text]
        subject = f"{place_text(table.label, row)}: {table.heading(column) if table.has(column) else column}"
        if lines := [f'period_format = "{each}"' for each in error.formats]:
            question = f"{subject} does not show whether day or month comes first; under [input], set"
            raise Unsettled(f"{question} {' or '.join(lines)}", *lines) from None
        raise InputError(f"{subject} {error}") from None


def _days(texts: set[str], form: str | None) -> dict[str, date]:
    days = dict.fromkeys(filter(_FAR_OFF.search, texts), NEVER)
    for text in sorted(filter(_ISO.fullmatch, texts - days.keys())):
        try:
            days[text] = min(date.fromisoformat(text), NEVER)
        except ValueError:
            raise UnreadPeriod(text, NO_DATE) from None
    return days | read_days(texts - days.keys(), form)
