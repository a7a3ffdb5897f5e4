"""Whether posteriors are calibrated, over studies whose truths were drawn from the prior.

A truth's level is the posterior probability below it. Levels are uniform if the posterior is right, but also
if it is merely the prior. Only the right one makes them uniform whatever the data say, so they must be
unrelated to the data too.
"""

import numpy as np
import polars as pl

MOST_CORRELATION = 0.1


def crude_log_ratios(study, outcomes):
    """As exposure by outcome, over all databases. A pair with no data has 0."""
    exposures = pl.col("exposure_ids").str.split(";") if "exposure_ids" in study.counts else "exposure_id"
    rows = study.counts.select("outcome_id", "observed", "expected", exposure=exposures)
    rows = rows.explode("exposure") if "exposure_ids" in study.counts else rows
    sums = rows.filter(pl.col("outcome_id").is_in(outcomes)).group_by("exposure", "outcome_id").sum()
    ratios = np.zeros((len(study.theta), len(outcomes)))
    for exposure, outcome, observed, expected in sums.rows():
        ratios[int(exposure[1:]), outcomes.index(outcome)] = np.log((observed + 0.5) / (expected + 0.5))
    return ratios


def theta_levels(study, draws):
    """Each pair's level, and what its own data says. The last axes of `draws` are exposure and outcome."""
    levels = (draws < study.theta).reshape(-1, study.theta.size).mean(axis=0)
    return levels, crude_log_ratios(study, study.outcomes).ravel()


def assert_calibrated(found):
    """`found` has, for each study, its levels and a statistic of its data for each."""
    levels, data = (np.ravel(each) for each in zip(*found, strict=True))
    assert 0.93 <= (np.abs(levels - 0.5) < 0.475).mean() <= 0.97
    assert 0.45 <= (np.abs(levels - 0.5) < 0.25).mean() <= 0.55
    ranks = pl.Series(data).rank().to_numpy()
    assert abs(np.corrcoef(levels, ranks)[0, 1]) < MOST_CORRELATION, "the posterior does not follow the data"
