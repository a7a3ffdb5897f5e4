"""R's `.RData`, `.rda` and `.rds`: data frames, lists of them, and EvidenceSynthesis's lists and grids.

A grid is a set of log likelihoods whose names are their points, with a row for each database. Nothing in a
file is evaluated.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import PurePosixPath
from typing import Any

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import CURVES, letters, meaning_of
from surveillance_platform.inputs.containers.frames import check_text, typed_table
from surveillance_platform.inputs.containers.r_objects import (
    RObject,
    as_column,
    attribute,
    check_objects,
    columns_of,
    elements,
    is_frame,
    kind_of,
    tagged,
)
from surveillance_platform.inputs.containers.raw import RawTable, no_table, unreadable_as
from surveillance_platform.inputs.periods import NUMBER, UnreadPeriod, read_periods

# `data.frame` and `read.csv` turn the name -2.3 into X.2.3.
_POINT = re.compile(r"(?:(?P<minus>-|X\.)|X?)(?P<size>\d+(?:\.\d+)?)(?:e(?P<power>[-+.]\d+))?")


def grid_profiles(grid: RObject) -> dict[str, dict[str, str]] | None:
    """Each row's packed `point` and `value`, by its name, if this frame, matrix or vector is a grid."""
    attributes = tagged(grid.attributes)
    if is_frame(grid):
        names, rows = attribute(grid, "names"), attributes.get("row.names")
    elif kind_of(grid) == "REAL" and "dimnames" in attributes:
        sides = attributes["dimnames"].value
        names, rows = as_column(sides[-1]).to_list(), sides[0]
    else:
        names, rows = attribute(grid, "names") if kind_of(grid) == "REAL" else [], None
    if (points := _points(names)) is None:
        return None
    if is_frame(grid):
        values = pl.DataFrame(
            [as_column(column).alias(str(at)) for at, (_, column) in enumerate(elements(grid))]
        )
    else:
        values = pl.DataFrame(grid.value.reshape(len(points), -1).T, orient="row")
    databases = [] if rows is None else as_column(rows).to_list()
    if len(databases) != values.height or None in databases or len({*databases}) < len(databases):
        databases = list(range(1, values.height + 1))  # R stores the names 1 to n as NA and -n
    point = ";".join(map(str, points))
    return {
        str(database): {"point": point, "value": ";".join(map(str, row))}
        for database, row in zip(databases, values.iter_rows(), strict=True)
    }


def _points(names: list[str | None]) -> list[float] | None:
    """Log rate ratios rise, and are not all whole numbers from 0 up, as periods and ids are."""
    if len(names) < 3 or not all(found := [_POINT.fullmatch(name or "") for name in names]):
        return None
    points = [
        float(f"{'-' * bool(each['minus'])}{each['size']}e{(each['power'] or '0').replace('.', '-')}")
        for each in filter(None, found)
    ]
    is_rising = all(a < b for a, b in pairwise(points))
    is_grid = points[0] < 0 or (points[-1] < 20 and not all(point.is_integer() for point in points))
    return points if is_rising and is_grid else None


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
        objects = tagged(root) if is_workspace else {"": root}
        return [
            table
            for name, value in objects.items()
            for table in _tables(value, f"{label}[{name}]" if len(objects) > 1 else label, name)
        ]


def _bounded(expand: Callable[[RObject], Any], label: str, state: RObject) -> Any:
    """Check a compact sequence before it is expanded: R stores `1:n` in a few bytes for any n."""
    limits.LOADED_SIZE.check(int(state.value[0]) * 40, label)
    return expand(state)


def _tables(value: RObject, label: str, own_name: str) -> Iterator[RawTable]:
    if (grids := _grid_list(value, label, own_name)) is not None:
        yield replace(typed_table(grids.get_columns(), label), is_r_list=True)
    elif is_frame(value):
        check_text(columns := columns_of(value), label)  # a factor stores each text once
        yield typed_table(columns, label)
    elif kind_of(value) != "VEC" or not value.value:
        yield no_table(label)
    elif (profiles := _profile_lists(value, label, own_name)) is not None:
        yield replace(typed_table(profiles.get_columns(), label), is_r_list=True)
    else:
        for name, element in elements(value):
            yield from _tables(element, f"{label}[{name}]", name)


def _grid_list(value: RObject, label: str, own_name: str) -> pl.DataFrame | None:
    """One outcome's grid, or a list of them by outcome, as packed rows; None for anything else."""
    is_list = kind_of(value) == "VEC" and not is_frame(value)
    outcomes = elements(value) if is_list else [(own_name or PurePosixPath(label).stem, value)]
    rows, sizes = [], set()
    for outcome, grid in outcomes:
        if (profiles := grid_profiles(grid)) is None and kind_of(grid) != "NILVALUE":
            return None
        if profiles and list(profiles) == [str(at + 1) for at in range(len(profiles))]:
            sizes.add(len(profiles))
        for database, packed in (profiles or {}).items():
            rows.append({"outcome_id": outcome, "exposure_id": "list", "database_id": database, **packed})
    if not rows:
        return None
    if len(sizes) > 1:
        raise InputError(
            f"{label}: its grids differ in their number of rows, so a row's place does not show its "
            "database; give the databases as row names"
        )
    if len(dict(outcomes)) < len(outcomes):
        raise InputError(f"{label}: two elements of one list have the same name")
    return pl.DataFrame(rows)


def _profile_lists(periods: RObject, label: str, own_name: str) -> pl.DataFrame | None:
    """EvidenceSynthesis's lists of lists of profiles as packed rows; None for other lists."""
    rows = []
    for period, outcomes in elements(periods):
        if is_frame(outcomes) or kind_of(outcomes) not in ("VEC", "NILVALUE"):
            return None
        for outcome, profile in elements(outcomes):
            columns = columns_of(profile) if is_frame(profile) else []
            curves = {meaning_of(column.name, usual=False): column for column in columns}
            packed = {n: ";".join(map(str, curves[n].to_list())) for n in CURVES if n in curves}
            if len(grid := grid_profiles(profile) or {}) == 1:
                [packed] = grid.values()
            if kind_of(profile) != "NILVALUE" and ({*CURVES[:2]} - packed.keys() or "outcome_id" in curves):
                return None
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
    # An outcome's id may look like one of Excel's day numbers.
    numbers = [
        int(name) if name.isdecimal() else periods[name].id
        for name in outer
        if periods[name].kind == NUMBER or (name.isdecimal() and len(name) == 5)
    ]
    is_in_order = (
        all(0 < b - a < 100 for a, b in pairwise(numbers)) and not 60 < min(numbers, default=0) < 1990
    )
    return not is_in_order and not any(name.isdecimal() for name in inner)
