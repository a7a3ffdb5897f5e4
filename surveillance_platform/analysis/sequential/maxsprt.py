"""The maximized sequential probability ratio test (Kulldorff and others, 2011), computed exactly.

It signals at the first look whose log likelihood ratio reaches a critical value. In the calibrated form
(Schuemie, Bu, Nishimura and Suchard, arXiv 2207.02704), the null log rate ratio is normal instead of 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit, ndtr, rel_entr

from surveillance_platform.analysis.sequential.maxsprt_recursion import crossing_probabilities

_TIE = 1e-9
LEAST_ALPHA = 1e-9
_LEAST_SD = 1e-6  # a narrower null is a point
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_BIAS_SCORES = np.array([-6.5, -4, -2, 0, 2, 4, 6.5])
_BOUNDARY_SCORES = np.array([-64, -32, -16, -8, -4, -2, 0, 2, 4, 8])


class Null(NamedTuple):
    """The normal distribution of the log rate ratio when there is no effect."""

    mean: float = 0.0
    sd: float = 0.0


NO_BIAS = Null()


@dataclass(frozen=True)
class Looks:
    """The sizes of a pair's looks, or a row of them for each pair. Build it with `poisson` or `binomial`."""

    sizes: np.ndarray
    shares: np.ndarray = field(default_factory=lambda: np.empty(0))
    step_shares: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def poisson(cls, expected: ArrayLike) -> Self:
        """From the cumulative expected count at each look."""
        return cls(np.maximum.accumulate(np.asarray(expected, float), axis=-1))

    @classmethod
    def binomial(cls, events: ArrayLike, person_time: ArrayLike, comparator_person_time: ArrayLike) -> Self:
        """From the cumulative events in both groups together, and each group's cumulative person-time."""
        times = np.array([person_time, comparator_person_time], float)
        shares = times[0] / times.sum(axis=0)
        added = np.diff(times, prepend=0).clip(0)
        step_shares = np.divide(added[0], added.sum(axis=0), out=shares.copy(), where=added.any(axis=0))
        return cls(np.maximum.accumulate(np.round(np.asarray(events, float)), axis=-1), shares, step_shares)

    @property
    def is_binomial(self) -> bool:
        return self.shares.size > 0

    @cached_property
    def expected(self) -> np.ndarray:
        return self.sizes * self.shares if self.is_binomial else self.sizes

    def log_likelihood_ratio(self, observed: ArrayLike) -> np.ndarray:
        """At each look: of the best rate ratio of at least 1, against 1."""
        counts = np.asarray(observed, float)
        if self.is_binomial:
            rest = rel_entr(self.sizes - counts, self.sizes - self.expected)
        else:
            rest = self.expected - counts
        return np.where(counts > self.expected, rel_entr(counts, self.expected) + rest, 0.0)

    def boundary(self, ratio: ArrayLike) -> np.ndarray:
        """The least count at each look whose log likelihood ratio reaches `ratio`, which is over 0."""
        ratios, expected = np.broadcast_arrays(np.multiply(ratio, 1 - _TIE), self.expected)
        shape, ratios, expected = ratios.shape, ratios.ravel(), expected.ravel()
        sizes = np.broadcast_to(self.sizes, shape).ravel()
        shares = np.broadcast_to(self.shares, shape).ravel() if self.is_binomial else self.shares
        # The ratio of an excess d is over d^2 / (2 * (expected + d / 3)).
        below = np.floor(expected)
        above = np.ceil(expected + ratios / 3 + np.sqrt(ratios**2 / 9 + 2 * ratios * expected)) + 1
        if self.is_binomial:  # a count past the look's size stands for a boundary that cannot be reached
            above = np.minimum(above, sizes + 1)
        else:  # and under d^2 / (2 * expected)
            below = np.maximum(below, np.floor(expected + np.sqrt(2 * ratios * expected)) - 1)
        open_ = np.flatnonzero(above - below > 1)
        while len(open_):
            middle = np.floor((below[open_] + above[open_]) / 2)
            looks = Looks(sizes[open_], shares[open_] if self.is_binomial else shares)
            reaches = looks.log_likelihood_ratio(middle) >= ratios[open_]
            above[open_[reaches]], below[open_[~reaches]] = middle[reaches], middle[~reaches]
            open_ = open_[above[open_] - below[open_] > 1]
        return above.astype(np.int64).reshape(shape)


