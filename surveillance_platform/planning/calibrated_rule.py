"""The calibrated test's boundaries, as counts of events.

Given its controls and its comparator's events, a pair's score rises with its own count. So the test's own
score and boundary give the least count that signals, for each group of controls at each look.
"""

import math
from functools import lru_cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveillance_platform.analysis.sequential.curves import information, upper_tails
from surveillance_platform.analysis.sequential.verdicts import sequential_tests
from surveillance_platform.inference.arrays import Floats
from surveillance_platform.planning.controls import GROUPS, Learned, count_curves, learned
from surveillance_platform.planning.design import Design, Rule
from surveillance_platform.tables.sequential import CALIBRATED_SCORES

_COMPARATOR_SCORES = np.linspace(-4, 4, 9)  # a comparator's count is tried at these, on the scale of its root
_TRIAL_STEP, _HIGHEST_TRIAL = 0.15, 300


@lru_cache(maxsize=64)
def calibrated_rule(design: Design, growth: float) -> Rule:
    """Against a comparator, the boundaries depend on the total of events: `growth` times that expected."""
    ratio, lessons = design.comparator_ratio, [learned(design, expected) for expected in design.expected]
    boundaries, tables = _boundaries(design, lessons, growth), []
    for expected, lesson, boundary in zip(design.expected, lessons, boundaries, strict=True):
        bases = np.array([expected]) if ratio is None else _comparator_counts(expected * ratio)
        tables.append((bases, np.array([_crossings(design, base, lesson, boundary) for base in bases])))

    def signals(look: int, observed: Floats, others: Floats) -> NDArray[np.bool_]:
        (bases, crossings), groups = tables[look], lessons[look].groups[: len(observed)]
        below, share = np.divmod(np.interp(others, bases, np.arange(len(bases))), 1)
        low, high = (crossings[np.minimum(below.astype(int) + up, len(bases) - 1), groups] for up in (0, 1))
        return observed >= np.maximum(low + share * (high - low), design.signal.min_events)

    return Rule(signals, np.median(boundaries, axis=1))


def _boundaries(design: Design, lessons: list[Learned], growth: float) -> Floats:
    """The score that signals, as (look, group). Each group passes for an outcome of one exposure."""
    ratio, rows = design.comparator_ratio, []
    for expected, lesson in zip(design.expected, lessons, strict=True):
        counts = np.full(GROUPS, expected * growth)
        curves = count_curves(counts, counts * (ratio or 1), ratio, math.log(design.signal.min_rate_ratio))
        centres, sds = np.array([(null.centre, null.sd) for null in lesson.nulls]).T
        rows.append(np.column_stack([information(curves, centres), sds]))
    scores = pl.DataFrame(np.concatenate(rows), ["information", "bias_sd"], orient="row").with_columns(
        period_id=pl.int_range(pl.len()) // GROUPS,
        exposure_id=pl.lit(""),
        outcome_id=(pl.int_range(pl.len()) % GROUPS).cast(pl.String).str.zfill(3),
        status=pl.lit("ok"),
        score=0.0,
    )
    tests = sequential_tests(CALIBRATED_SCORES.complete(scores), design.signal)
    return tests["boundary"].to_numpy().reshape(-1, GROUPS)


def _comparator_counts(mean: float) -> Floats:
    return np.unique(np.round((math.sqrt(mean + 0.25) + _COMPARATOR_SCORES / 2).clip(0) ** 2))


def _crossings(design: Design, base: float, lesson: Learned, boundary: Floats) -> Floats:
    """For each group, the count at which the score reaches its boundary, between whole trial counts."""
    ratio, least = design.comparator_ratio, design.signal.min_rate_ratio
    middle = least * (base if ratio is None else (base + 0.5) / ratio)
    unit = math.sqrt(middle) + 1
    lowest, highest = np.arcsinh(np.array([-2 * middle, _HIGHEST_TRIAL * (middle + 1)]) / unit)
    trials = np.unique(np.round(middle + unit * np.sinh(np.arange(lowest, highest, _TRIAL_STEP))).clip(0))
    tails = upper_tails(count_curves(trials, np.full(len(trials), base), ratio, math.log(least)))
    scores = (np.maximum.accumulate(null.scores(tails)) for null in lesson.nulls)
    return np.array([np.interp(z, own, trials, right=1e300) for z, own in zip(boundary, scores, strict=True)])
