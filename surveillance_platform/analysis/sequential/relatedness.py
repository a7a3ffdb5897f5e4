"""Which exposures share their effects, and what a pair's relatives predict for it.

A pair has an effect with a chance of p = 0.1. Its score is then N(m, 1), and otherwise N(0, 1). Two
exposures' scores for one outcome also have a correlation r, which their negative controls show. The effects
of two related exposures have a correlation of k = 0.9, and those of any others are independent. With L_ij the
likelihood of both scores, if the first has i effects and the second j, an outcome multiplies the odds that
they are related by

    1 + k p (1 - p) (L_00 + L_11 - L_10 - L_01) / ((1 - p)^2 L_00 + p (1 - p) (L_10 + L_01) + p^2 L_11)

The product over outcomes updates a prior chance, which is itself learned from all the exposures, to their
relatedness, s. If another exposure's score gives it an effect with a chance of p + d, the pair's support is
the chance of its own effect:

    odds = p * product(1 + k s d / p) / ((1 - p) * product(1 - k s d / (1 - p)))

One outcome in a hundred is taken to be shared by all exposures, so each product has that part with s = 1.
Exposures that share their bias repeat each other, so a product is raised to 1 / (1 + sum(s r / (1 + r))).

Outcomes are dealt into folds, and each fold is predicted from a relatedness that was learned without it.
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
_MOST_CORRELATION = 0.9
_PRIORS = np.array([(0.8, 0.5), (0.1, 1.5), (0.1, 0.8)])  # beta: the share of each kind that is related
_SHARES, _EDGES = expit(np.arange(-6.0, 5)), expit(np.r_[-np.inf, np.arange(-5.5, 4), np.inf])
_LOG_PRIORS = np.log(np.diff(betainc(*_PRIORS.T[:, :, None], _EDGES)))


class Scores(NamedTuple):
    """The first three are (fold, place in the fold, exposure), with NaN where there is no score."""

    values: Floats
    means: Floats  # m
    biased: Floats  # the root of the share of a score's variance that is bias
    controls_biased: Floats  # the mean of that, for each exposure's controls
    correlation: Floats  # of the controls' scores, as (exposure, exposure)
    kinds: Integers  # alike

    def correlations(self, own: int, is_blind: bool = False) -> Floats:
        """r between one exposure's scores and each other's. It is higher where events are many.

        Bias explains all that it can of the controls' correlation, and shared events the rest. If `is_blind`,
        the exposure's own data is not used: its score is taken to be as biased as the others' on average.
        """
        biased = self.biased[:, :, own, None]
        if is_blind:
            others = np.delete(self.biased, own, axis=2)
            biased = (np.nansum(others, axis=2) / np.isfinite(others).sum(axis=2).clip(1))[:, :, None]
        usual, r = (self.controls_biased[own] * self.controls_biased).clip(1e-9), self.correlation[own]
        found = r + r.clip(-usual, usual) * np.nan_to_num(biased * self.biased / usual - 1)
        return found.clip(-_MOST_CORRELATION, _MOST_CORRELATION)


class Relatedness:
    """The chance that exposures share their effects, and not a bias that the controls have missed.

    Effects only raise scores, so the scores upside down show such a bias. It is not looked for in a class,
    whose couples all help to measure each other's r.
    """

    def __init__(self, scores: Scores) -> None:
        self._effects, self._is_unsure = _Evidence(scores, _LOG_PRIORS), scores.kinds != SAME_CLASS
        self._bias = _Evidence(scores._replace(values=-scores.values), _LOG_PRIORS[NO_CLASS])

    def overall(self) -> Floats:
        """As (exposure, exposure), from all the folds."""
        return self._effects.overall() * (1 - self._is_unsure * self._bias.overall())

    def without_folds(self, own: int) -> Floats:
        """For one exposure, as (fold, fold, other exposure): as it is learned without those folds."""
        is_bias = self._is_unsure[own] * self._bias.without_one(own)
        return self._effects.without_two(own) * (1 - is_bias[:, None])


class _Evidence:
    """What each fold says of which exposures' scores rise together. All of it adds up over folds."""

    def __init__(self, scores: Scores, log_priors: Floats) -> None:
        self._kinds, self._log_priors = scores.kinds, log_priors
        present = np.isfinite(scores.values).astype(np.float64)
        excess = np.nan_to_num(_excess(scores.values, scores.means)).swapaxes(1, 2) @ present
        log_factors = np.stack([_log_factors(scores, own) for own in range(len(scores.kinds))], axis=1)
        # As (term, fold, exposure, other exposure).
        self._of_folds = np.array(
            [log_factors, present.swapaxes(1, 2) @ present, excess, excess.swapaxes(1, 2)]
        )
        self._total = self._of_folds.sum(axis=1)
        self._of_others = self._total[:, None] - self._of_folds
        self._log_odds = np.array([self._prior(each) for each in _centred(self._of_others)])

    def overall(self) -> Floats:
        log_factors = _centred(self._total)
        return expit(self._prior(log_factors)[self._kinds] + log_factors)

    def without_one(self, own: int) -> Floats:
        return expit(self._log_odds[:, self._kinds[own]] + _centred(self._of_others[:, :, own]))

    def without_two(self, own: int) -> Floats:
        is_another = ~np.eye(len(self._log_odds), dtype=bool)[:, :, None]
        sums = self._of_others[:, :, None, own] - is_another * self._of_folds[:, None, :, own]
        return expit(self._log_odds[:, None, self._kinds[own]] + _centred(sums))

    def _prior(self, log_factors: Floats) -> Floats:
        """For each kind, the posterior mean of the log odds that one of its couples is related."""
        couples = np.triu_indices(len(log_factors), 1)
        each = np.log1p(_SHARES[:, None] * np.expm1(log_factors[couples].clip(-50, 50)))
        log_posterior = self._log_priors + np.eye(len(_PRIORS))[self._kinds[couples]].T @ each.T
        posterior = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
        return posterior @ logit(_SHARES) / posterior.sum(axis=1)


