"""Opens a file of any supported format as raw tables.

The format is detected from the first bytes, and nothing is unpacked to disk.
"""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import Headings
from surveillance_platform.inputs.containers.databases import DATABASES
from surveillance_platform.inputs.containers.days import with_days
from surveillance_platform.inputs.containers.delimited import Text, delimited_table, is_text
from surveillance_platform.inputs.containers.parquet import parquet_table
from surveillance_platform.inputs.containers.r_data import r_tables
from surveillance_platform.inputs.containers.raw import (
    Budget,
    RawTable,
    Unzipped,
    no_table,
    read_whole,
    unreadable_as,
)
from surveillance_platform.inputs.containers.statistical import statistical_format, statistical_table
from surveillance_platform.inputs.containers.workbook import workbook_tables
from surveillance_platform.inputs.discovery import is_document, is_of_another_module, why_ignored
from surveillance_platform.inputs.issues import Issues

_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_R_DATA = rb"RD[XAB][23]\r?\n|[XB]\n[\x00\x02\x03]|A\r?\n[23]\r?\n"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class _Origin:
    label: str
    headings: Headings
    issues: Issues
    budget: Budget
    path: Path | None = None
    depth: int = 0

    def within(self, label: str) -> "_Origin":
        limits.NESTING.check(self.depth + 1, label)
        return replace(self, label=label, path=None, depth=self.depth + 1)


def file_tables(
    path: Path, label: str, headings: Headings, issues: Issues
) -> Generator[RawTable, None, None]:
    """The file's tables, in order. Each can be read only until the next is asked for."""
    origin = _Origin(label, headings, issues, Budget(label), path)
    with path.open("rb") as stream, closing(_tables(stream, origin)) as tables:
        for table in tables:
            yield with_days(table, issues, headings.settings.time_zone)


def _tables(stream: "io.BufferedReader[Any]", origin: _Origin) -> Generator[RawTable, None, None]:
    start, label = stream.peek(64)[:64], origin.label
    if is_of_another_module(label) or (is_document(label) and not _may_be_table(start)):
        yield no_table(label)
        return
    if not start:
        raise InputError(f"{label} is empty; is it still being written?")
    for kind, (magic, decompress) in _COMPRESSIONS.items():
        if re.match(magic, start):
            yield from _unzipped_tables(decompress(stream), kind, origin.within(label))
            return
    if start.startswith(_ZIP):
        yield from _zip_tables(origin.path or read_whole(stream, label), origin)
    elif start.startswith(b"PAR1"):
        yield parquet_table(origin.path or read_whole(stream, label), label)
    elif re.match(_R_DATA, start):
        yield from r_tables(read_whole(stream, label), label)
    elif tables := next((read for magic, read in DATABASES if re.match(magic, start, re.DOTALL)), None):
        yield from tables(origin.path or read_whole(stream, label), label, origin.issues)
    elif package := statistical_format(start):
        yield statistical_table(origin.path or read_whole(stream, label), package, label, origin.headings)
    elif start.startswith(_OLD_EXCEL):
        raise InputError(f"{label} is an old .xls workbook, or has a password; save it as plain .xlsx")
    elif is_text(start):
        with closing(Text(stream, start, label, origin.issues)) as text:
            yield delimited_table(text, label, origin.headings, origin.issues)
    else:
        yield no_table(label)


def _may_be_table(start: bytes) -> bool:
    """Whether a file that is named like a document starts as text."""
    return bool(start) and is_text(start) and not start.startswith((b"%PDF", *_ZIP))


def _unzipped_tables(packed: Any, kind: str, origin: _Origin) -> Iterator[RawTable]:
    with packed, io.BufferedReader(Unzipped(packed, kind, origin.label, origin.budget), 2**16) as stream:
        yield from _tables(stream, origin)


def _zip_tables(source: Path | bytes, origin: _Origin) -> Iterator[RawTable]:
    label = origin.label
    with unreadable_as("a zip or an Excel workbook", label):
        archive = zipfile.ZipFile(source if isinstance(source, Path) else io.BytesIO(source))
    with archive:
        members = sorted((m for m in archive.infolist() if not m.is_dir()), key=lambda m: m.filename)
        if min((member.header_offset for member in archive.infolist()), default=0) != 0:
            # A zip is read from its end, so one that is cut short can pass for the last zip within it.
            raise InputError(f"{label} cannot be read as a zip; is it truncated or damaged?")
        limits.ZIP_MEMBERS.check(len(members), label)
        limits.UNZIPPED_SIZE.check(sum(member.file_size for member in members), label)
        if "xl/workbook.xml" in archive.namelist():
            yield from workbook_tables(archive, label, origin.headings, origin.issues)
            return
        for member in members:
            inner = origin.within(f"{label}/{member.filename}")
            if reason := why_ignored(PurePosixPath(member.filename)):
                shadows, is_shadow, _ = inner.label.partition("__MACOSX")  # one for each of the other files
                origin.issues.add("warning", shadows + is_shadow, None, f"ignored: {reason}")
                continue
            with unreadable_as("a zip", inner.label):
                packed = archive.open(member)
            yield from _unzipped_tables(packed, "a zip", inner)
