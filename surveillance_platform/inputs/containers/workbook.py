"""Excel workbooks, in which each sheet is a table. Their XML is checked before fastexcel loads it."""

import io
import re
import zipfile
from array import array
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Literal, NoReturn
from xml.parsers import expat

import fastexcel
import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import NUMBERS, OTHER, ROW, Headings
from surveillance_platform.inputs.containers.raw import (
    HEADER_SEARCH_ROWS,
    RawTable,
    find_header,
    note_title,
    unreadable_as,
)
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.numbers import EXACT

_REFERENCE = re.compile(r"\$?([A-Za-z]+)\$?(\d+)")
UNCALCULATED = "#UNCALCULATED!"
_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?\bt=["'])e(?=["'])""")
_FORMULA = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c(?P<attributes>\s[^<>]*|)>\s*<(?P=prefix)f\b[^<>]*>(?:[^<]*</(?P=prefix)f>)?\s*"
    rb"(?:<(?P=prefix)v\b[^<>]*>(?P<result>[^<]*)(?:</(?P=prefix)v>)?\s*)?(?=</(?P=prefix)c>)"
)
_TYPE = re.compile(rb"""\st=["'](\w*)["']""")
# A program that cannot calculate asks Excel to do so on loading, and stores 0 or nothing as each result.
_LEFT_TO_EXCEL = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_KIND = "an Excel workbook"


def _check_size(archive: zipfile.ZipFile, label: str) -> None:
    """Refuse a workbook that is too large to load, by scanning its XML.

    A loaded sheet takes memory for every cell up to its farthest one, and for each use of a shared text.
    """
    members = archive.infolist()
    limits.LOADED_SIZE.check(sum(member.file_size for member in members), label)
    texts = _SharedTexts()
    for member in members:
        if member.filename.lower().endswith("sharedstrings.xml"):
            _scan(archive.read(member), texts)
    for member in members:
        if b"sheetData" in (content := archive.read(member)):  # a sheet may have any name
            _scan(content, _Sheet(texts.sizes, label))


def _scan(content: bytes, reader: "_SharedTexts | _Sheet") -> None:
    """Pass each XML tag to the reader, and collect the text between tags in `reader.text`."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = reader.opened, reader.closed
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = reader.text.append, _refuse_doctype
    parser.Parse(content, True)


def _refuse_doctype(*declaration: object) -> NoReturn:
    raise ValueError("it declares a document type")


class _SharedTexts:
    def __init__(self) -> None:
        self.text: list[str] = []
        self.sizes = array("q")

    def opened(self, tag: str, attributes: dict[str, str]) -> None:
        if tag.rpartition(":")[2] == "si":
            self.text.clear()

    def closed(self, tag: str) -> None:
        if tag.rpartition(":")[2] == "si":
            self.sizes.append(len("".join(self.text).encode()))


class _Sheet:
    """Measures a sheet's extent and text. A row or cell with no reference follows the one before."""

    def __init__(self, shared: "array[int]", label: str) -> None:
        self.text: list[str] = []
        self.shared, self.label, self.is_shared = shared, label, False
        self.row = self.column = self.cell_row = self.height = self.width = self.size = 0

    def opened(self, tag: str, attributes: dict[str, str]) -> None:
        self.text.clear()
        name = tag.rpartition(":")[2]
        if name == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
        elif name == "c":
            self.is_shared = attributes.get("t") == "s"
            self.cell_row, self.column = self.row, self.column + 1
            if place := _REFERENCE.match(attributes.get("r", "")):
                self.cell_row, self.column = int(place[2]), 0
                for letter in place[1].upper():
                    self.column = 26 * self.column + ord(letter) - ord("A") + 1
        elif name in ("v", "is") and (self.cell_row > self.height or self.column > self.width):
            self.height, self.width = max(self.height, self.cell_row), max(self.width, self.column)
            advice = "; delete any stray cell far from the table"
            limits.SHEET_CELLS.check(self.height * self.width, self.label, advice)

    def closed(self, tag: str) -> None:
        if self.is_shared and tag.rpartition(":")[2] == "v":
            # The library takes a number that it cannot read for the first text.
            index = int(digits) if (digits := "".join(self.text)).isascii() and digits.isdigit() else 0
            self.size += self.shared[index] if index < len(self.shared) else 0
            limits.TEXT_AT_ONCE.check(self.size, self.label)


def _with_faults_as_text(archive: zipfile.ZipFile) -> bytes:
    """A copy of the workbook in which error cells and uncalculated formulas are text.

    The library would read them as blanks or zeros. An error becomes the text that Excel shows, and a formula
    becomes `UNCALCULATED`.
    """
    marked = partial(_marked, is_left=bool(_LEFT_TO_EXCEL.search(archive.read("xl/workbook.xml"))))
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as book:
        for name in dict.fromkeys(archive.namelist()):
            content = archive.read(name)
            if b"sheetData" in content and (b'"e"' in content or b"'e'" in content):
                content = _ERROR.sub(rb"\1str", content)
            if b"sheetData" in content and (b"<f" in content or b":f" in content):
                content = _FORMULA.sub(marked, content)
            book.writestr(name, content)
    return copy.getvalue()


def _marked(cell: re.Match[bytes], is_left: bool) -> bytes:
    result, prefix = (cell["result"] or b"").strip(), cell["prefix"]
    is_text = _TYPE.findall(cell["attributes"]) == [b"str"]
    if result not in (b"", b"0") if is_left else result or is_text:
        return cell[0]
    attributes = _TYPE.sub(b"", cell["attributes"])
    return b'<%bc%b t="str"><%bv>%b</%bv>' % (prefix, attributes, prefix, UNCALCULATED.encode(), prefix)


def workbook_tables(
    archive: zipfile.ZipFile, label: str, headings: Headings, issues: Issues
) -> Iterator[RawTable]:
    with unreadable_as(_KIND, label):
        _check_size(archive, label)
        book = fastexcel.read_excel(_with_faults_as_text(archive))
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
