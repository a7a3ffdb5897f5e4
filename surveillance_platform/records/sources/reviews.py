"""Reads the verdicts of a chart review: the file of `surveil cases`, as a spreadsheet saves it."""

from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import ROW, Headings, letters
from surveillance_platform.inputs.containers import file_tables
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.ids import clean_id
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.reading import unreadable
from surveillance_platform.inputs.record_headings import EVENTS
from surveillance_platform.inputs.record_layouts import RecordLayout
from surveillance_platform.records.sources.dates import DateColumn, read_dates
from surveillance_platform.records.sources.intake import (
    as_texts,
    clean_person_ids,
    loosened,
    refuse_rounded_ids,
)
from surveillance_platform.records.sources.table import Codebook, RecordTable
from surveillance_platform.study import Settings

_COLUMNS = ("person_id", "outcome_id", "date", "confirmed")
_VERDICTS = dict.fromkeys(("yes", "y", "1", "true", "t", "confirmed"), True)
_VERDICTS |= dict.fromkeys(("no", "n", "0", "false", "f", "refuted"), False)


def read_reviews(
    path: Path, label: str, outcomes: Collection[str], settings: Settings, issues: Issues
) -> pl.DataFrame:
    """Each event once: its person's `id` loosened, as a spreadsheet drops zeros, and any `is_confirmed`."""
    table, rows = review_rows(path, label, settings, issues)
    refuse_rounded_ids(rows, table, "person_id")
    for name in _COLUMNS[:3]:
        table.refuse(rows.filter(pl.col(name).is_null()), f"{name} is missing")
    ids = {(clean_id(each) or "").lstrip("0"): each for each in outcomes} | {each: each for each in outcomes}
    dates = DateColumn(table, "reviews", "date", "date", Codebook())
    dates.book.encode(rows, "date", table)
    read_dates([dates], settings.records, issues)
    rows = rows.with_columns(
        id=loosened(clean_person_ids(rows["person_id"])),
        outcome_id=pl.col("outcome_id").replace_strict(ids, default=None, return_dtype=pl.String),
        date=pl.col("date").replace_strict(dates.days, return_dtype=pl.Date),
        is_confirmed=pl.col("confirmed").str.to_lowercase().replace_strict(_VERDICTS, default=None),
    )
    key, verdict = ("id", "outcome_id", "date"), pl.col("is_confirmed")
    faults = {
        "outcome_id is no outcome of interest; list it in [monitor] outcomes, or delete the row": pl.col(
            "outcome_id"
        ).is_null(),
        "confirmed is neither yes nor no. Settle doubtful cases by one rule for all windows; a blank is an "
        "event that is still to be reviewed": verdict.is_null() & pl.col("confirmed").is_not_null(),
        "another row gives this event the other verdict; keep one": verdict.drop_nulls().n_unique().over(key)
        > 1,
    }
    for message, is_faulty in faults.items():
        table.refuse(rows.filter(is_faulty), message)
    return rows.group_by(key).agg(verdict.max())


def review_rows(
    path: Path, label: str, settings: Settings, issues: Issues
) -> tuple[RecordTable, pl.DataFrame]:
    """The file's rows that are not blank, as text."""
    own = settings.input.of_table(label)
    with unreadable(label), closing(file_tables(path, label, Headings(own), issues)) as tables:
        sheets = [found for table in tables if (found := list(_batches(table)))]
    if len(sheets) != 1 or (rows := pl.concat(sheets[0])).is_empty():
        raise InputError(
            f"{label} must hold one table of events, with one column each of {', '.join(_COLUMNS)}, as "
            "`surveil cases` writes it"
        )
    return RecordTable(label, _COLUMNS, RecordLayout(EVENTS, {}), lambda *_: iter(()), settings=own), rows


def _batches(table: RawTable) -> Iterator[pl.DataFrame]:
    names = {letters(name): name for name in _COLUMNS}
    places = {at: names[letters(cell)] for at, cell in enumerate(table.header) if letters(cell) in names}
    for batch in table.batches(places) if sorted(places.values()) == sorted(_COLUMNS) else ():
        rows = pl.DataFrame([batch[ROW], *(as_texts(batch[name]) for name in _COLUMNS)])
        yield rows.filter(pl.any_horizontal(pl.col(_COLUMNS).is_not_null()))
