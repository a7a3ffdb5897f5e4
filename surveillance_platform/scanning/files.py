"""Reads a tree, or the data of one scan, from a frame or from a file in any format that a study takes."""

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import Source, limits
from surveillance_platform.inputs.columns import FILE, ROW, USUAL, Headings, letters
from surveillance_platform.inputs.containers import file_tables
from surveillance_platform.inputs.containers.frames import frame_table, is_pandas, pandas_columns
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.ids import clean_code, clean_ids, is_total
from surveillance_platform.inputs.issues import Issues, refuse
from surveillance_platform.inputs.numbers import read_numbers
from surveillance_platform.inputs.reading import unreadable
from surveillance_platform.inputs.study_data import LINKS
from surveillance_platform.scanning.tree import check_links
from surveillance_platform.study.input_settings import InputSettings

# Headings beyond those that every table knows. `population` and `day` borrow the names of other amounts, so
# that a workbook's cells are read as numbers.
POPULATION, DAY = "doses", "risk_window_days"
_CODE = "(node|child|leaf|concept)(id|code)?|code|icd(9|10)?(cm)?(code)?"
_OF_TREES = {
    "outcome_id": f"{_CODE}|id",
    "parent_id": "parent(node)?(id|code)?",
    "outcome_name": "(node)?name",
}
_OF_DATA = {"outcome_id": _CODE, POPULATION: "pop(ulation)?", DAY: "days?(sincedose)?"}
_AMOUNTS = ("observed", "expected", "comparator_observed", "person_time", "comparator_person_time")
_OF_ONE_SCAN = ("exposure_id", "period_id", "database_id", "analysis_id", "method")
_SHOWN = {POPULATION: "population", DAY: "day"}


class _Headings(Headings):
    def __init__(self, own: Mapping[str, str]) -> None:
        super().__init__(InputSettings())
        self._own = own

    def names(self, header: Sequence[str], usual: Collection[str] = USUAL) -> list[str]:
        names = ["" if name in _SHOWN else name for name in super().names(header, usual)]
        for name, pattern in self._own.items():
            if name not in names:
                is_own = (re.fullmatch(pattern, letters(cell)) for cell in header)
                names = [name if found else old for found, old in zip(is_own, names, strict=True)]
        return names


def read_tree(source: Source, label: str | None = None) -> pl.DataFrame:
    """The links of a table of `outcome_id` and `parent_id`, and perhaps `outcome_name`."""
    label = label or _label(source, "the tree")
    rows, _ = _rows(source, label, _Headings(_OF_TREES), LINKS.names(), ["outcome_id", "parent_id"])
    links = rows.select(
        clean_ids(rows[name], clean_code) if name in rows else pl.lit(None).alias(name) for name in LINKS
    )
    links = links.cast(LINKS)
    refuse(rows, links["outcome_id"].is_null() & links["parent_id"].is_not_null(), "outcome_id is missing")
    is_unlisted = ~links["parent_id"].is_in(links["outcome_id"].implode()).fill_null(True)
    if roots := {letters(each): each for each in links["parent_id"].filter(is_unlisted).unique()}:
        words = links["outcome_id"].filter(~links["outcome_id"].str.contains(r"\d")).unique().sort()
        for twin in (each for each in words if letters(each) in roots):
            message = "parent_id {parent_id} has no row, but one of another spelling has; spell both alike"
            refuse(rows, links["parent_id"].eq_missing(roots[letters(twin)]), message)
    if (links := links.drop_nulls("outcome_id").unique(maintain_order=True)).is_empty():
        raise InputError(f"{label} has no node")
    check_links(links, label)
    return links


def read_data(source: Source) -> pl.DataFrame:
    """`outcome_id`, `observed`, and whichever other columns of a scan it has, with each row's place."""
    label, wanted = _label(source, "the data"), ("outcome_id", "negative_control", *_AMOUNTS, *_SHOWN)
    rows, decimal = _rows(
        source, label, _Headings(_OF_DATA), (*wanted, *_OF_ONE_SCAN), wanted[:1] + _AMOUNTS[:1]
    )
    amounts = [name for name in (*_AMOUNTS, *_SHOWN) if name in rows]
    texts = {name: rows[name] for name in amounts if not rows[name].dtype.is_numeric()}
    numbers, _ = read_numbers(
        {name: cells.cast(pl.String) for name, cells in texts.items()},
        lambda _, at: f"{label}, row {rows[ROW][at]}",
        decimal,
        None,
    )
    rows = rows.with_columns(clean_ids(rows["outcome_id"], clean_code), **numbers)
    rows = rows.with_columns(pl.col(amounts).cast(pl.Float64).fill_nan(None))
    rows = rows.filter(pl.any_horizontal(pl.col("outcome_id", *amounts).is_not_null()))
    refuse(rows, rows["outcome_id"].is_null(), "outcome_id is missing")
    if (rows := rows.filter(~is_total(pl.col("outcome_id")))).is_empty():
        raise InputError(f"{label} has no row")
    for name in filter(rows.columns.__contains__, _OF_ONE_SCAN):
        refuse(rows, rows[name].ne_missing(rows[name][0]), f"it has a second {name}; scan one at a time")
    for name in amounts:
        cells, shown = rows[name], _SHOWN.get(name, name)
        refuse(rows, cells.is_null(), f"{shown} is missing")
        refuse(rows, ~cells.is_between(0, 1e12), f"{shown} {{{name}}} is negative, masked or too large")
        if name in ("observed", "comparator_observed", DAY):
            refuse(rows, cells != cells.floor(), f"{shown} {{{name}}} is not a whole number")
    rows = rows.rename(_SHOWN, strict=False)
    return rows.cast({"day": pl.Int64}) if "day" in rows else rows


def _label(source: Source, otherwise: str) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else otherwise


def _rows(
    source: Source, label: str, headings: Headings, wanted: Sequence[str], needed: Sequence[str]
) -> tuple[pl.DataFrame, str | None]:
    """The one table that has the `needed` columns, and its usual decimal mark."""
    found = []
    with unreadable(label):
        for table in _tables(source, label, headings):
            names = headings.names(table.header)
            if twice := [name for name in wanted if names.count(name) > 1]:
                raise InputError(f"{table.label} has several columns that may be {twice[0]}; keep one")
            if {*needed} <= {*names}:
                places = {at: name for at, name in enumerate(names) if name in wanted}
                empty = pl.DataFrame(schema=dict.fromkeys(places.values(), pl.String) | {ROW: pl.Int64})
                rows = pl.concat([*table.batches(places)] or [empty], how="vertical_relaxed")
                limits.KEPT_CELLS.check(rows.height * rows.width, label)
                found.append((rows.with_columns(pl.lit(table.label).alias(FILE)), table.decimal))
    if len(found) != 1:
        raise InputError(f"{label} must hold one table with the headings {' and '.join(needed)}")
    return found[0]


def _tables(source: Source, label: str, headings: Headings) -> Iterator[RawTable]:
    if isinstance(source, str | os.PathLike):
        with closing(file_tables(Path(source).expanduser(), label, headings, Issues())) as tables:
            yield from tables
    elif isinstance(source, pl.DataFrame | pl.LazyFrame):
        yield frame_table(source.lazy().collect().get_columns(), label)
    elif is_pandas(source):
        yield frame_table(pandas_columns(source), label)
    else:
        raise InputError(f"{label} must be a path, or a Polars or pandas frame, not {type(source).__name__}")
