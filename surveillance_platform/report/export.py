"""Figures and tables as files for other programs."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

import polars as pl

from surveillance_platform.inputs.ids import without_formulas
from surveillance_platform.report.excerpt import most_pairs, most_pressing
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import Results

_LONGEST_NAME = 150  # bytes; file systems allow 255


def named_views(figure: Figure, matches: Sequence[str] = ()) -> Iterator[tuple[str, dict[str, str]]]:
    """A file stem and a choice of selectors for each view whose labels contain all of `matches`."""
    taken: set[str] = set()
    for choice in figure.choices():
        words = [_in_file_name(column, label) for column, label in choice.items()]
        stem = "-".join([figure.name, *filter(None, words)]).encode()[:_LONGEST_NAME].decode(errors="ignore")
        distinct, number = stem, 1
        while distinct in taken:
            number += 1
            distinct = f"{stem}-{number}"
        taken.add(distinct)
        labels = "\n".join(choice.values()).casefold()
        if all(match.casefold() in labels for match in matches):
            yield distinct, choice


def _in_file_name(column: str, label: str) -> str:
    """File names say `look` for a period, as in `bias_density-look_9`, to match the flag `--bias-look`."""
    label = label.replace("Period", "Look") if column in ("look", "looks") else label
    return re.sub(r"\W+", "_", label.casefold()).strip("_")


def exported_pairs(results: Results, matches: Sequence[str], most_views: int) -> pl.DataFrame:
    """The `findings` to draw. If there are too many, prefer those whose names contain most `matches`."""
    rows, most = results.findings, max(most_pairs(results), most_views)
    if matches and len(rows) > most:
        names = [
            f"{exposure}\n{outcome}".casefold() for exposure, outcome in rows["exposure", "outcome"].rows()
        ]
        hits = pl.Series([sum(match.casefold() in name for match in matches) for name in names])
        rows = rows.filter(hits == hits.max())
    return most_pressing(results, rows, most)


def write_table(pieces: Iterable[pl.DataFrame], table_format: str, file: BinaryIO) -> None:
    """Write a table that comes in pieces, with only one piece in memory at a time."""
    if table_format != "parquet":
        for place, frame in enumerate(pieces):
            _write_csv(frame, file, has_headings=not place)
        return
    with TemporaryDirectory() as scratch:
        paths = []
        for place, frame in enumerate(pieces):
            paths.append(Path(scratch) / f"{place}.parquet")
            frame.write_parquet(paths[-1], compression="lz4")
        pl.scan_parquet(paths, glob=False).sink_parquet(file)


def _write_csv(frame: pl.DataFrame, file: BinaryIO, has_headings: bool) -> None:
    """Lists of numbers are joined by semicolons, as the inbox reads them, and others are JSON.

    Text that looks like a formula is escaped.
    """
    without_formulas(frame).with_columns(
        _joined(name, dtype) for name, dtype in frame.schema.items() if dtype == pl.List
    ).write_csv(file, include_header=has_headings)


def _joined(name: str, dtype: pl.DataType) -> pl.Expr:
    if dtype == pl.List(pl.Float64):
        return pl.col(name).cast(pl.List(pl.String)).list.join(";")
    as_json = pl.struct(each=name).struct.json_encode().str.strip_prefix('{"each":').str.strip_suffix("}")
    return pl.when(pl.col(name).is_not_null()).then(as_json).alias(name)
