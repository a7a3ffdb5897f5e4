"""How alpha is divided among the pairs.

The weights are after Genovese, Roeder and Wasserman (2006). A pair's n siblings are the same outcome under
other exposures, in the same analysis. With z its score, S the sum of theirs (each clipped to +-2.5), and r
the correlation of their bias:

    p       = expit(-2 + 2 * (S - n r z - n) / ((1 - r) (1 + n r)))
    support = p * (1 - 0.75 * Phi((e - 2.8) / 0.5))
    weight  is proportional to 0.55 + 0.45 * support

p is the probability that all the siblings have an effect, and e is the score that their mean effect would
give this pair. Support is reduced where e is large, because a real effect then needs no help, and only a null
pair would gain. Weights average 1 over the pairs that show no effect, so real signals add no alpha.
"""

import numpy as np
from scipy.special import expit, ndtr

from surveillance_platform.analysis.sequential.batch import Batch
from surveillance_platform.inference.arrays import Floats, Integers

LEAST_SHARE = 0.55  # of a fully supported pair's weight, for a pair with no support
_EFFECT, _PRIOR_LOG_ODDS = 2.0, -2.0  # the mean score of a sibling that has the effect, and its odds
_MOST_LENT = 2.5  # so that one real signal among many exposures is not taken for a shared one
_PLAIN, _PLAIN_WIDTH, _WITHHELD = 2.8, 0.5, 0.75  # the score of a plain effect, and the support that it loses
_SHOWS_EFFECT = 1.0  # a pair's own score
_MOST_CORRELATION = 0.7


def weights_of(batch: Batch) -> Floats:
    """The weight of each row of `calibrated_scores`. An untested sibling counts with its last score."""
    scores, correlations = batch["score"], batch["sibling_correlation"]
    sds = np.sqrt(batch["bias_sd"] ** 2 + 1 / (batch["information"] + 0.5))
    lent, lent_sds = batch.state("lent_score"), batch.state("lent_sd")
    weights = np.full(len(scores), np.nan)
    for rows, pairs in batch.periods(~np.isnan(scores)):
        lent[pairs], lent_sds[pairs] = scores[rows], sds[rows]
        known = np.flatnonzero(~np.isnan(lent))
        correlation = float(np.clip(correlations[rows[0]], 0.0, _MOST_CORRELATION))
        support = _support(lent[known], lent_sds[known], batch.siblings_of[known], correlation)
        weights[rows] = _weights(support, lent[known])[np.searchsorted(known, pairs)]
    return weights


def _support(scores: Floats, sds: Floats, outcomes: Integers, correlation: float) -> Floats:
    """Each pair's support, from 0 to 1. `sds` are the SDs of the log rate ratios under no effect."""

    def over_siblings(values: Floats) -> Floats:
        return np.bincount(outcomes, values)[outcomes] - values

    siblings, lent = over_siblings(np.ones(len(scores))), scores.clip(-_MOST_LENT, _MOST_LENT)
    surprise = over_siblings(lent) - siblings * correlation * lent
    variance = (1 - correlation) * (1 + siblings * correlation)
    probability = expit(_PRIOR_LOG_ODDS + _EFFECT * (surprise - siblings * _EFFECT / 2) / variance)
    their_effect = over_siblings(scores / sds) / np.maximum(over_siblings(sds**-2), 1e-9)
    return probability * (1 - _WITHHELD * ndtr((their_effect / sds - _PLAIN) / _PLAIN_WIDTH))


def _weights(support: Floats, scores: Floats) -> Floats:
    """Scale the weights to average 1 over the null pairs. In its own mean, a pair always counts as null."""
    raw, is_null = LEAST_SHARE + (1 - LEAST_SHARE) * support, ndtr(_SHOWS_EFFECT - scores)
    return raw * (is_null.sum() - is_null + 1) / (raw @ is_null + raw * (1 - is_null))
