"""One chain of the fast sampler: its start, its warm-up and its draws."""

import math
from typing import NamedTuple

import numpy as np

from surveillance_platform.inference.compiled import Floats, Singles
from surveillance_platform.inference.likelihood.builder import parabolas
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.likelihood.peaks import find_joint_peaks, fit_parabolas
from surveillance_platform.inference.model import MU, NORMAL, TAU
from surveillance_platform.inference.problem import Problem
from surveillance_platform.inference.recording import layout_of
from surveillance_platform.inference.references import by_reference
from surveillance_platform.inference.state import new_chain, scatter_factors
from surveillance_platform.inference.sweep import advance, schedule_of

_START_SD = 2.0  # of the prior under which each cell's first Gaussian approximation is fitted
# Warm-up, in shares of its length. It starts with the approximations as the likelihood, where no chain can
# stick, and with extra variance between theta and the betas, where the factors have fewer false modes.
_GAUSSIAN_WINDOWS = ((0.04, 1.0), (0.04, 0.1), (0.04, 0.01), (0.1, 0.0))  # share, extra variance added
_EXACT_WINDOWS = (0.15, 0.25, 0.38)
_LAG_TOLERANCE, _MOST_SWEEPS = 0.025, 12
_MOST_WATCHED = 256


class Start(NamedTuple):
    """What all chains start from: each cell's peak, and the Gaussian approximation there."""

    beta: Floats
    linear_term: Floats
    precision: Floats


def find_start(problem: Problem) -> Start:
    peaks = find_joint_peaks(problem.likelihoods, _START_SD)
    _, curvature = fit_parabolas(problem.likelihoods, peaks, np.full(len(peaks), 0.05))
    return Start(peaks, *fit_parabolas(problem.likelihoods, peaks, (curvature + 4.0) ** -0.5))


def database_shares(problem: Problem, start: Start) -> Floats:
    """Each database's weight in its pair's beta: about what it has in theta, so that none dominates."""
    model, precision = problem.model, start.precision.reshape(problem.has_data.shape)
    if model.n_databases == 1 or problem.bias_draws is None:
        return np.ones_like(precision)
    variance = (problem.bias_draws[:, :, TAU] ** 2).mean(axis=(0, 1))[:, None] + model.priors.database_sd**2
    weights = precision / (1.0 + precision * variance) + 1e-6 * problem.has_data + 1e-12
    by_database = weights.reshape(model.n_databases, -1)
    return (by_database / by_database.sum(axis=0)).reshape(precision.shape)


