"""CSV and TSV, streamed a block at a time.

Polars parses each regular block. Any other block goes through the `csv` module, which can tell a short row
from one that ends in empty cells, and knows which line a fault is on.
"""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain

import polars as pl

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
from surveillance_platform.inputs.containers.text import Text
from surveillance_platform.inputs.issues import Issues, counted

BLOCK_SIZE = 4 * 2**20
_SEPARATORS = ",;\t|"
_LONGEST_HEADER = 100_000
_QUOTED = r'^ *"((?:[^"]|"")*)"$'
_OPENED = re.compile(r' *"(?:[^"]|"")*+')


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
        return cells
