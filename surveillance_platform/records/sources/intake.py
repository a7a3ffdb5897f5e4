"""Takes rows of records into the spool, with person ids normalised and repeated text encoded as integers.

A cell may be a patient's, so an error gives its row and never its content.
"""

import re
from collections.abc import Mapping
from datetime import date
from itertools import count
from typing import NamedTuple

import polars as pl

from surveillance_platform.inputs.columns import CLASS, FILE, ROW, letters
from surveillance_platform.inputs.ids import ABSENT, clean_code, clean_id, clean_ids
from surveillance_platform.inputs.issues import Issues, counted
from surveillance_platform.inputs.periods import CLOCK
from surveillance_platform.inputs.record_headings import numbered
from surveillance_platform.records.sources.dates import DateColumn, day_table, read_dates, span_without_strays
from surveillance_platform.records.sources.spool import Spool
from surveillance_platform.records.sources.table import BLANK, Codebook, RecordTable
from surveillance_platform.study import Settings
from surveillance_platform.study.records_settings import RecordsSettings, value_key

_KEPT_DIGITS = 15  # of a number in a spreadsheet
_UNLIKELY_ZEROS = 4
_EXPORT = "export the table again, with its ids as text"
DATES = ("start_date", "end_date", "birth_date", "death_date", "date", "recorded_date")
# A row's `place` is its table's number times this, plus its own number.
TABLE_SPAN = 2**40
_BETWEEN = "\x1f"  # the values of a stratum
_STAGED = {
    "persons": ("birth_date", "stratum"),
    "spells": ("start_date", "end_date", "birth_date", "stratum"),
    "traits": ("birth_date", "sex"),
    "deaths": ("death_date",),
    "doses": ("code", "date", "end_date", "dose"),
    "events": ("code", "date", "recorded_date"),
}


def are_plain(cells: pl.Series) -> bool:
    """Whether all ids are integers that no spreadsheet would change, and so need no cleaning."""
    return not cells.dtype.is_float() and cells.cast(pl.String).str.contains(r"^[1-9][0-9]{0,14}$").all()


def clean_person_ids(cells: pl.Series) -> pl.Series:
    """As `clean_ids`, but fast for millions of distinct ids, since only unusual ones are passed to it."""
    if cells.dtype.is_integer():
        return cells.cast(pl.String)
    text = cells.cast(pl.String).str.strip_chars().str.replace(r"^(0|[1-9][0-9]*)\.0$", "$1")
    is_odd = text.str.contains(r"^[0-9A-Za-z_-]+$").not_() | text.is_in(sorted(ABSENT))
    odd = is_odd.arg_true()
    return text.scatter(odd, clean_ids(text.gather(odd))) if len(odd) else text


def loosened(ids: pl.Series) -> pl.Series:
    """Without case or leading zeros, as the macro `loosened` in `people.sql` has them."""
    return ids.str.to_lowercase().str.strip_chars_start("0")


def refuse_rounded_ids(rows: pl.DataFrame, table: RecordTable, heading: str) -> None:
    """Refuse ids that have lost their last digits, since several people may then share one."""
    ids = rows["person_id"]
    if ids.dtype.is_float():
        is_rounded = ids.fill_nan(None).abs() > 2.0 ** (24 if ids.dtype == pl.Float32 else 53)
        table.refuse(
            rows.filter(is_rounded), f"{heading} is stored as a number too large to be exact; {_EXPORT}"
        )
    text = ids.cast(pl.String)
    if text.str.contains("+", literal=True).any():
        parts = text.str.extract_groups(r"^\s*\d[.,]?(\d*)[eE]\+(\d\d)\s*$").struct
        shown, power = parts.field("1").str.len_bytes(), parts.field("2").cast(pl.Int64)
        # R writes 100000 as 1e+05. A spreadsheet rounds from 12 digits up.
        is_rounded = (power > 10) & (shown < power) & ids.dtype.is_(pl.String())
        table.refuse(
            rows.filter(is_rounded), f"{heading} was rounded by a spreadsheet, like 1.23457E+15; {_EXPORT}"
        )
    is_long = text.str.len_bytes() > _KEPT_DIGITS
    if is_long.any() and table.settings.person_ids != "exact":
        long = rows.select(ROW, text).filter(is_long).filter(pl.col("person_id").str.contains(r"^\d{16,}$"))
        tails = long["person_id"].unique().str.slice(_KEPT_DIGITS)
        if tails.str.contains("^0+$").all() and tails.str.len_bytes().sum() >= _UNLIKELY_ZEROS:
            table.refuse(
                long,
                f"each {heading} has zeros after its 15th digit, as a spreadsheet leaves it; {_EXPORT}, or "
                'set person_ids = "exact" under [input] if they are right',
            )


