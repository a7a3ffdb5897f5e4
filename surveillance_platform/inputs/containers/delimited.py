"""CSV and TSV, decoded and parsed a block of lines at a time.

Polars parses a block in which every line is a complete row with standard quoting. It cannot parse the rest:
it pads short rows, splits a quoted cell that follows a space, and names no line in its errors. Those blocks
go to the `csv` module, which is some 30 times slower.
"""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import IO

import polars as pl

from surveillance_platform.charsets import WINDOWS_1252, decoded, is_utf_8, wide_encoding
from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import ROW, Headings
from surveillance_platform.inputs.containers.raw import (
    HEADER_SEARCH_ROWS,
    RawTable,
    find_header,
    header_score,
    no_table,
    note_title,
)
from surveillance_platform.inputs.issues import Issues, counted

BLOCK_SIZE = 4 * 2**20
_SEPARATORS = ",;\t|"
_LONGEST_HEADER = 100_000
_QUOTED = r'^ *"((?:[^"]|"")*)"$'
_OPENED = re.compile(r' *"(?:[^"]|"")*+')


def is_text(start: bytes) -> bool:
    return b"\0" not in start or wide_encoding(start) is not None


class Text:
    """Reads whole lines, each ended by a newline, and counts them."""

    def __init__(self, stream: IO[bytes], start: bytes, label: str, issues: Issues) -> None:
        self._wide = wide_encoding(start)
        # Latin-1 keeps each byte as it is, until a block of whole lines shows its encoding.
        self._text = io.TextIOWrapper(stream, self._wide or "latin-1")
        self._label, self._issues = label, issues
        self._encoding: str | None = None  # known from the first block that is not ASCII
        self._given_back = ""
        self.lines_read = 0
        self.unended_line: int | None = None

    def read(self, at_least: int = 0) -> str:
        """The next line, or as many as make up `at_least` characters. Empty at the end."""
        if block := self._given_back:
            self._given_back = ""
            self.lines_read += block.count("\n")
            return block
        try:
            start = self._text.read(at_least)
            rest = self._text.readline(limits.LINE_LENGTH.most + 1)
        except UnicodeError:
            raise InputError(f"{self._label} is not valid {self._text.encoding}; is it truncated?") from None
        block = start + rest
        if len(rest) > limits.LINE_LENGTH.most:
            limits.LINE_LENGTH.check(len(rest), self._place(block, len(start)))
        if "\0" in block:
            place = self._place(block, block.index("\0"))
            raise InputError(f"{place} holds a NUL character; the file is damaged, or is not text")
        if not self._wide and not block.isascii():
            block = self._decoded(block)
        self.lines_read += block.count("\n")
        if block and not block.endswith("\n"):
            self.unended_line = self.lines_read = self.lines_read + 1
            block += "\n"
        return block

    def give_back(self, lines: list[str]) -> None:
        """Have the next `read` return these lines again."""
        self._given_back = "".join(lines)
        self.lines_read -= len(lines)

    def close(self) -> None:
        self._text.close()

    def _place(self, block: str, index: int) -> str:
        row = self.lines_read + block.count("\n", 0, index) + 1
        return f"{self._label}, row {row}"

    def _decoded(self, block: str) -> str:
        """The block in the file's one encoding, which is UTF-8 or Windows-1252."""
        content = block.encode("latin-1")
        match = decoded(content)
        if match and match.encoding == self._encoding:
            return str(match)
        lines = enumerate(content.split(b"\n"), self.lines_read + 1)
        accented = {row: line for row, line in lines if not line.isascii()}
        if match is None or self._encoding:
            raise self._undecodable(accented)
        self._encoding = match.encoding
        if match.encoding == WINDOWS_1252:
            message = "not UTF-8, so read as Windows-1252; if names look wrong, save the file as UTF-8"
            self._issues.add("warning", self._label, min(accented), message)
        return str(match)

    def _undecodable(self, lines: dict[int, bytes]) -> InputError:
        """Name the first of these lines that is in neither encoding, or in another than those before it."""
        was_utf_8 = self._encoding != WINDOWS_1252 if self._encoding else is_utf_8(lines[min(lines)])
        row = next(row for row, line in lines.items() if is_utf_8(line) != was_utf_8 or not decoded(line))
        fault = (
            "is in another encoding than the rows before it; if files were joined, give them separately, or "
            "save each as UTF-8 first"
            if decoded(lines[row])
            else "holds text that is neither Unicode nor Windows-1252; save it as UTF-8"
        )
        return InputError(f"{self._label}, row {row} {fault}")


