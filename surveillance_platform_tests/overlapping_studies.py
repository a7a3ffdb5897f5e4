"""Counts of one vaccine under several analyses, each of which adds up some of the same twelve cells."""

import itertools

import numpy as np
import polars as pl

from surveillance_platform.analysis.monitored import monitored_sets
from surveillance_platform.inputs import StudyData
from surveillance_platform.study import parse_settings
from surveillance_platform.tables.inputs import COMPARISONS, LIKELIHOODS
from surveillance_platform_tests.sequential_studies import quick_tests

# Days 1 to 7 or 8 to 28; dose 1 or 2; and young men, other men or women.
CELLS = np.array(list(itertools.product(range(2), range(2), range(3))))
SHARES = np.prod(list(itertools.product([0.25, 0.75], [0.55, 0.45], [0.12, 0.38, 0.5])), axis=1)
# Both windows or the first; both doses or the second; and everyone, men or young men.
NESTED = np.array(
    [
        (CELLS[:, 0] <= window) & (CELLS[:, 1] >= dose) & (CELLS[:, 2] <= people)
        for window, dose, people in itertools.product((1, 0), (0, 1), (2, 1, 0))
    ]
)
DISJOINT = np.eye(12, dtype=bool)


def null_study(
    seed, analyses=NESTED, looks=26, outcomes=100, controls=40, events=(30, 30), bias=(0.25, 0.1), df=None
):
    """The data and settings of a study with no effect.

    `events` are the mean expected of an outcome and of a control. `bias` has the SD of an outcome's bias,
    which is Student's t with `df`, and that of each cell's own.
    """
    random, size = np.random.default_rng(seed), outcomes + controls
    totals = np.repeat(events, [outcomes, controls]) * random.lognormal(-0.5, 1.0, size)
    steps = totals[:, None] * SHARES / looks
    shared = random.standard_t(df, (size, 1)) if df else random.normal(size=(size, 1))
    means = steps * np.exp(0.2 + bias[0] * shared + bias[1] * random.normal(size=steps.shape))
    observed = random.poisson(means, (looks, *means.shape)).cumsum(axis=0) @ analyses.T
    look, outcome, analysis = np.indices(observed.shape).reshape(3, -1)
    ids = pl.Series([f"v analysis {number}" for number in range(len(analyses))])
    names = [f"o{number}" for number in range(outcomes)] + [f"c{number}" for number in range(controls)]
    rows = {
        "period_id": look + 1,
        "exposure_id": ids.gather(analysis),
        "outcome_id": pl.Series(names).gather(outcome),
        "shape": "counts",
        "observed": observed.ravel(),
        "expected": (look + 1) * (steps @ analyses.T)[outcome, analysis],
    }
    wider = [ids[n // 6 * 6] if n % 6 and analyses is NESTED else None for n in range(len(ids))]
    comparisons = pl.DataFrame({"exposure_id": ids, "pair_exposure_id": "v", "wider_exposure_id": wider})
    data = StudyData(LIKELIHOODS.complete(pl.DataFrame(rows)), comparisons=COMPARISONS.complete(comparisons))
    monitor = {"outcomes": names[:outcomes], "negative_controls": "rest"}
    return data, parse_settings({"monitor": monitor, "signal": {"looks": looks}})


def pair_verdicts(data, settings):
    """For each pair: whether any analysis ever signals, and whether one would with the whole of alpha."""
    periods = (
        (data.likelihoods.filter(period_id=period), rows)
        for (period,), rows in monitored_sets(data, settings).group_by("period_id")
    )
    tests = quick_tests(periods, settings)
    return tests.group_by("pair_exposure_id", "outcome_id").agg(
        pl.col("effective_analyses").mean(),
        signals=pl.col("p_value").min() <= settings.signal.alpha,
        unshared=pl.col("own_alpha").min() <= settings.signal.alpha,
    )
