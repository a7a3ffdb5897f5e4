"""Which exposures share their effects, and what a pair's relatives predict for it.

A pair has an effect with a chance of p = 0.1. Its score is then N(m, 1), and otherwise N(0, 1). Two
exposures' scores for one outcome also have the correlation r that their negative controls show. The effects
of two related exposures have a correlation of k = 0.9, and those of any others are independent. With L_ij the
likelihood of both scores, if the first has i effects and the second j, an outcome multiplies the odds that
they are related by

    1 + k p (1 - p) (L_00 + L_11 - L_10 - L_01) / ((1 - p)^2 L_00 + p (1 - p) (L_10 + L_01) + p^2 L_11)

The product over outcomes updates a prior chance, which is itself learned from all the exposures, to their
`relatedness`, s. If another exposure's score gives it an effect with a chance of p + d, the pair's `support`
is the chance of its own effect:

    odds = p * product(1 + k s d / p) / ((1 - p) * product(1 - k s d / (1 - p)))

One outcome in a hundred is taken to be shared by all exposures, so each product has that part with s = 1.
Exposures that share their bias repeat each other, so a product is raised to 1 / (1 + sum(s r / (1 + r))).

Outcomes are dealt into folds, and each fold is predicted from a relatedness that was learned without it.
Arrays of scores are (fold, place in the fold, exposure), with NaN where there is none.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, expit, logit, ndtri

from surveillance_platform.inference.arrays import Floats, Integers

SAME_CLASS, OTHER_CLASS, NO_CLASS = range(3)
"""The kinds of a couple of exposures. In the last, the class of at least one is not known."""
THRESHOLD = float(ndtri(0.95))
"""A weight matters only to a pair whose score is near the boundary, which is about this."""

_EFFECT, _AGREEMENT, _SHARED_BY_ALL = 0.1, 0.9, 0.01
_VARIANCE = _EFFECT * (1 - _EFFECT)
_LARGEST_SCORE = 8.0
# For each kind, the share of couples that are related has a beta prior, with means near 0.6, 0.06 and 0.1.
_PRIORS = np.array([(0.8, 0.5), (0.1, 1.5), (0.1, 0.8)])
_SHARES, _EDGES = expit(np.arange(-6.0, 5)), expit(np.r_[-np.inf, np.arange(-5.5, 4), np.inf])
_LOG_PRIORS = np.log(np.diff(betainc(*_PRIORS.T[:, :, None], _EDGES)))


class Scores(NamedTuple):
    """`means` are those under an effect. `bias` is r and `kinds` the kind, as (exposure, exposure)."""

    values: Floats
    means: Floats
    bias: Floats
    kinds: Integers


class Evidence:
    """What each fold says of which exposures are related. All of it adds up over folds."""

    def __init__(self, scores: Scores) -> None:
        self.kinds, values = scores.kinds, scores.values.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        present = np.isfinite(values).astype(np.float64)
        excess = np.nan_to_num(_excess(values, scores.means)).swapaxes(1, 2) @ present
        log_factors = [_log_factors(values, scores.means, r, own) for own, r in enumerate(scores.bias)]
        # As (term, fold, exposure, other exposure).
        self.of_folds = np.array(
            [np.stack(log_factors, 1), present.swapaxes(1, 2) @ present, excess, excess.swapaxes(1, 2)]
        )
        self.total = self.of_folds.sum(axis=1)
        self.prior_log_odds = np.array(
            [self._prior(_centred(self.total - each)) for each in self.of_folds.swapaxes(0, 1)]
        )

    def overall(self) -> Floats:
        """The relatedness of each two exposures, from all the folds."""
        log_factors = _centred(self.total)
        return expit(self._prior(log_factors)[self.kinds] + log_factors)

    def without(self, own: int) -> Floats:
        """As (fold, fold, other exposure): one exposure's relatedness to the others, without those folds."""
        of_folds, total = self.of_folds[:, :, own], self.total[:, None, None, own]
        is_another = ~np.eye(of_folds.shape[1], dtype=bool)[:, :, None]
        log_factors = _centred(total - of_folds[:, :, None] - is_another * of_folds[:, None])
        return expit(self.prior_log_odds[:, None, self.kinds[own]] + log_factors)

    def _prior(self, log_factors: Floats) -> Floats:
        """For each kind, the posterior mean of the log odds that one of its couples is related."""
        couples = np.triu_indices(len(log_factors), 1)
        each = np.log1p(_SHARES[:, None] * np.expm1(log_factors[couples].clip(-50, 50)))
        log_posterior = _LOG_PRIORS + np.eye(len(_PRIORS))[self.kinds[couples]].T @ each.T
        posterior = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
        return posterior @ logit(_SHARES) / posterior.sum(axis=1)


def others_excess(scores: Scores, own: int) -> Floats:
    """Each other exposure's d, less the bias that it would share with this one's score at the boundary."""
    shared = scores.bias[own].clip(0)
    sd = np.sqrt(1 - shared**2)
    values = (scores.values.clip(-_LARGEST_SCORE, _LARGEST_SCORE) - shared * THRESHOLD) / sd
    found = np.nan_to_num(_excess(values, scores.means * (1 - shared) / sd))
    found[:, :, own] = 0.0
    return found


def predict(relatedness: Floats, excess: Floats, bias: Floats) -> tuple[Floats, Floats]:
    """The support; and the chance that such an effect is one that all exposures share."""
    left = bias.clip(0) / (1 + bias.clip(0))  # of two others' correlation, once the pair's bias is known

    def log_product(s: Floats | float, chance: float) -> Floats:
        overlap = 1 + (s * left).sum(axis=-1)
        return np.log1p(s * (_AGREEMENT * excess / chance)).sum(axis=-1) / overlap

    of_all = [log_product(1.0, chance) + logit(_SHARED_BY_ALL) for chance in (_EFFECT, _EFFECT - 1)]
    with_effect = np.logaddexp(log_product(relatedness, _EFFECT), of_all[0])
    without = np.logaddexp(log_product(relatedness, _EFFECT - 1), of_all[1])
    return expit(logit(_EFFECT) + with_effect - without), np.exp(of_all[0] - with_effect)


def _excess(values: Floats, means: Floats) -> Floats:
    return expit(logit(_EFFECT) + means * (values - means / 2)) - _EFFECT


def _log_factors(values: Floats, means: Floats, r: Floats, own: int) -> Floats:
    """As (fold, other exposure): the log of the product of the factors on the odds of being related."""
    z, m, variance = values[:, :, own, None], means[:, :, own, None], 1 - r**2
    first = np.exp(m * (z - r * values - m / 2) / variance)
    second = np.exp(means * (values - r * z - means / 2) / variance)
    both = first * second * np.exp(r * m * means / variance)
    unrelated = (1 - _EFFECT) ** 2 + _VARIANCE * (first + second) + _EFFECT**2 * both
    return np.nansum(np.log1p(_AGREEMENT * _VARIANCE * (1 + both - first - second) / unrelated), axis=1)


def _centred(sums: Floats) -> Floats:
    """The log factor, less what it would be if each exposure had its own mean d for every outcome.

    Effects may be rarer or commoner than p, and two exposures are not related because neither has any.
    """
    log_factors, count, first, second = sums
    return log_factors - count * np.log1p(_AGREEMENT * first * second / (_VARIANCE * count.clip(1) ** 2))