def delimited_table(text: Text, label: str, headings: Headings, issues: Issues) -> RawTable:
    """Find the header and the separator."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_LENGTH.most))
    lines: list[str] = []
    best, separator = (False, -1, 0), ","
    while not best[0] and len(lines) < HEADER_SEARCH_ROWS and (line := text.read()):
        lines.append(line)
        for candidate in _SEPARATORS:
            cells = _split(lines[-1], candidate)
            if (score := (*header_score(cells, headings), len(cells) if len(lines) == 1 else 0)) > best:
                best, separator = score, candidate
        if len(line) > _LONGEST_HEADER:
            break
    if not lines:
        return no_table(label)
    rows = [_split(line, separator) for line in lines]
    at = find_header(rows, headings)
    header = rows[at]
    text.give_back(lines[at + 1 :])
    limits.COLUMNS.check(len(header), label)
    may_be_unquoted = separator == "\t" and '"' not in lines[at]

    def batches(wanted: Mapping[int, str]) -> Iterator[pl.DataFrame]:
        note_title(label, rows[:at], issues)
        body = _Body(text, label, separator, header, wanted)
        while block := text.read(BLOCK_SIZE):
            first = text.lines_read - block.count("\n") + 1
            regular = body.parse_regular(block, first)
            if regular is None and may_be_unquoted:
                regular = body.parse_unquoted(block, first)
            yield body.parse_any(block, first) if regular is None else regular
        table.unended_row = text.unended_line

    table = RawTable(label, header, batches, decimal="." if separator == "," else None)
    return table


def _split(line: str, separator: str) -> list[str]:
    reader = csv.reader([line[:_LONGEST_HEADER]], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _is_prose(line: str) -> bool:
    """Whether a line is words, and not a row with another separator."""
    words = line.split()
    numbers = sum(word[-1].isdigit() for word in words)
    return len(words) > 1 and numbers < 3 and not any(mark in line for mark in _SEPARATORS)


def _unquoted(cells: pl.Series) -> pl.Series:
    if not len(at := cells.str.ends_with('"').arg_true()):
        return cells
    at = at.filter(cells.gather(at).str.contains(_QUOTED))
    inner = cells.gather(at).str.strip_chars_start(" ").str.slice(1).str.strip_suffix('"')
    return cells.scatter(at, inner.str.replace_all('""', '"', literal=True))


@dataclass
class _Body:
    text: Text
    label: str
    separator: str
    header: list[str]
    wanted: Mapping[int, str]

    def parse_unquoted(self, block: str, first: int) -> pl.DataFrame | None:
        """Parse a block of TSV with quoting off, if every line has all its tabs; otherwise None.

        OHDSI's Athena never quotes, yet a name may start with a quote. Quotes are removed only from a cell
        that they enclose.
        """
        lines = self.text.lines_read - first + 1 - block.count("\n\n")
        is_cut = _OPENED.fullmatch(block, block.rfind("\t") + 1)
        if is_cut or block.count("\t") != lines * (len(self.header) - 1):
            return None
        if (rows := self._parsed(block, first, quote=None)) is None:
            return None
        rows = self._chosen(rows, first)
        return rows.with_columns(_unquoted(rows[name]) for name in self.wanted.values())

    def parse_regular(self, block: str, first: int) -> pl.DataFrame | None:
        """The block's rows, if each line is one row with every cell; otherwise None."""
        has_quotes = '"' in block
        if (has_quotes and ' "' in block) or (rows := self._parsed(block, first, quote='"')) is None:
            return None
        may_be_short = rows.to_series(-1).has_nulls() and (
            has_quotes or block.count(self.separator) != rows.height * (rows.width - 1)
        )
        return None if may_be_short else self._chosen(rows, first)

    def _parsed(self, block: str, first: int, quote: str | None) -> pl.DataFrame | None:
        """Every column, if Polars finds one row on each line, and none that is too long."""
        if not self.header[-1]:
            return None
        schema = dict.fromkeys(map(str, range(len(self.header))), pl.String)
        try:
            rows = pl.read_csv(
                block.encode(), has_header=False, separator=self.separator, quote_char=quote, schema=schema
            )
        except pl.exceptions.PolarsError:
            return None
        return rows if rows.height == self.text.lines_read - first + 1 else None

    def _chosen(self, rows: pl.DataFrame, first: int) -> pl.DataFrame:
        numbers = pl.int_range(first, first + rows.height, eager=True).alias(ROW)
        return pl.DataFrame([*(rows.to_series(at).alias(name) for at, name in self.wanted.items()), numbers])

    def parse_any(self, block: str, first: int) -> pl.DataFrame:
        """The block's rows, reading on past its end if a quoted cell does."""
        height = self.text.lines_read - first + 1
        lines = chain(io.StringIO(block), iter(self.text.read, ""))
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True)
        rows = []
        while reader.line_num < height:
            number = first + reader.line_num
            try:
                cells = next(reader)
            except csv.Error as error:
                raise InputError(
                    f"{self.label}, row {number}: a quote is misplaced or never closed ({error}); "
                    "is the file truncated?"
                ) from None
            if len(cells) != len(self.header) or not self.header[-1]:
                cells = self._fitted(cells, number)
            rows.append([*(cells[at] or None for at in self.wanted), number])
        schema = {**dict.fromkeys(self.wanted.values(), pl.String), ROW: pl.Int64}
        return pl.DataFrame(rows, schema=schema, orient="row")

    def _fitted(self, cells: list[str], number: int) -> list[str]:
        """Accept a row of the wrong width if it is blank, a comment or only padded. Otherwise raise."""
        width = len(self.header)
        named = max(at for at, name in enumerate(self.header, start=1) if name)
        is_comment = bool(cells) and cells[0].startswith("#")
        is_remark = len(cells) == 1 and _is_prose(cells[0]) and number != self.text.unended_line
        if not "".join(cells).strip() or is_comment or is_remark:
            return [""] * width
        # Digits under no heading are the tail of a number that was split at its decimal comma.
        is_long = "".join(cells[width:]).strip() or any(cell.isdigit() for cell in cells[named:])
        if len(cells) < named or is_long:
            hint = f'quote cells that hold "{self.separator}"' if is_long else "is the file truncated?"
            raise InputError(
                f"{self.label}, row {number} has {counted(len(cells), 'cell')} "
                f"where the header has {named}; {hint}"
            )
        return cells + [""] * (width - len(cells))
