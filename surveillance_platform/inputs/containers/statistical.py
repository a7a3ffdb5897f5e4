"""The files of SAS, Stata and SPSS, read by pyreadstat a block of rows at a time."""

import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import KNOWN, NUMBERS, TRUTHS, Headings
from surveillance_platform.inputs.containers.frames import as_batch
from surveillance_platform.inputs.containers.raw import RawTable, unreadable_as
from surveillance_platform.inputs.containers.statistical_dates import as_shown

_BLOCK_BYTES, _CELL_BYTES = 64 * 2**20, 40  # a cell takes that much beside its text
# By pyreadstat's name for each: what to call it, and how it starts.
_FORMATS = {
    "xport": ("a SAS transport file", rb"HEADER RECORD\*{7}LIB"),
    "sas7bdat": ("a SAS data set", rb"\0{12}\xc2\xea\x81\x60"),
    "dta": ("a Stata file", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    "sav": ("an SPSS file", rb"\$FL[23]@\(#\)"),
    "por": ("an SPSS portable file", rb".{40}ASCII SPSS PORT FILE"),
}
_CARD = 80


def statistical_format(start: bytes) -> str | None:
    return next((name for name, (_, magic) in _FORMATS.items() if re.match(magic, start, re.DOTALL)), None)


def statistical_table(source: Path | bytes, package: str, label: str, headings: Headings) -> RawTable:
    import pyreadstat

    kind = _FORMATS[package][0]
    size = source.stat().st_size if isinstance(source, Path) else len(source)
    if package == "xport" and size % _CARD:  # it has no count of its rows, but is made of whole cards
        raise InputError(f"{label} cannot be read as {kind}; is it truncated or damaged?")

    def read(**options: Any) -> tuple[dict[str, list[Any]], Any]:
        # pyreadstat knows only some formats of dates, so all are left as numbers.
        options |= {"output_format": "dict", "disable_datetime_conversion": True}
        with (
            unreadable_as(kind, label),
            source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as f,
        ):
            cells, description = getattr(pyreadstat, f"read_{package}")(f, **options)
        return cells, description

    _, about = read(metadataonly=True)
    variables: list[str] = about.column_names
    if not variables or not all(variables):
        raise InputError(f"{label} cannot be read as {kind}, as a variable has no name; is it damaged?")
    limits.COLUMNS.check(len(variables), label)
    row_bytes = sum(_CELL_BYTES + width for width in about.variable_storage_width.values())
    row_bytes = max(row_bytes, size // max(about.number_rows or size, 1))  # Stata keeps long texts apart

    def batches(wanted: Mapping[int, str]) -> Iterator[pl.DataFrame]:
        done, most = 0, max(1, _BLOCK_BYTES // row_bytes)
        while True:
            cells, _ = read(row_offset=done, row_limit=most)
            with unreadable_as(kind, label):
                texts = {
                    name: _texts(name, cells[variables[at]], variables[at], about)
                    for at, name in wanted.items()
                }
            # A label, or one of Stata's long texts, is stored once however many rows use it.
            limits.TEXT_AT_ONCE.check(sum(len(cell or "") for each in texts.values() for cell in each), label)
            with unreadable_as(kind, label):
                columns = [
                    as_shown(pl.Series(name, texts[name], pl.String), package, variables[at], about)
                    for at, name in wanted.items()
                ]
            yield as_batch(columns, done + 1, label)
            done += len(columns[0])
            if len(columns[0]) < most or done == about.number_rows:
                break
        if about.number_rows is not None and done < about.number_rows:
            raise InputError(
                f"{label} ends after {done:,} of its {about.number_rows:,} rows; is it truncated?"
            )

    # A variable's name may be cut to eight characters, with the whole of it in its label.
    header = [
        text if name not in KNOWN and text and text.lower().startswith(variable.lower()) else variable
        for variable, name, text in zip(
            variables, headings.names(variables), about.column_labels, strict=True
        )
    ]
    return RawTable(label, header, batches)


def _texts(name: str, cells: list[Any], variable: str, about: Any) -> list[str | None]:
    """A variable's values; or their labels, where they are just 1, 2, 3 and may differ between files."""
    labels = about.variable_value_labels.get(variable, {})
    cells = [None if cell != cell or cell == "" else cell for cell in cells]
    if about.readstat_variable_types.get(variable) == "float":  # or the code 250.1 would be 250.1000061
        cells = [float(str(np.float32(cell))) if isinstance(cell, float) else cell for cell in cells]
    if name.partition(" ")[0] not in (*NUMBERS, *TRUTHS) and {*labels} == {*range(1, len(labels) + 1)}:
        cells = [labels.get(cell, cell) for cell in cells]
    return [None if cell is None else str(cell) for cell in cells]
