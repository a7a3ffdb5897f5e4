"""Weights on alpha, from the same outcome under other exposures (after Genovese, Roeder and Wasserman, 2006).

A pair's support is the probability that all its siblings have an effect, given their scores less what its own
predicts of them through shared bias. Weights rise with support, and average one over the pairs that show no
effect themselves. So real signals move alpha between the other pairs, and add none.
"""

import numpy as np
import polars as pl
from scipy.special import expit, ndtr

from surveillance_platform.inference.compiled import Floats, Integers

LEAST_SHARE = 0.55  # of a fully supported pair's weight, for a pair with no support
_EFFECT, _PRIOR_LOG_ODDS = 2.0, -2.0  # the mean score of a sibling that has the effect, and its odds
_MOST_LENT = 2.5  # so that one real signal among many exposures is not taken for a shared one
_SHOWS_EFFECT = 1.0  # a pair's own score
_MOST_CORRELATION = 0.7
_PAIR = ["exposure_id", "outcome_id"]


def with_weights(scores: pl.DataFrame) -> pl.DataFrame:
    """Rows of `calibrated_scores` with their `weight`. A pair that is not tested lends its last score."""
    periods, pairs, outcomes = (
        scores.select(pl.struct(key).rank("dense") - 1).to_series().to_numpy().astype(np.int64)
        for key in (["period_id"], _PAIR, ["outcome_id"])
    )
    own, correlations = scores["score"].to_numpy(), scores["sibling_correlation"].to_numpy()
    latest, outcome_of = (
        np.full(pairs.max(initial=-1) + 1, np.nan),
        np.zeros(pairs.max(initial=-1) + 1, np.int64),
    )
    outcome_of[pairs] = outcomes
    weights, is_tested = np.full(len(scores), np.nan), ~np.isnan(own)
    for period in np.unique(periods[is_tested]):
        rows = np.flatnonzero((periods == period) & is_tested)
        latest[pairs[rows]] = own[rows]
        known = np.flatnonzero(~np.isnan(latest))
        found = _weights(
            latest[known], outcome_of[known], float(np.clip(correlations[rows[0]], 0.0, _MOST_CORRELATION))
        )
        weights[rows] = found[np.searchsorted(known, pairs[rows])]
    return scores.with_columns(weight=pl.Series(weights, nan_to_null=True))


def _weights(scores: Floats, outcomes: Integers, correlation: float) -> Floats:
    siblings, lent = np.bincount(outcomes)[outcomes] - 1, scores.clip(-_MOST_LENT, _MOST_LENT)
    surprise = np.bincount(outcomes, lent)[outcomes] - lent - siblings * correlation * lent
    log_ratio = (
        _EFFECT * (surprise - siblings * _EFFECT / 2) / ((1 - correlation) * (1 + siblings * correlation))
    )
    raw = LEAST_SHARE + (1 - LEAST_SHARE) * expit(_PRIOR_LOG_ODDS + log_ratio)
    # Each pair counts itself among the null ones, so its own score cannot choose what it is compared with.
    is_null = ndtr(_SHOWS_EFFECT - scores)
    return raw * (is_null.sum() - is_null + 1) / (raw @ is_null + raw * (1 - is_null))
