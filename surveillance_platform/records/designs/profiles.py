"""The profile likelihood that every design gives, and its form for the designs that compare within sets.

Each event of a set falls in the risk window or in its comparison. At a log rate ratio x, a set with n of its
N events in the risk window, and a ratio q of sizes, gives n (x + log q) - N log(1 + q e^x).
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.inputs.rows.values import as_lists
from surveillance_platform.inputs.shapes.conditional import GRID

_DECIMALS = 7
_MOST_STEPS = 50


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


class Sets(NamedTuple):
    """One pair's sets, as the columns of `sets.sql`."""

    ratio: np.ndarray
    risk_events: np.ndarray
    control_events: np.ndarray
    comparator_expected: np.ndarray


def set_profiles(look: int, sets: pl.DataFrame, by_background: bool) -> Iterator[Profile]:
    """The profile of each pair in the rows of `sets.sql`."""
    pairs = sets["exposure", "outcome"].to_struct().rle().struct.unnest()
    columns = [sets[name].to_numpy() for name in Sets._fields]
    for (size, pair), stop in zip(pairs.iter_rows(), pairs["len"].cum_sum(), strict=True):
        own = Sets(*(column[stop - size : stop] for column in columns))
        yield set_profile(look, pair["exposure"], pair["outcome"], own, by_background)


def set_profile(look: int, exposure: int, outcome: int, sets: Sets, by_background: bool = False) -> Profile:
    """The profile of one pair's sets.

    With `by_background`, `expected` comes from the comparison's events alone, which suits a long history.
    Otherwise the comparison may be thin, and one of its events could stand for hundreds. So `expected` is
    then `observed` over the estimated rate ratio.
    """
    ratio, risk, control, crude = sets
    odds, events, observed = ratio[:, None] * np.exp(GRID), risk + control, risk.sum()
    value = observed * GRID - events @ np.log1p(odds)
    gradient = observed - events @ (odds / (1 + odds))
    expected = control @ ratio
    if observed and control.any() and not by_background:
        expected = observed / np.exp(_peak(ratio, events, observed, np.interp(0, -gradient, GRID)))
    return Profile(
        look, exposure, outcome, observed, expected, control.sum(), crude.sum(), GRID, value, gradient
    )


def _peak(ratio: np.ndarray, events: np.ndarray, observed: float, point: float) -> float:
    """The maximum likelihood estimate, by Newton's method from a nearby point."""
    for _ in range(_MOST_STEPS):
        chances = 1 - 1 / (1 + ratio * np.exp(point))
        step = (observed - events @ chances) / (events @ (chances * (1 - chances)))
        point += min(max(step, -1.0), 1.0)
        if abs(step) < 1e-6:
            break
    return point