class Runner:
    """Approximations and step sizes change only in `warm_up` and `retune`, never while draws are kept."""

    def __init__(self, problem: Problem, start: Start, index: int, seed: np.random.SeedSequence) -> None:
        self._problem, self._index, self._layout = problem, index, layout_of(problem.model)
        self._chain = chain = new_chain(problem.model, problem.has_data, seed)
        self._shares, self._sweeps = database_shares(problem, start), 1
        self._model, self._state = by_reference(problem.model), by_reference(chain)
        references = self._model, by_reference(problem.likelihoods), self._state
        self._schedule = by_reference(schedule_of(problem.model, problem.likelihoods, chain, references))
        chain.cells.beta.flat[:], chain.cells.linear_term.flat[:], chain.cells.precision.flat[:] = start
        generator = np.random.default_rng(seed)
        priors = problem.model.priors
        scatter_factors(chain, generator, 0.5 * priors.exposure_factor_sd, 0.5 * priors.outcome_factor_sd)
        chain.bias.parameters[MU] += priors.mu_sd * generator.standard_normal(len(problem.has_data))
        chain.bias.parameters[TAU] *= np.exp(0.5 * generator.standard_normal(len(problem.has_data)))

    def warm_up(self, length: int) -> None:
        model, cells, bias = self._problem.model, self._chain.cells, self._chain.bias
        anneals, extra_variance = model.rank and model.n_databases == 1, bias.extra_variance[0]
        for share, added in _GAUSSIAN_WINDOWS:
            if anneals or not added:
                bias.extra_variance[0] = extra_variance + added
                self._tune(
                    parabolas(cells.linear_term.ravel(), cells.precision.ravel()), share * length, not added
                )
        for share in _EXACT_WINDOWS:
            draws = self._tune(self._problem.likelihoods, share * length)
        self._sweeps = _sweeps_per_draw(self._problem, draws[:, self._layout.span("theta")])

    def retune(self, length: int) -> None:
        """Tune again where the chain is now, before a longer run."""
        self._tune(self._problem.likelihoods, length)

    def draw(self, draws: range, thinning: int) -> Singles:
        """These draws, as (draw, series)."""
        return self._advance(self._problem.likelihoods, draws, thinning * self._sweeps, np.empty((2, 0)))

    def _advance(self, likelihoods: Likelihoods, draws: range, sweeps: int, moments: Floats) -> Singles:
        out = np.empty((len(draws), self._layout[-1]), np.float32)
        path = self._problem.bias_path(self._index, draws)
        advance(
            self._model,
            by_reference(likelihoods),
            self._state,
            self._schedule,
            path,
            sweeps,
            by_reference(self._layout),
            self._shares,
            out,
            moments,
        )
        return out

    def _tune(self, likelihoods: Likelihoods, length: float, refits: bool = True) -> Singles:
        """Run a window, then fit each approximation and proposal to where the chain went."""
        model, cells, bias = self._problem.model, self._chain.cells, self._chain.bias
        moments = np.zeros((2, cells.beta.size))
        draws = self._advance(likelihoods, range(-math.ceil(length), 0), self._sweeps, moments)
        if not refits:
            return draws
        mean, square = moments / len(draws)
        variance = np.maximum(square - mean**2, 0.5 * (cells.variance * cells.shrinkage).ravel())
        cells.linear_term.flat[:], cells.precision.flat[:] = fit_parabolas(
            self._problem.likelihoods, mean, np.sqrt(variance)
        )
        settled = draws[len(draws) // 4 :]
        if model.learns_bias:
            n_rows, n_columns = cells.beta.shape
            squares = settled[:, self._layout.beta + n_rows :][:, :n_rows].astype(np.float64) ** 2
            loadings = settled[:, self._layout.span("loadings")].reshape(len(settled), -1, n_rows)
            log_tau = 0.5 * np.log(np.maximum(squares - (loadings**2).sum(axis=1), 1e-6 * squares))
            least_sd = (2.0 * n_columns + 4.0 * model.priors.tau2_shape) ** -0.5
            bias.log_tau_moments[:] = log_tau.mean(axis=0), np.maximum(log_tau.std(axis=0), least_sd)
        elif model.n_databases > 1:
            bias.spread_step[0] = max(2.0 * settled[:, self._layout.shared].std(), 0.2 * bias.spread_step[0])
        return draws


def _sweeps_per_draw(problem: Problem, theta: Singles) -> int:
    """Enough sweeps for theta to catch up with each of stage 1's draws.

    If theta keeps a correlation r from one draw to the next, it loses 2 r / (1 + r) of the variance that it
    owes to stage 1. That loss is held under `_LAG_TOLERANCE` of its whole variance.
    """
    model = problem.model
    if problem.bias_draws is None or (model.rank == 0 and model.n_databases == 1 and model.family == NORMAL):
        return 1
    mu, tau = problem.bias_draws[0, :256, MU], problem.bias_draws[0, :256, TAU]
    squares = (tau**2).mean(axis=0)
    stage_1_share = (mu.var(axis=0) / (mu.var(axis=0) + squares) + 0.5 * tau.var(axis=0) / squares).max()
    watched = theta[:, :: math.ceil(theta.shape[1] / _MOST_WATCHED)].astype(np.float64)
    watched -= watched.mean(axis=0)
    correlations = (watched[1:] * watched[:-1]).sum(axis=0) / ((watched**2).sum(axis=0) + 1e-300)
    kept = np.clip(correlations.mean() + correlations.std(), 0.0, 1.0) ** np.arange(1, _MOST_SWEEPS)
    return 1 + int((stage_1_share * 2.0 * kept / (1.0 + kept) > _LAG_TOLERANCE).sum())
