"""Figures and tables as files for other programs."""

import re
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import polars as pl
import polars.selectors as cs

from surveillance_platform.report.parts import Figure

_LONGEST_NAME = 150  # bytes; file systems allow 255
_FORMULA = r"^\s*[=+\-@]"
_NUMBER = r"^[+-]?[0-9]+(\.[0-9]+)?$"


def named_views(figure: Figure, matches: Sequence[str] = ()) -> Iterator[tuple[str, dict[str, str]]]:
    """Each choice of the figure's selectors whose labels hold all of `matches`, with a stem for its file."""
    taken: set[str] = set()
    for choice in figure.choices():
        released = [_released_label(column, label) for column, label in choice.items()]
        words = [re.sub(r"\W+", "_", label.casefold()).strip("_") for label in released]
        stem = "-".join([figure.name, *filter(None, words)]).encode()[:_LONGEST_NAME].decode(errors="ignore")
        distinct, number = stem, 1
        while distinct in taken:
            number += 1
            distinct = f"{stem}-{number}"
        taken.add(distinct)
        labels = "\n".join([*choice.values(), *released]).casefold()
        if all(match.casefold() in labels for match in matches):
            yield distinct, choice


def _released_label(column: str, label: str) -> str:
    """Scripts rely on file names such as `bias_density-look_9`, and on `--match "look 9"`."""
    return label.replace("Period", "Look") if column in ("look", "looks") else label


def write_table(frame: pl.DataFrame, table_format: str, file: BinaryIO) -> None:
    """Parquet is exact. CSV joins lists by semicolons, as the inbox takes them, and holds no formula."""
    if table_format == "parquet":
        frame.write_parquet(file)
        return
    text = cs.string()
    is_formula = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
    # An apostrophe is how spreadsheets are told that a cell is text.
    inert = frame.with_columns(pl.when(is_formula).then("'" + text).otherwise(text).name.keep())
    inert.with_columns(
        _joined(name, dtype) for name, dtype in frame.schema.items() if dtype == pl.List
    ).write_csv(file)


def _joined(name: str, dtype: pl.DataType) -> pl.Expr:
    if dtype == pl.List(pl.Float64):
        return pl.col(name).cast(pl.List(pl.String)).list.join(";")
    return ("[" + pl.col(name).list.eval(pl.element().struct.json_encode()).list.join(",") + "]").alias(name)
