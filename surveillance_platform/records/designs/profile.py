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
    rows = [
        (
            *each[:4],
            *(round(size, _DECIMALS) for size in each[4:7]),
            each.point.tolist(),
            *map(_rounded, curves),
        )
        for each in profiles
        for curves in [(each.value - each.value.max(), each.gradient)]
    ]
    types = [*[pl.Int32()] * 3, *[pl.Float64()] * 4, *[pl.List(pl.Float64)] * 3]
    return pl.DataFrame(rows, dict(zip(Profile._fields, types, strict=True)), orient="row")


def _rounded(values: np.ndarray) -> list[float]:
    return (values.round(_DECIMALS) + 0.0).tolist()  # which turns -0 into 0