class Needs(NamedTuple):
    """What the study's analyses read between them, beyond ids and dates. `columns` are of the people."""

    age: bool
    end_date: bool
    doses: list[str]
    columns: list[str]
    dating: RecordsSettings  # the settings by which dates are judged

    @classmethod
    def of(cls, settings: Settings) -> "Needs":
        designs = settings.designs.values()
        starts = [each.start for each in designs]
        widest = {
            "start": min(filter(None, starts)) if all(starts) else None,
            "run_in_days": max(each.run_in_days for each in designs),
            "age_cuts_days": max(each.age_cuts_days for each in designs),
        }
        return cls(
            any(each.needs_age for each in designs),
            any(each.needs_end_date for each in designs),
            [dose for each in designs for dose in each.doses or ()],
            [*dict.fromkeys(name for each in designs for name in (*each.stratum_columns, *each.chosen))],
            settings.records.model_copy(update=widest),
        )


class Intake:
    """Fills its `spool` with the tables in `_STAGED`. Text and dates are dictionary-encoded as integers."""

    def __init__(self, settings: Settings, issues: Issues) -> None:
        self.settings, self.issues, self.needs = settings, issues, Needs.of(settings)
        key = {"person_id": pl.String(), "place": pl.Int64()}
        self.spool = Spool({name: key | dict.fromkeys(names, pl.Int32()) for name, names in _STAGED.items()})
        self.labels: list[str] = []
        self.is_cdm = False
        # Whether `where` chose among the persons, so that the spells of the others do not count.
        self.has_chosen_persons = False
        # The codes of doses and events, the values of `dose`, and the strata of persons and of spells.
        self._books = {name: Codebook() for name in ("doses", "events", "dose", "persons", "spells")}
        self._dates: dict[tuple[str, str, str], DateColumn] = {}
        self._trait_dates: list[DateColumn] = []
        self._date_numbers = count()
        self._odd_rows: dict[tuple[str, str], list[int | None]] = {}
        self._has_fragile_ids = False
        self._classes: list[tuple[str, pl.DataFrame]] = []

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
        cells = [as_texts(each, is_coded) for each in rows.drop("person_id", ROW)]
        ids = ids.cast(pl.String) if is_plain else clean_person_ids(ids)
        unneeded = [CLASS] if self.needs.doses else [CLASS, "dose"]
        rows = _without_filler(pl.DataFrame([ids, *cells, rows[ROW]]), headings, unneeded)
        for column in ("person_id", "code", "date", "start_date"):
            if column in rows.columns and rows[column].has_nulls():
                table.refuse(rows.filter(pl.col(column).is_null()), f"{headings[column]} is missing")
        rows = self._with_doses(self._with_stratum(rows, table, headings), table)
        if CLASS in rows.columns:
            stated = rows["code", "date", CLASS, ROW].drop_nulls(CLASS)
            self._classes.append((table.label, stated.unique(["code", "date", CLASS], keep="first")))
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

    def dated_classes(self) -> pl.DataFrame:
        """The classes that the doses give each `code` on each `date`. Call `finish` first."""
        texts = dict.fromkeys(("code", CLASS, FILE), pl.String())
        found = [pl.DataFrame(schema={**texts, "date": pl.Date(), ROW: pl.Int64()})]
        for label, rows in self._classes:
            days = self._dates[label, "doses", "date"].days
            day = pl.col("date").replace_strict(days, default=None, return_dtype=pl.Date)
            found.append(rows.with_columns(day, pl.lit(label).alias(FILE)).drop_nulls("date"))
        return pl.concat(found, how="diagonal")

    def trait_dates(self, table: RecordTable) -> DateColumn:
        """A column for the birth dates of `add_traits`, which the caller parses."""
        self._trait_dates.append(DateColumn(table, "traits", "birth_date", "", Codebook(self._date_numbers)))
        return self._trait_dates[-1]

    def add_traits(self, rows: pl.DataFrame) -> None:
        is_plain = are_plain(rows["person_id"])
        ids = rows["person_id"].cast(pl.String) if is_plain else clean_person_ids(rows["person_id"])
        loose = ids if is_plain else loosened(ids)
        kept = loose if self.settings.input.person_ids == "loose" else ids
        self.spool.add("traits", rows.with_columns(kept), loose)

    def _note_rows(self, table: RecordTable, rows: pl.DataFrame, message: str) -> None:
        """Collect rows for one warning over all batches. `{rows}` in `message` becomes their number."""
        self._odd_rows.setdefault((table.label, message), []).extend(rows[ROW])

    def _with_stratum(
        self, rows: pl.DataFrame, table: RecordTable, headings: Mapping[str, str]
    ) -> pl.DataFrame:
        names = [name for name in rows.columns if name.startswith("stratum ")]
        for name in names:
            message = headings[name] + " is blank in {rows}, which form a stratum of their own"
            self._note_rows(table, rows.filter(pl.col(name).is_null()), message)

        def spelled(column: str) -> pl.Expr:
            if (name := f"stratum {column}") not in names:
                return pl.lit("")
            met = {text: value_key(column, text) for text in rows[name].unique().drop_nulls()}
            return pl.col(name).replace_strict(met, default="", return_dtype=pl.String)

        values = map(spelled, self.needs.columns)
        return rows.with_columns(stratum=pl.concat_str(values, separator=_BETWEEN)) if names else rows

    def strata(self) -> pl.DataFrame:
        """Each `stratum` as `people.sql` numbers it, with its value of each of `needs.columns`, in a list."""
        blank = _BETWEEN * (len(self.needs.columns) - 1)
        of_spells, of_persons = [*self.codes("spells")] or [blank], [blank, *self.codes("persons")]
        values = [
            [one or other for one, other in zip(spell.split(_BETWEEN), person.split(_BETWEEN), strict=False)]
            for spell in of_spells
            for person in of_persons
        ]
        return pl.DataFrame({"values": values}).with_row_index("stratum").cast({"stratum": pl.Int32})

    def _with_doses(self, rows: pl.DataFrame, table: RecordTable) -> pl.DataFrame:
        """Each dose as `dose_key` spells it. One that is no number is kept only if the study lists it."""
        if "dose" not in rows.columns:
            return rows
        listed, met = {*map(dose_key, self.needs.doses)}, rows["dose"].unique().drop_nulls()
        spelled = {text: dose_key(text) for text in met if dose_number(text) or dose_key(text) in listed}
        rows = rows.with_columns(pl.col("dose").replace_strict(spelled, default=None, return_dtype=pl.String))
        if listed:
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
        columns, settings = [*self._dates.values()], self.needs.dating
        read_dates(columns, settings, self.issues)
        first, last = span_without_strays(columns, settings, self.issues)
        return day_table([*columns, *self._trait_dates]), first, last


def dose_number(text: str) -> str | None:
    """`1` for `01`, `Dose 1`, `1st`, `first` or `1 of 2`; and `booster`, with any number, for a booster."""
    stem, number = numbered(re.sub(r"\s*(/|\bof\b)\s*\d+\s*$|\.0+$|(?<!\d)0+(?=\d)", "", text))
    is_plain = re.fullmatch(r"(d|dos(e|is)|shot|vax|vaccin(e|ation)|no|nr|number)*", stem)
    return number if number and is_plain and letters(text) not in ("primary", "other") else None


def dose_key(text: str) -> str:
    return dose_number(text) or letters(text)


def as_texts(cells: pl.Series, is_coded: bool = False) -> pl.Series:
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


def _without_filler(rows: pl.DataFrame, headings: Mapping[str, str], unneeded: list[str]) -> pl.DataFrame:
    """Skip blank rows, and the header again, as where files were joined end to end."""
    is_blank = pl.all_horizontal(pl.exclude(ROW, *unneeded).is_null())
    return rows.filter(~is_blank, pl.col("person_id").ne_missing(headings["person_id"]))
