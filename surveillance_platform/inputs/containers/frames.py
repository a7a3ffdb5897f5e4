"""Tables that have types of their own: Polars and pandas frames."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import OTHER, ROW
from surveillance_platform.inputs.containers.days import with_days
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.issues import Issues


def frame_table(columns: list[pl.Series], label: str, zone: str | None = None) -> RawTable:
    """A frame that was passed to `fit`."""
    return with_days(typed_table(columns, label), Issues(), zone)


def typed_table(columns: list[pl.Series], label: str) -> RawTable:
    def batches(wanted: Mapping[int, str]) -> Iterator[pl.DataFrame]:
        yield as_batch([columns[at].alias(name) for at, name in wanted.items()], 1, label)

    return RawTable(label, [column.name for column in columns], batches)


def is_pandas(source: object) -> bool:
    return any(c.__name__ == "DataFrame" and c.__module__.startswith("pandas") for c in type(source).__mro__)


def pandas_columns(frame: Any) -> list[pl.Series]:
    """A pandas frame's columns and named index levels, converted without pyarrow."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    columns = []
    for name, cells in (frame.reset_index(levels) if levels else frame).items():
        if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iuf":
            columns.append(pl.Series(str(name), cells.to_numpy()))
        elif isinstance(cells.dtype, np.dtype) and cells.dtype.kind == "M":
            columns.append(pl.Series(str(name), cells.to_numpy().astype("datetime64[us]")))
        else:
            texts = map(_text, cells.tolist(), cells.isna().tolist())
            columns.append(pl.Series(str(name), list(texts), dtype=pl.String))
    return columns


def _text(cell: object, is_missing: bool) -> str | None:
    if isinstance(cell, list | tuple | np.ndarray):
        return ";".join(map(str, cell))
    return None if is_missing else str(cell)


def as_batch(columns: list[pl.Series], first: int, label: str) -> pl.DataFrame:
    """Typed columns as a batch of a raw table, whose first row has the number `first`."""
    if len({len(column) for column in columns}) > 1:
        raise InputError(f"{label}: its columns are of unequal length")
    numbers = pl.Series(ROW, np.arange(first, first + len(columns[0]), dtype=np.int64))
    return pl.DataFrame([*(_plain(column, label) for column in columns), numbers])


def check_text(columns: Iterable[pl.Series], label: str) -> None:
    """Enforce the limit on text size. A string that is stored once counts in every row that uses it."""
    limits.TEXT_AT_ONCE.check(sum(map(_text_size, columns)), label)


def _text_size(cells: pl.Series) -> int:
    if isinstance(cells.dtype, pl.List | pl.Array):
        return _text_size(cells.explode())
    if isinstance(cells.dtype, pl.Struct):
        return sum(map(_text_size, cells.struct.unnest()))
    if isinstance(cells.dtype, pl.Categorical | pl.Enum):
        return int(cells.cat.len_bytes().cast(pl.Int64).sum())
    if cells.dtype in (pl.String, pl.Binary):
        return int(cells.cast(pl.Binary).bin.size().cast(pl.Int64).sum())
    return 0


def _plain(column: pl.Series, label: str) -> pl.Series:
    """The column as numbers, dates or text. Lists are joined by semicolons, as a file would hold them."""
    if (
        column.dtype in (pl.String, pl.Date, pl.Datetime)
        or column.dtype.is_integer()
        or column.dtype.is_float()
    ):
        return column
    try:
        if isinstance(column.dtype, pl.List | pl.Array):
            cells = column.cast(pl.List(pl.String)).list.eval(pl.element().fill_null("NA"))
            return cells.list.join(";")
        return column.cast(pl.String)
    except pl.exceptions.PolarsError:
        if column.name.startswith(OTHER):
            return pl.Series(column.name, map(repr, column.to_list()), pl.String)
        raise InputError(
            f"{label}: {column.name} holds {column.dtype.base_type()}, not numbers or text"
        ) from None
