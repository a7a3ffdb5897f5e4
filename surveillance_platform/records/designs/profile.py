"""What every design gives for one pair at one look."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

_DECIMALS = 7


class Profile(NamedTuple):
    """`look`, `exposure` and `outcome` are numbers within the workspace.

    `comparator_expected` is as `expected`, but owes nothing to the events in the risk window.
    """

    look: int
    exposure: int
    outcome: int
    observed: float
    expected: float
    comparator_observed: float
    comparator_expected: float
    point: np.ndarray
    value: np.ndarray
    gradient: np.ndarray


_TYPES = dict(
    zip(Profile._fields, [*[pl.Int32()] * 3, *[pl.Float64()] * 4, *[pl.List(pl.Float64)] * 3], strict=True)
)


def interpolated(
    points: np.ndarray, values: np.ndarray, slopes: np.ndarray, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A profile's values and slopes between its points, on the cubics that match both."""
    left = (points.searchsorted(at, side="right") - 1).clip(0, len(points) - 2)
    width = points[left + 1] - points[left]
    chord, part, start = (values[left + 1] - values[left]) / width, (at - points[left]) / width, slopes[left]
    square, cube = 3 * chord - 2 * start - slopes[left + 1], start + slopes[left + 1] - 2 * chord
    rise = part * (start + part * (square + part * cube))
    return values[left] + width * rise, start + part * (2 * square + 3 * part * cube)


def profile_frame(profiles: Iterable[Profile]) -> pl.DataFrame:
    """With each profile's highest value at 0."""
    rows = [each._replace(value=each.value - each.value.max()) for each in profiles]
    columns = dict(zip(Profile._fields, zip(*rows, strict=True), strict=False))
    frame = pl.DataFrame([pl.Series(name, [*columns.get(name, ())], kind) for name, kind in _TYPES.items()])
    return frame.with_columns(
        pl.col(pl.Float64).round(_DECIMALS),
        pl.col("value", "gradient").list.eval(pl.element().round(_DECIMALS) + 0.0),  # which turns -0 into 0
    )
