"""The distribution of a new pair's bias, given its exposure's negative controls, by quadrature.

    b ~ mu + tau * t(df),   mu ~ N(0, 0.5^2),   tau ~ HalfNormal(0.5),   df 4, 10 or (half the prior) 200

The model is part of the test, and no setting changes it. The controls choose how heavy its tails are. With no
controls it is the prior. It is learned for every exposure, database and period, so it has a small adaptive
grid of its own; `inference/leave_one_out.py` needs a much larger one, and says why.

A subgroup's prior leans on a wider analysis, whose bias has the centre c and the SD s. With a chance of 0.9:

    mu ~ N(c, 0.15^2),   tau ~ N(s, 0.15^2), above 0

The other 0.1 is the usual prior, so that the subgroup's own controls overrule the wider analysis where the
two disagree (a robust mixture prior; Schmidli and others, 2014).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from surveillance_platform.analysis.sequential.curves import GRID, SPACING, normalised
from surveillance_platform.inference.arrays import Floats

MU_SD, TAU_SD = 0.5, 0.5
DEGREES_OF_FREEDOM, _DF_PRIOR = (4.0, 10.0, 200.0), np.array([0.25, 0.25, 0.5])
LEAST_TAIL = 1e-12
_SUBGROUP_SD, _TRUST = 0.15, 0.9
_NEGLIGIBLE = 14.0  # in log posterior density
_SEARCH_NODES, _NODES = 11, 15
EFFECTS = GRID[np.abs(GRID) < 8][::2]
_MU_UNIT, _TAU_UNIT = 0.1, 0.02  # nodes are evenly spaced within these of zero, and logarithmically beyond


@dataclass(frozen=True)
class NullBias:
    """The predictive distribution of a new pair's bias."""

    masses: Floats  # at each point of the grid

    def quantile(self, level: float) -> float:
        return float(np.interp(level, self.masses.cumsum() - self.masses / 2, GRID))

    @cached_property
    def centre(self) -> float:
        return self.quantile(0.5)

    @cached_property
    def sd(self) -> float:
        """The SD of the normal distribution that has the same central 80% interval."""
        return (self.quantile(0.9) - self.quantile(0.1)) / (2 * ndtri(0.9))

    @property
    def expected_absolute_error(self) -> float:
        return float(self.masses @ np.abs(GRID))

    def scores(self, tails: Floats) -> Floats:
        """From `upper_tails`: the normal score of the chance of data so high, averaged over the bias."""
        return -ndtri(np.clip(tails @ self.masses, LEAST_TAIL, 1 - LEAST_TAIL))

    @cached_property
    def masses_with_effects(self) -> Floats:
        """The distribution of the bias plus each of `EFFECTS`, as (point, effect)."""
        edges = (GRID[1:] + GRID[:-1]) / 2
        below = np.interp(edges - EFFECTS[:, None], edges, self.masses.cumsum()[:-1], left=0, right=1)
        return np.diff(below, axis=1, prepend=0, append=1).T


NO_BIAS = NullBias((GRID == 0).astype(np.float64))


def learn_null(controls: Floats, wider: NullBias | None = None) -> NullBias:
    """Learn the bias from the controls' curves. Coarse grids locate the posterior for a last, finer one."""
    likelihoods = np.exp(normalised(controls)) * SPACING
    box = np.arcsinh(np.array([[-8.0, 8.0], [0.0, 4.0]]) / np.array([[_MU_UNIT], [_TAU_UNIT]]))
    for _ in range(6):
        axes = [_middles(ends, _SEARCH_NODES) for ends in box]
        log_posterior = np.maximum(
            *(each for each, _, _ in _weigh(likelihoods, axes, DEGREES_OF_FREEDOM[::2], wider))
        )
        plausible = log_posterior > log_posterior.max() - _NEGLIGIBLE
        outer, box = box, np.array([_around(axes[0], plausible.any(1)), _around(axes[1], plausible.any(0))])
        box = np.clip(box, outer[:, :1], outer[:, 1:])
        if (np.diff(box) > 0.6 * np.diff(outer)).all():
            break
    axes = [_middles(ends, _NODES) for ends in box]
    log_posteriors, kernels, areas = zip(*_weigh(likelihoods, axes, DEGREES_OF_FREEDOM, wider), strict=True)
    posterior = np.exp(np.array(log_posteriors) - np.max(log_posteriors)) * _DF_PRIOR[:, None, None]
    weights = (posterior / posterior.sum()).reshape(len(kernels), -1) / np.array(areas)
    return NullBias(SPACING * sum(each @ kernel for each, kernel in zip(weights, kernels, strict=True)))


def _middles(ends: Floats, count: int) -> Floats:
    return ends[0] + (ends[1] - ends[0]) * (np.arange(count) + 0.5) / count


def _around(axis: Floats, plausible: np.ndarray) -> tuple[float, float]:
    step = axis[1] - axis[0]
    return axis[plausible][0] - step, axis[plausible][-1] + step


def _log_prior(mu: Floats, tau: Floats, wider: NullBias | None) -> Floats:
    usual = np.log(2 / (MU_SD * TAU_SD)) - 0.5 * ((mu[:, None] / MU_SD) ** 2 + (tau / TAU_SD) ** 2)
    if wider is None:
        return usual
    squares = ((mu[:, None] - wider.centre) ** 2 + (tau - wider.sd) ** 2) / _SUBGROUP_SD**2
    near = -np.log(_SUBGROUP_SD**2 * ndtr(wider.sd / _SUBGROUP_SD)) - 0.5 * squares
    return np.logaddexp(np.log(_TRUST) + near, np.log(1 - _TRUST) + usual)


def _weigh(
    likelihoods: Floats, axes: list[Floats], dfs: Iterable[float], wider: NullBias | None
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each df: the log posterior mass of each (mu, tau), the shape of the bias under it, and its area."""
    mu, tau = _MU_UNIT * np.sinh(axes[0]), _TAU_UNIT * np.sinh(axes[1])
    # No narrower than the grid or the gaps between the nodes of mu, or a peak could fall between them.
    gaps = _MU_UNIT * np.cosh(axes[0]) * (axes[0][1] - axes[0][0])
    finest = 0.5 * np.maximum(np.interp(mu, GRID, SPACING), gaps)
    precisions = np.maximum(tau, finest[:, None]) ** -2.0
    squares = (GRID - mu[:, None]) ** 2
    log_prior = _log_prior(mu, tau, wider) + np.log(np.cosh(axes[0]))[:, None] + np.log(np.cosh(axes[1]))
    for df in dfs:
        kernel = np.einsum("mt,mg->mtg", precisions / df, squares).reshape(-1, len(GRID))
        kernel += 1.0
        np.log(kernel, out=kernel)
        kernel *= -0.5 * (df + 1)
        kernel[kernel < -700.0] = -700.0  # an exponential that underflows is slow
        areas = np.exp(kernel, out=kernel) @ SPACING
        marginals = np.log(likelihoods @ kernel.T / areas).sum(axis=0)
        yield log_prior + marginals.reshape(log_prior.shape), kernel, areas
