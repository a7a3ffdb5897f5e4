"""What every design gives for one pair at one look."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.inputs.rows.values import as_lists

_DECIMALS = 7


class Profile(NamedTuple):
    """One pair's profile and counts at one look. `look`, `exposure` and `outcome` are indices.

    `comparator_expected` is like `expected`, but does not depend on the events in the risk window.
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
    """A profile's values and slopes at other points, by cubic Hermite interpolation."""
    left = (points.searchsorted(at, side="right") - 1).clip(0, len(points) - 2)
    width = points[left + 1] - points[left]
    chord, part, start = (values[left + 1] - values[left]) / width, (at - points[left]) / width, slopes[left]
    square, cube = 3 * chord - 2 * start - slopes[left + 1], start + slopes[left + 1] - 2 * chord
    rise = part * (start + part * (square + part * cube))
    return values[left] + width * rise, start + part * (2 * square + 3 * part * cube)


def profile_frame(profiles: Iterable[Profile]) -> pl.DataFrame:
    """Profiles as rows, each shifted so that its highest value is 0."""
    rows = [each._replace(value=each.value - each.value.max()) for each in profiles]
    types = dict(zip(Profile._fields[:7], [*[pl.Int32()] * 3, *[pl.Float64()] * 4], strict=True))
    frame = pl.DataFrame([each[:7] for each in rows], types, orient="row")
    lengths = pl.Series([len(each.point) for each in rows], dtype=pl.Int64)
    curves = {
        name: np.concatenate([[], *(getattr(each, name) for each in rows)]).round(_DECIMALS) + 0.0  # not -0
        for name in Profile._fields[7:]
    }
    return frame.with_columns(
        pl.col(pl.Float64).round(_DECIMALS),
        **{name: as_lists(pl.Series(name, values), lengths) for name, values in curves.items()},
    )