def p_values(
    looks: Looks, ratios: np.ndarray, nulls: np.ndarray, enough: float = 0.0, min_events: int = 1
) -> np.ndarray:
    """For each of `ratios`, the chance under its null that the log likelihood ratio reaches it at some look.

    `nulls` has a row for each, and so may `looks`. A p-value is at most alpha exactly when the ratio reaches
    the critical value. The recursion is slow for large counts, so one clearly under `enough` is an upper
    bound.
    """
    boundaries = np.maximum(looks.boundary(np.where(ratios > 0, ratios, 1.0)[:, None]), min_events)
    points, weights = _quadrature(looks, boundaries, nulls)
    steps = np.diff(looks.sizes, prepend=0)
    steps, shares = (
        np.broadcast_to(each, (len(ratios), each.shape[-1])).copy() for each in (steps, looks.step_shares)
    )
    found = crossing_probabilities(steps, shares, boundaries, points, weights * (ratios > 0)[:, None], enough)
    return np.where(ratios > 0, found, 1.0)


def running_p_values(looks: Looks, observed: ArrayLike, nulls: Sequence[Null | None]) -> list[float]:
    """At each look, the least alpha at which the test has signalled so far, each look under its own null.

    A look with no null cannot signal. No value is under `LEAST_ALPHA`, where rounding would take over.
    """
    ratios = np.where([null is not None for null in nulls], looks.log_likelihood_ratio(observed), 0.0)
    table = np.array([null or NO_BIAS for null in nulls], float)
    if (table == table[0]).all():  # then only a new highest ratio can lower it
        ratios[ratios < np.maximum.accumulate(ratios)] = 0.0
    found, tested = np.ones(len(ratios)), ratios > 0
    if tested.any():
        found[tested] = p_values(looks, ratios[tested], table[tested], LEAST_ALPHA)
    return np.minimum.accumulate(found).clip(LEAST_ALPHA, 1).tolist()


def critical_values(looks: Looks, alphas: np.ndarray, nulls: np.ndarray, min_events: int = 1) -> np.ndarray:
    """For each alpha, the least attainable ratio whose p-value is at most alpha; infinite if none is."""

    def is_too_low(ratios: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        return is_open & (p_values(looks, ratios * is_open, nulls, alphas.min(), min_events) > alphas)

    def boundaries(ratios: np.ndarray) -> np.ndarray:
        return np.maximum(looks.boundary(ratios[:, None]), min_events)

    low, high, is_open = np.full(len(alphas), _TIE), np.ones(len(alphas)), np.ones(len(alphas), bool)
    while (is_open := is_too_low(high, is_open)).any():
        low, high = np.where(is_open, high, low), np.where(is_open, 2 * high, high)
    # Once the two boundaries differ by a single event, no other lies between them.
    while (
        is_open := ((boundaries(high) - boundaries(low)).sum(axis=1) > 1) & (high - low > _TIE * high)
    ).any():
        middle = (low + high) / 2
        is_low = is_too_low(middle, is_open)
        low, high = np.where(is_low, middle, low), np.where(is_open & ~is_low, middle, high)
    return looks.log_likelihood_ratio(boundaries(high)).min(axis=1)


def _quadrature(looks: Looks, boundaries: np.ndarray, nulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for each null, dense around the log rate ratio at which crossing becomes likely."""
    means, sds = nulls[:, :1], nulls[:, 1:]
    is_point = sds[:, 0] < _LEAST_SD
    if is_point.all():
        return means.copy(), np.ones(means.shape)
    counts = boundaries - 0.5
    if looks.is_binomial:
        counts = np.minimum(counts, looks.sizes)
        rest = looks.sizes - counts + 0.5
        turns = np.log((counts + 0.5) / rest) - logit(looks.shares)
        widths = np.sqrt(1 / (counts + 0.5) + 1 / rest)
    else:
        turns, widths = np.log(counts / np.maximum(looks.sizes, 1e-300)), counts**-0.5
    easiest = np.arange(len(turns)), turns.argmin(axis=1)
    around_turn = turns[easiest][:, None] + widths[easiest][:, None] * _BOUNDARY_SCORES
    near = ((around_turn - means) / np.maximum(sds, _LEAST_SD)).clip(_BIAS_SCORES[0], _BIAS_SCORES[-1])
    edges = np.sort(np.hstack([np.tile(_BIAS_SCORES, (len(near), 1)), near]))
    scores = edges[:, :-1, None] + np.diff(edges)[..., None] * (_NODES + 1) / 2
    weights = _WEIGHTS * np.exp(-(scores**2) / 2)
    weights *= (np.diff(ndtr(edges)) / weights.sum(axis=2))[..., None]
    scores, weights = scores.reshape(len(near), -1), weights.reshape(len(near), -1)
    scores[is_point], weights[is_point] = 0.0, np.arange(weights.shape[1]) == 0
    return means + sds * scores, weights
