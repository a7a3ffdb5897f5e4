"""Weights on alpha, from the same outcome under other exposures (after Genovese, Roeder and Wasserman, 2006).

A pair's support is the probability that all its siblings have an effect, given their scores less what its own
predicts of them through shared bias. Most of that is withheld where their effect would be plain in the pair's
own data: a real one then needs no help, and only a null one would gain. Weights rise with support, and
average one over the pairs that show no effect. So real signals move alpha among the rest, and add none.
"""

import numpy as np
import polars as pl
from scipy.special import expit, ndtr

from surveillance_platform.inference.compiled import Floats, Integers

LEAST_SHARE = 0.55  # of a fully supported pair's weight, for a pair with no support
_EFFECT, _PRIOR_LOG_ODDS = 2.0, -2.0  # the mean score of a sibling that has the effect, and its odds
_MOST_LENT = 2.5  # so that one real signal among many exposures is not taken for a shared one
_PLAIN, _PLAIN_WIDTH, _WITHHELD = 2.8, 0.5, 0.75  # the score of a plain effect, and the support that it loses
_SHOWS_EFFECT = 1.0  # a pair's own score
_MOST_CORRELATION = 0.7
_PAIR = ["exposure_id", "outcome_id"]


def with_weights(scores: pl.DataFrame) -> pl.DataFrame:
    """Rows of `calibrated_scores` with their `weight`. A pair that is not tested lends its last score."""
    periods, pairs, outcomes = (
        scores.select(pl.struct(key).rank("dense") - 1).to_series().to_numpy().astype(np.int64)
        for key in (["period_id"], _PAIR, ["outcome_id"])
    )
    sd = (pl.col("bias_sd") ** 2 + 1 / (pl.col("information") + 0.5)).sqrt()
    own, correlations = scores.select("score", sd).to_numpy(), scores["sibling_correlation"].to_numpy()
    n_pairs = pairs.max(initial=-1) + 1
    latest, outcome_of = np.full((n_pairs, 2), np.nan), np.zeros(n_pairs, np.int64)
    outcome_of[pairs] = outcomes
    weights, is_tested = np.full(len(scores), np.nan), ~np.isnan(own[:, 0])
    for period in np.unique(periods[is_tested]):
        rows = np.flatnonzero((periods == period) & is_tested)
        latest[pairs[rows]] = own[rows]
        known = np.flatnonzero(~np.isnan(latest[:, 0]))
        correlation = float(np.clip(correlations[rows[0]], 0.0, _MOST_CORRELATION))
        support = _support(latest[known, 0], latest[known, 1], outcome_of[known], correlation)
        weights[rows] = _weights(support, latest[known, 0])[np.searchsorted(known, pairs[rows])]
    return scores.with_columns(weight=pl.Series(weights, nan_to_null=True))


def _support(scores: Floats, sds: Floats, outcomes: Integers, correlation: float) -> Floats:
    """From 0 to 1. `sds` are those of each pair's log rate ratio when it has no effect."""

    def over_siblings(values: Floats) -> Floats:
        return np.bincount(outcomes, values)[outcomes] - values

    siblings, lent = over_siblings(np.ones(len(scores))), scores.clip(-_MOST_LENT, _MOST_LENT)
    surprise = over_siblings(lent) - siblings * correlation * lent
    variance = (1 - correlation) * (1 + siblings * correlation)
    probability = expit(_PRIOR_LOG_ODDS + _EFFECT * (surprise - siblings * _EFFECT / 2) / variance)
    their_effect = over_siblings(scores / sds) / np.maximum(over_siblings(sds**-2), 1e-9)
    return probability * (1 - _WITHHELD * ndtr((their_effect / sds - _PLAIN) / _PLAIN_WIDTH))


def _weights(support: Floats, scores: Floats) -> Floats:
    """Each pair counts itself among the null ones, so its own score cannot choose its comparison."""
    raw, is_null = LEAST_SHARE + (1 - LEAST_SHARE) * support, ndtr(_SHOWS_EFFECT - scores)
    return raw * (is_null.sum() - is_null + 1) / (raw @ is_null + raw * (1 - is_null))
