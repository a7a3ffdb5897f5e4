"""Excel workbooks: each sheet is a table."""

import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Literal

import fastexcel
import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import NUMBERS, OTHER, ROW, Headings
from surveillance_platform.inputs.containers.raw import (
    HEADER_SEARCH_ROWS,
    RawTable,
    find_header,
    note_title,
    unreadable_as,
)
from surveillance_platform.inputs.containers.workbook_faults import UNCALCULATED, with_faults_as_text
from surveillance_platform.inputs.containers.workbook_size import check_size
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.numbers import EXACT

_KIND = "an Excel workbook"


def workbook_tables(
    archive: zipfile.ZipFile, label: str, headings: Headings, issues: Issues
) -> Iterator[RawTable]:
    with unreadable_as(_KIND, label):
        check_size(archive, label)
        book = fastexcel.read_excel(with_faults_as_text(archive))
    for name in book.sheet_names:
        sheet_label = f"{label}[{name}]" if len(book.sheet_names) > 1 else label
        text = _cells(book, name, "string", sheet_label)
        if text.is_empty():
            continue
        top = [[(cell or "").strip() for cell in row] for row in text.head(HEADER_SEARCH_ROWS).iter_rows()]
        start = find_header(top, headings) + 1
        batches = partial(_body, book, name, text, top[: start - 1], sheet_label, issues)
        yield RawTable(sheet_label, top[start - 1], batches, decimal=None)


def _cells(
    book: fastexcel.ExcelReader, sheet: str, dtype: Literal["string", "float", "boolean"], label: str
) -> pl.DataFrame:
    with unreadable_as(_KIND, label):
        return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype).to_polars()


def _body(
    book: fastexcel.ExcelReader,
    sheet: str,
    text: pl.DataFrame,
    title: list[list[str]],
    label: str,
    issues: Issues,
    wanted: Mapping[int, str],
) -> Iterator[pl.DataFrame]:
    note_title(label, title, issues)
    text = _without_uncalculated(text, len(title), wanted, label, issues)
    # As text, a stored number is rounded to nine decimals, so it is read again as a float. Only cells that
    # store a number or a truth value can be read as booleans, which tells them from digits typed as text.
    floats, booleans = _cells(book, sheet, "float", label), _cells(book, sheet, "boolean", label)
    columns = [pl.int_range(1, text.height + 1, eager=True).alias(ROW)]
    for at, name in wanted.items():
        cells = text.to_series(at)
        if name.partition(" ")[0] in NUMBERS:  # a wide table adds the period to the name
            is_stored = booleans.to_series(at).is_not_null() & cells.cast(float, strict=False).is_not_null()
            exact = floats.to_series(at).cast(pl.String).str.replace(r"^([^e]*)$", "${1}" + EXACT)
            cells = exact.zip_with(is_stored, cells)
        columns.append(cells.alias(name))
    yield pl.DataFrame(columns).slice(len(title) + 1)


def _without_uncalculated(
    text: pl.DataFrame, header: int, wanted: Mapping[int, str], label: str, issues: Issues
) -> pl.DataFrame:
    """A formula with no result is refused, unless it is in a last row of totals or an unused column."""
    fault = "a formula has not been calculated"
    way_out = "open and save the file in Excel, or write values in place of formulas"
    if UNCALCULATED in text.row(header):
        raise InputError(f"{label}, row {header + 1}: {fault}; {way_out}")
    has_totals = any((cell or "").lower().startswith(("total", "grand total")) for cell in text.row(-1))
    body = text.slice(header, text.height - header - has_totals)
    for at, name in wanted.items():
        if len(rows := (body.to_series(at) == UNCALCULATED).arg_true() + header + 1):
            if not name.startswith(OTHER):
                raise InputError(f"{label}, row {rows[0]}: in {name}, {fault}; {way_out}")
            issues.add("warning", label, rows[0], f"{fault}, so it is read as blank; {way_out}")
    return text.select(pl.when(pl.col(name) != UNCALCULATED).then(name) for name in text.columns)
