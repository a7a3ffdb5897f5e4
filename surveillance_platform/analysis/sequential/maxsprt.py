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
from scipy.optimize import brentq
from scipy.special import lambertw, logit, ndtr, pdtrc, rel_entr

from surveillance_platform.analysis.sequential.crossing import crossing_probabilities

_TIE = 1e-9
LEAST_ALPHA = 1e-9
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
    """The sizes of a pair's looks. Build it with `poisson` or `binomial`."""

    sizes: np.ndarray
    shares: np.ndarray = field(default_factory=lambda: np.empty(0))
    step_shares: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def poisson(cls, expected: ArrayLike) -> Self:
        """From the cumulative expected count at each look."""
        return cls(np.maximum.accumulate(np.asarray(expected, float)))

    @classmethod
    def binomial(cls, events: ArrayLike, person_time: ArrayLike, comparator_person_time: ArrayLike) -> Self:
        """From the cumulative events in both groups together, and each group's cumulative person-time."""
        times = np.array([person_time, comparator_person_time], float)
        shares = times[0] / times.sum(axis=0)
        added = np.diff(times, prepend=0).clip(0)
        step_shares = np.divide(added[0], added.sum(axis=0), out=shares.copy(), where=added.any(axis=0))
        return cls(np.maximum.accumulate(np.round(np.asarray(events, float))), shares, step_shares)

    @property
    def is_binomial(self) -> bool:
        return len(self.shares) > 0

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

    def boundary(self, ratio: float) -> np.ndarray:
        """The least count at each look whose log likelihood ratio reaches `ratio`, which is over 0."""
        below = np.floor(self.expected)
        # A binomial count past the look's size stands for a boundary that cannot be reached.
        above = (
            self.sizes + 1
            if self.is_binomial
            else np.ceil(below + 2 * ratio + 2 * (ratio * below) ** 0.5 + 3)
        )
        while (above - below > 1).any():
            middle = np.floor((below + above) / 2)
            reaches = self.log_likelihood_ratio(middle) >= ratio * (1 - _TIE)
            below, above = np.where(reaches, below, middle), np.where(reaches, middle, above)
        return above.astype(np.int64)


def p_value(looks: Looks, ratio: float, null: Null = NO_BIAS) -> float:
    """The chance under `null` that the log likelihood ratio reaches `ratio` at some look.

    It is at most alpha exactly when `ratio` reaches the critical value for alpha.
    """
    if ratio <= 0:
        return 1.0
    boundary = looks.boundary(ratio)
    points, weights = _quadrature(looks, boundary, null)
    steps = np.diff(looks.sizes, prepend=0)
    return float(weights @ crossing_probabilities(steps, looks.step_shares, boundary, points))


def is_significant(looks: Looks, ratio: float, null: Null, alpha: float) -> bool:
    """Whether `p_value` is at most `alpha`. The recursion is slow for large counts, so bounds go first."""
    if ratio <= 0:
        return False
    boundary = looks.boundary(ratio)
    points, weights = _quadrature(looks, boundary, null)
    if not looks.is_binomial:
        each_look = pdtrc(boundary - 1, looks.sizes * np.exp(points)[:, None])
        least, most = weights @ each_look.max(axis=1), weights @ each_look.sum(axis=1).clip(max=1)
        if not least <= alpha < most:
            return bool(most <= alpha)
    return p_value(looks, ratio, null) <= alpha


def running_p_values(looks: Looks, observed: ArrayLike, nulls: Sequence[Null | None]) -> list[float]:
    """At each look, the least alpha at which the test has signalled so far, each look under its own null.

    A look with no null cannot signal. No value is under `LEAST_ALPHA`, where rounding would take over.
    """
    least, result = 1.0, []
    for ratio, null in zip(looks.log_likelihood_ratio(observed), nulls, strict=True):
        if null is not None and least > LEAST_ALPHA:
            least = max(LEAST_ALPHA, min(least, p_value(looks, ratio, null)))
        result.append(least)
    return result


def critical_value(looks: Looks, alpha: float = 0.05, null: Null = NO_BIAS) -> float:
    """The least attainable log likelihood ratio whose `p_value` is at most `alpha`; infinite if none is."""
    _check(alpha)
    low, high = 0.0, 1.0
    while p_value(looks, high, null) > alpha:
        low, high = high, 2 * high
    while high - low > _TIE * max(high, 1):
        middle = (low + high) / 2
        low, high = (middle, high) if p_value(looks, middle, null) > alpha else (low, middle)
    return float(looks.log_likelihood_ratio(looks.boundary(high)).min())


def continuous_critical_value(upper_limit: float, alpha: float = 0.05) -> float:
    """The Poisson critical value for a look at every event, until `upper_limit` events are expected."""
    _check(alpha)

    def excess(ratio: float) -> float:
        # The nth event signals if it comes before a certain time, so looks at those times miss nothing.
        counts = np.arange(1, Looks.poisson([upper_limit]).boundary(ratio)[0] + 1)
        times = -counts * lambertw(-np.exp(-1 - ratio / counts)).real
        return p_value(Looks.poisson(np.minimum(times, upper_limit)), ratio) - alpha

    return float(brentq(excess, 1e-3, 40, xtol=1e-9))


def _check(alpha: float) -> None:
    if not LEAST_ALPHA <= alpha <= 0.5:
        raise ValueError(f"alpha must be between {LEAST_ALPHA:g} and 0.5, not {alpha}")


def _quadrature(looks: Looks, boundary: np.ndarray, null: Null) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for `null`, dense around the log rate ratio at which crossing becomes likely."""
    if null.sd < 1e-6:
        return np.array([null.mean], float), np.ones(1)
    counts = boundary - 0.5
    if looks.is_binomial:
        counts = np.minimum(counts, looks.sizes)
        rest = looks.sizes - counts + 0.5
        turns = np.log((counts + 0.5) / rest) - logit(looks.shares)
        widths = np.sqrt(1 / (counts + 0.5) + 1 / rest)
    else:
        turns, widths = np.log(counts / np.maximum(looks.sizes, 1e-300)), counts**-0.5
    easiest = turns.argmin()
    around_turn = (turns[easiest] + widths[easiest] * _BOUNDARY_SCORES - null.mean) / null.sd
    edges = np.union1d(_BIAS_SCORES, around_turn.clip(_BIAS_SCORES[0], _BIAS_SCORES[-1]))
    scores = edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2
    weights = _WEIGHTS * np.exp(-(scores**2) / 2)
    weights *= (np.diff(ndtr(edges)) / weights.sum(axis=1))[:, None]
    return null.mean + null.sd * scores.ravel(), weights.ravel()
