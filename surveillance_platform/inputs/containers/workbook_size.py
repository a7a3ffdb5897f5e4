"""Refusing a workbook that is too large to load, from its XML, before the library is given it.

A loaded sheet takes memory for every cell up to its farthest one, and for each use of a shared text.
"""

import re
import zipfile
from array import array
from typing import NoReturn
from xml.parsers import expat

from surveillance_platform.inputs import limits

_REFERENCE = re.compile(r"\$?([A-Za-z]+)\$?(\d+)")


def check_size(archive: zipfile.ZipFile, label: str) -> None:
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