def others_excess(scores: Scores, own: int, r: Floats) -> Floats:
    """Each other exposure's d, less the bias that it would share with this one's score at the boundary."""
    shared = r.clip(0)
    sd = np.sqrt(1 - shared**2)
    found = np.nan_to_num(
        _excess((scores.values - shared * THRESHOLD) / sd, scores.means * (1 - shared) / sd)
    )
    found[:, :, own] = 0.0
    return found


def predict(relatedness: Floats, excess: Floats, r: Floats) -> tuple[Floats, Floats]:
    """The support; and the chance that such an effect is one that all exposures share."""
    left = (excess != 0) * r.clip(0) / (1 + r.clip(0))  # between two others, once the pair's bias is known

    def log_products(s: Floats | float) -> Floats:
        lent, overlap = s * (_AGREEMENT * excess), 1 + (s * left).sum(axis=-1)
        return np.stack(
            [np.log1p(lent / chance).sum(axis=-1) / overlap for chance in (_EFFECT, _EFFECT - 1)], -1
        )

    of_all = log_products(1.0) + logit(_SHARED_BY_ALL)
    with_effect, without = np.moveaxis(np.logaddexp(log_products(relatedness), of_all), -1, 0)
    return expit(logit(_EFFECT) + with_effect - without), np.exp(of_all[..., 0] - with_effect)


def _excess(values: Floats, means: Floats) -> Floats:
    return expit(logit(_EFFECT) + means * (values - means / 2)) - _EFFECT


def _log_factors(scores: Scores, own: int) -> Floats:
    """As (fold, other exposure): the log of the product of the factors on the odds of being related."""
    values, means, r = scores.values, scores.means, scores.correlations(own)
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
