"""The likelihood of sets whose events each fall in a risk window or in its comparison.

At a log rate ratio x, a set with n of its N events in the risk window, and a ratio q of sizes, gives
n (x + log q) - N log(1 + q e^x).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.inputs.shapes.conditional import GRID
from surveillance_platform.records.designs.profile import Profile

_MOST_STEPS = 50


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
