"""What the readers of all formats share: `RawTable`, finding a header, bounded streams, and errors."""

import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import polars as pl

from surveillance_platform.charsets import decoded
from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import KNOWN, Headings
from surveillance_platform.inputs.issues import Issues, counted, shortened
from surveillance_platform.inputs.layouts import recognise
from surveillance_platform.inputs.record_layouts import recognise_records

HEADER_SEARCH_ROWS = 100
UNENDED = "the last row has no line end; if the file was cut short, that row is wrong"
_NUMBER = re.compile(r"\s*-?\d[\d.,]*\s*")

Batches = Callable[[Mapping[int, str]], Iterator[pl.DataFrame]]


@dataclass
class RawTable:
    """A table. `batches({position: name})` streams those columns, with each row's number, once."""

    label: str
    header: Sequence[str]
    batches: Batches
    decimal: str | None = "."
    is_r_list: bool = False
    # The last row of a text file, when no line end follows it. Known once the batches are read.
    unended_row: int | None = None


def no_table(label: str) -> RawTable:
    """An empty table for content that is not tabular, so that it is reported as unrecognised."""
    return RawTable(label, [], lambda wanted: iter(()))


def header_score(cells: Sequence[str], headings: Headings) -> tuple[bool, int]:
    """How much a row looks like a header: whether it has a layout, then its number of known columns."""
    known = len(KNOWN.intersection(headings.names(cells)))
    has_layout = known > 1 and recognise(cells, headings) is not None
    return has_layout or (len(cells) > 1 and recognise_records(cells, headings) is not None), known


def find_header(rows: Sequence[Sequence[str]], headings: Headings) -> int:
    """The index of the first row with a layout, or else of the row that comes nearest."""
    scores = []
    for index, cells in enumerate(rows):
        has_layout, known = header_score(cells, headings)
        if has_layout:
            return index
        # One usual word, such as a value "Drug", does not make a later row the header.
        is_named = known > 1 or bool(KNOWN.intersection(headings.names(cells, ())))
        scores.append((known if is_named else 0, any(cells)))
    return scores.index(max(scores))


def note_title(label: str, above: Sequence[Sequence[str]], issues: Issues) -> None:
    """Record the rows above a header as skipped, unless they are data, which would be lost."""
    for number, cells in enumerate(above, start=1):
        if sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= 3:
            raise InputError(f"{label}, row {number}: data stands above the header, in row {len(above) + 1}")
    if above:
        issues.add("info", label, 1, f"skipped {counted(len(above), 'row')} above the header")


class Unreadable(ValueError):
    """A known fault. `unreadable_as` puts the table's label before its message."""


def as_text(content: bytes, separator: str) -> str:
    """Decode cells that a container stores as bytes, and that are joined by `separator`."""
    if content.isascii():
        return content.decode()
    if (match := decoded(content, separator.encode())) is None:
        raise Unreadable("holds text that is neither all Unicode nor all Windows-1252; save it as UTF-8")
    return str(match)


@contextmanager
def unreadable_as(kind: str, label: str) -> Iterator[None]:
    """Turn whatever a library raises on damaged bytes into our own error."""
    try:
        yield
    except InputError:
        raise
    except Unreadable as error:
        raise InputError(f"{label} {error}") from None
    except BaseException as error:  # a panic in a Rust library is no `Exception`
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = shortened(str(error).partition("\n")[0] or type(error).__name__, 120)
        refusal = f"{label} cannot be read as {kind}; is it truncated or damaged?"
        raise InputError(f"{refusal} ({cause})", unquoted=refusal) from None


@dataclass
class Budget:
    """The bytes that one file has unzipped to so far, over all its members."""

    label: str
    used: int = 0


class Unzipped(io.RawIOBase):
    def __init__(self, stream: Any, kind: str, label: str, budget: Budget) -> None:
        self._stream, self._kind, self._label, self._budget = stream, kind, label, budget

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with unreadable_as(self._kind, self._label):
            chunk = self._stream.read(len(buffer))
        self._budget.used += len(chunk)
        limits.UNZIPPED_SIZE.check(self._budget.used, self._budget.label)
        buffer[: len(chunk)] = chunk
        return len(chunk)


def read_whole(stream: io.BufferedReader, label: str) -> bytes:
    """All of a stream, for the formats that cannot be read in pieces."""
    content = io.BytesIO()
    while chunk := stream.read(2**22):
        content.write(chunk)
        limits.LOADED_SIZE.check(content.tell(), label, "; CSV has no such limit")
    return content.getvalue()
