"""How many independent tests a pair's analyses amount to, so that alpha holds over all of them.

Let z be the score that one analysis passes with a chance of `level`. If the analyses' scores are jointly
normal, they amount to n tests (Sidak's correction, solved for n):

    Pr(no score > z) = (1 - level)^n

Each analysis is tested at alpha / n. So n is 1 for identical analyses, and their number for independent ones.
The chance is integrated on a fixed lattice of points (Genz, 1992).

The correlations are learned from the negative controls. A score is part bias and part noise. With f the
share of its variance that is bias:

    r = r_bias * sqrt(f_1 f_2) + r_noise * sqrt((1 - f_1) (1 - f_2))

The controls show only that sum, at their own f. A pair whose f differs, as a rare outcome's does, gets the
least r that any r_bias and r_noise from 0 to 1 allow. With too few controls r is 0.
"""

from collections.abc import Sequence
from functools import cache
from itertools import count, islice
from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from surveillance_platform.analysis.sequential.correlation import (
    ControlScores,
    correlation_matrix,
    in_columns,
)
from surveillance_platform.inference.arrays import Floats

_STEP = 0.05  # shares are rounded to this, so that outcomes share work
_POINTS, _LEAST_VARIANCE = 2048, 1e-6


def bias_shares(information: Floats, bias_sd: Floats | float) -> Floats:
    """The share of each score's variance that is bias."""
    return 1 - 1 / (1 + information * bias_sd**2)


class Overlap(NamedTuple):
    """For each two analyses: their controls' correlation, and the means of its factors for bias and noise."""

    correlation: Floats
    of_bias: Floats
    of_noise: Floats

    @classmethod
    def learn(cls, controls: Sequence[ControlScores]) -> "Overlap":
        shares, present = in_columns(controls, [each.bias_shares for each in controls])
        bias, noise, common = (
            np.sqrt(shares),
            np.sqrt(1 - shares) * present,
            np.maximum(present @ present.T, 1),
        )
        return cls(correlation_matrix(controls)[0].clip(0), bias @ bias.T / common, noise @ noise.T / common)

    def effective_tests(self, shares: Floats, level: float) -> Floats:
        """For each outcome. `shares` has its `bias_shares` in each analysis, and NaN where untested."""
        rounded = np.nan_to_num(shares / _STEP, nan=-1).round().astype(np.int64)
        kinds, places = np.unique(rounded, axis=0, return_inverse=True)
        matrices = self._least_correlations(kinds.clip(0) * _STEP)
        found = [_tests(r[np.ix_(own, own)], level) for r, own in zip(matrices, kinds >= 0, strict=True)]
        return np.array(found)[places]

    def _least_correlations(self, shares: Floats) -> Floats:
        """As (outcome, analysis, analysis). It is least where bias, or noise, explains all it can."""
        bias, noise = (np.sqrt(each[:, :, None] * each[:, None, :]) for each in (shares, 1 - shares))

        def with_most(own: Floats, of_controls: Floats, other: Floats, other_of_controls: Floats) -> Floats:
            explained = np.minimum(self.correlation, of_controls)
            rest = ((self.correlation - explained) / other_of_controls.clip(1e-9)).clip(max=1)
            return own * explained / of_controls.clip(1e-9) + other * rest

        return np.minimum(
            with_most(bias, self.of_bias, noise, self.of_noise),
            with_most(noise, self.of_noise, bias, self.of_bias),
        ).clip(0, 1)


def _tests(correlations: Floats, level: float) -> float:
    """The n of scores with these correlations, by conditioning each on those before it being under z."""
    if (size := len(correlations)) < 2:
        return 1.0
    np.fill_diagonal(correlations, 1.0)
    values, axes = np.linalg.eigh(correlations)  # estimated one by one, they may not fit together
    fitting = (axes * values.clip(_LEAST_VARIANCE)) @ axes.T
    factor = np.linalg.cholesky(fitting) / np.sqrt(fitting.diagonal())[:, None]
    points, noises, chances = _lattice(size), np.zeros((size, _POINTS)), np.ones(_POINTS)
    for place, row in enumerate(factor):
        below = ndtr((-ndtri(level) - row[:place] @ noises[:place]) / row[place])
        noises[place] = ndtri((points[place] * below).clip(1e-300))
        chances *= below
    return float(np.clip(np.log(chances.mean()) / np.log1p(-level), 1, size))


@cache
def _lattice(size: int) -> Floats:
    """Evenly spread points in the unit cube, as (axis, point): multiples of the square roots of primes."""
    primes = islice((n for n in count(2) if all(n % d for d in range(2, isqrt(n) + 1))), size)
    return np.sqrt([*primes])[:, None] * np.arange(1.0, _POINTS + 1) % 1
