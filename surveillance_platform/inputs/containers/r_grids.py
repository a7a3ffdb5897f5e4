"""EvidenceSynthesis's grids: log likelihoods whose names are their points, with a row for each database."""

import re
from itertools import pairwise

import polars as pl

from surveillance_platform.inputs.containers.r_objects import (
    RObject,
    as_column,
    attribute,
    elements,
    is_frame,
    kind_of,
    tagged,
)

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
