"""R's serialised objects: a limit on their number, and the tree that `rdata` parses as Polars columns.

rdata's own conversion would read `integer64` ids as tiny floats, and merge list elements that share a name.
"""

import re
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from surveillance_platform.inputs import limits
from surveillance_platform.inputs.containers.days import DAY_SECONDS, NO_ZONE, as_timestamps, known_zones
from surveillance_platform.inputs.containers.raw import as_text

RObject = Any
_INTEGER64_NA = np.iinfo(np.int64).min
_XDR = re.compile(rb"(?:RDX[23]\n)?X\n(?=.{16})", re.DOTALL)
_HEADER = struct.Struct(">ii")  # the flags, whose last byte is the type, and then a length if it has one
_SMALLEST = 4  # bytes in an object
# By type: the bytes in each element of a vector; the lists; and any other bytes that follow the flags.
_WIDTHS = {7: 1, 8: 1, 9: 1, 10: 4, 13: 4, 14: 8, 15: 16, 24: 1}
_LISTS = (16, 19, 20)
_EXTRA = {4: 4, 247: 8, 248: 8, 249: 8}
_BYTE_CODE = 21


def kind_of(value: RObject) -> str:
    return str(value.info.type.name)


def tagged(pairs: RObject | None) -> dict[str, RObject]:
    """A pairlist, which is how R stores both a workspace and an object's attributes."""
    found = {}
    while pairs is not None and kind_of(pairs) == "LIST":
        symbol = pairs.tag.referenced_object or pairs.tag
        found[_strings([symbol.value])[0] or ""], pairs = pairs.value
    return found


def _strings(chars: Sequence[RObject]) -> list[str | None]:
    """R marks each string with its own encoding, so the strings with one mark are decoded together."""
    texts: dict[bytes, str] = {}
    for mark in {char.info.gp for char in chars}:
        stored = list({char.value for char in chars if char.info.gp == mark} - {None})
        texts |= dict(zip(stored, as_text(b"\0".join(stored), "\0").split("\0"), strict=False))
    return [texts.get(char.value) for char in chars]


def attribute(value: RObject, name: str) -> list[str | None]:
    found = tagged(value.attributes).get(name)
    return _strings(found.value) if found is not None and kind_of(found) == "STR" else []


def is_frame(value: RObject) -> bool:
    return kind_of(value) == "VEC" and "data.frame" in attribute(value, "class")


def elements(value: RObject) -> list[tuple[str, RObject]]:
    """A list's elements, each under its name or else its position."""
    values = value.value or []
    names = attribute(value, "names") or [None] * len(values)
    return [(name or str(at), e) for at, (name, e) in enumerate(zip(names, values, strict=True), start=1)]


def columns_of(frame: RObject) -> list[pl.Series]:
    return [as_column(vector).alias(name) for name, vector in elements(frame)]


def as_column(vector: RObject) -> pl.Series:
    kind, classes = kind_of(vector), attribute(vector, "class")
    if kind == "STR":
        return pl.Series(_strings(vector.value), dtype=pl.String)
    if "POSIXlt" in classes:  # a list of the parts of local times
        day, month, year = (pl.lit(as_column(part)) for part in vector.value[3:6])
        return pl.select(pl.date(year + 1900, month + 1, day)).to_series()
    if kind == "VEC":
        return pl.Series([";".join(map(str, as_column(e).to_list())) for e in vector.value], dtype=pl.String)
    if kind not in ("REAL", "INT", "LGL"):
        return pl.Series(dtype=pl.String)
    numbers, is_missing = np.ma.getdata(vector.value), np.ma.getmaskarray(vector.value)
    if "integer64" in classes:
        numbers = numbers.view(np.int64)
        is_missing = numbers == _INTEGER64_NA
    cells = pl.Series(numbers).set(pl.Series(is_missing), None)
    if "factor" in classes:
        return pl.Series(attribute(vector, "levels"), dtype=pl.String).gather(cells - 1)
    if "Date" in classes:
        return as_timestamps(cells.cast(pl.Float64).floor() * DAY_SECONDS).cast(pl.Date)
    if "POSIXct" in classes:
        zone = next(iter(attribute(vector, "tzone")), None) or ""
        return (
            as_timestamps(cells)
            .dt.replace_time_zone("UTC")
            .dt.convert_time_zone(zone if zone in known_zones() else NO_ZONE)
        )
    return cells


def check_objects(content: bytes, label: str) -> None:
    """Refuse R data with too many objects, since rdata parses each slowly and with no limit.

    They are counted by stepping over their headers, as "Serialization Formats" in R Internals lays them out.
    In R's rarer formats, and after a compiled function, every four bytes count as an object.
    """
    place = objects = 0
    if len(content) > _SMALLEST * limits.R_OBJECTS.most and (start := _XDR.match(content)):
        version, _, _, encoding = struct.unpack_from(">4i", content, start.end())
        place = start.end() + 12 + (4 + max(encoding, 0) if version == 3 else 0)
        while place + _HEADER.size <= len(content) and objects <= limits.R_OBJECTS.most:
            flags, length = _HEADER.unpack_from(content, place)
            kind, objects = flags & 0xFF, objects + 1
            if kind == _BYTE_CODE or (kind in _LISTS and length > limits.R_OBJECTS.most):
                break
            if kind in _WIDTHS or kind in _LISTS:
                place += _HEADER.size + _WIDTHS.get(kind, 0) * max(length, 0)
            else:
                place += _SMALLEST + _EXTRA.get(kind, 0)
    rest = max(len(content) - place, 0) // _SMALLEST
    limits.R_OBJECTS.check(objects + rest, label, "; save the tables alone, as CSV or Parquet")
