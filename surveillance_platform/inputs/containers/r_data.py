"""R's `.RData`, `.rda` and `.rds`. Only data frames and lists of them are looked at; nothing is evaluated.

This walks the tree that `rdata` parses. Its own conversion would read `integer64` ids as tiny floats, and
merge list elements that share a name.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import CURVES, letters, meaning_of
from surveillance_platform.inputs.containers.frames import check_text, frame_table
from surveillance_platform.inputs.containers.r_size import check_objects
from surveillance_platform.inputs.containers.raw import RawTable, no_table, unreadable_as
from surveillance_platform.inputs.periods import NUMBER, UnreadPeriod, read_periods

RObject = Any
_LATIN1_FLAG = 1 << 2
_INTEGER64_NA = np.iinfo(np.int64).min


def r_tables(content: bytes, label: str) -> list[RawTable]:
    check_objects(content, label)
    from rdata import parser  # slow to import, as it loads pandas and xarray

    expanders = {
        name: partial(_bounded, expand, label) if name.startswith(b"compact_") else expand
        for name, expand in parser.DEFAULT_ALTREP_MAP.items()
    }
    is_workspace = content.startswith(b"RD")
    with unreadable_as("R data", label):
        extension = ".rda" if is_workspace else ".rds"
        root = parser.parse_data(content, altrep_constructor_dict=expanders, extension=extension).object
        objects = _tagged(root) if is_workspace else {"": root}
        return [
            table
            for name, value in objects.items()
            for table in _tables(value, f"{label}[{name}]" if len(objects) > 1 else label, name)
        ]


def _bounded(expand: Callable[[RObject], Any], label: str, state: RObject) -> Any:
    """R stores `1:n` in a few bytes, however large n is."""
    limits.LOADED_SIZE.check(int(state.value[0]) * 40, label)
    return expand(state)


def _tables(value: RObject, label: str, own_name: str) -> Iterator[RawTable]:
    if _is_frame(value):
        check_text(columns := _columns(value), label)  # a factor stores each text once
        yield frame_table(columns, label)
    elif _kind(value) != "VEC" or not value.value:
        yield no_table(label)
    elif (profiles := _profile_lists(value, label, own_name)) is not None:
        yield replace(frame_table(profiles.get_columns(), label), is_r_list=True)
    else:
        for name, element in _elements(value):
            yield from _tables(element, f"{label}[{name}]", name)


def _profile_lists(periods: RObject, label: str, own_name: str) -> pl.DataFrame | None:
    """EvidenceSynthesis's lists of lists of profiles as packed rows; None for other lists."""
    rows = []
    for period, outcomes in _elements(periods):
        if _is_frame(outcomes) or _kind(outcomes) not in ("VEC", "NILVALUE"):
            return None
        for outcome, profile in _elements(outcomes):
            columns = _columns(profile) if _is_frame(profile) else []
            curves = {meaning_of(column.name, usual=False): column for column in columns}
            if _kind(profile) != "NILVALUE" and (
                not curves.keys() >= {*CURVES[:2]} or "outcome_id" in curves
            ):
                return None
            packed = {n: ";".join(map(str, curves[n].to_list())) for n in CURVES if n in curves}
            rows.append({"period_id": period, "exposure_id": "list", "outcome_id": outcome, **packed})
    if not any("point" in row for row in rows):
        return None
    if len({(row["period_id"], row["outcome_id"]) for row in rows}) < len(rows):
        raise InputError(f"{label}: two elements of one list have the same name")
    profiles = pl.DataFrame(rows, infer_schema_length=None)
    if _is_by_database(profiles, f"{label.rpartition('/')[2]} {own_name}"):
        return profiles.rename({"period_id": "outcome_id", "outcome_id": "database_id"})
    return profiles


def _is_by_database(profiles: pl.DataFrame, own_name: str) -> bool:
    """Whether the lists are by outcome and then database, and not by period and then outcome.

    Only their names can tell. Periods are dates, or numbers that rise by small steps from a low one.
    """
    outer, inner = (profiles[name].unique(maintain_order=True).to_list() for name in profiles.columns[:3:2])
    if re.search("profilelists|bydatabase", letters(own_name)):
        return True
    try:
        periods = read_periods(outer)
    except UnreadPeriod as error:
        return not error.formats and not any(name.isdecimal() for name in inner)
    numbers = [periods[name].id for name in outer if periods[name].kind == NUMBER]
    is_in_order = (
        all(0 < b - a < 100 for a, b in pairwise(numbers)) and not 60 < min(numbers, default=0) < 1990
    )
    return not is_in_order and not any(name.isdecimal() for name in inner)


def _kind(value: RObject) -> str:
    return str(value.info.type.name)


def _tagged(pairs: RObject | None) -> dict[str, RObject]:
    """A pairlist, which is how R stores both a workspace and an object's attributes."""
    found = {}
    while pairs is not None and _kind(pairs) == "LIST":
        symbol = pairs.tag.referenced_object or pairs.tag
        found[_string(symbol.value) or ""], pairs = pairs.value
    return found


def _string(char: RObject) -> str | None:
    if char.value is None:
        return None
    try:
        return str(char.value.decode("cp1252" if char.info.gp & _LATIN1_FLAG else "utf-8"))
    except UnicodeDecodeError:
        return str(char.value.decode("cp1252", "replace"))


def _attribute(value: RObject, name: str) -> list[str | None]:
    found = _tagged(value.attributes).get(name)
    return [_string(char) for char in found.value] if found is not None and _kind(found) == "STR" else []


def _is_frame(value: RObject) -> bool:
    return _kind(value) == "VEC" and "data.frame" in _attribute(value, "class")


def _elements(value: RObject) -> list[tuple[str, RObject]]:
    """A list's elements, each under its name or else its position."""
    elements = value.value or []
    names = _attribute(value, "names") or [None] * len(elements)
    return [(name or str(at), e) for at, (name, e) in enumerate(zip(names, elements, strict=True), start=1)]


def _columns(frame: RObject) -> list[pl.Series]:
    return [_vector(vector).alias(name) for name, vector in _elements(frame)]


def _vector(vector: RObject) -> pl.Series:
    kind, classes = _kind(vector), _attribute(vector, "class")
    if kind == "STR":
        return pl.Series([_string(char) for char in vector.value], dtype=pl.String)
    if kind == "VEC":
        return pl.Series([";".join(map(str, _vector(e).to_list())) for e in vector.value], dtype=pl.String)
    if kind not in ("REAL", "INT", "LGL"):
        return pl.Series(dtype=pl.String)
    numbers, is_missing = np.ma.getdata(vector.value), np.ma.getmaskarray(vector.value)
    if "integer64" in classes:
        numbers = numbers.view(np.int64)
        is_missing = numbers == _INTEGER64_NA
    cells = pl.Series(numbers).set(pl.Series(is_missing), None)
    if "factor" in classes:
        return pl.Series(_attribute(vector, "levels"), dtype=pl.String).gather(cells - 1)
    if "Date" in classes:
        return cells.cast(pl.Int32, strict=False).cast(pl.Date)
    if "POSIXct" in classes:
        zone = next(iter(_attribute(vector, "tzone")), None) or "UTC"
        return (
            (cells * 1000)
            .cast(pl.Int64, strict=False)
            .cast(pl.Datetime("ms", "UTC"))
            .dt.convert_time_zone(zone)
        )
    return cells
