"""The objects in the tree that `rdata` parses, and R's vectors as columns.

Its own conversion would read `integer64` ids as tiny floats, and merge list elements that share a name.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from surveillance_platform.inputs.containers.days import moments
from surveillance_platform.inputs.containers.raw import as_text
from surveillance_platform.inputs.containers.zones import DAY_SECONDS, NO_ZONE, known_zones

RObject = Any
_INTEGER64_NA = np.iinfo(np.int64).min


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
        return moments(cells.cast(pl.Float64).floor() * DAY_SECONDS).cast(pl.Date)
    if "POSIXct" in classes:
        zone = next(iter(attribute(vector, "tzone")), None) or ""
        return (
            moments(cells)
            .dt.replace_time_zone("UTC")
            .dt.convert_time_zone(zone if zone in known_zones() else NO_ZONE)
        )
    return cells
