"""One chain of the sampler for `modular` and `joint` inference: its start, its warm-up and its draws."""

import math
from typing import NamedTuple

import numpy as np

from surveillance_platform.inference.arrays import Floats, Singles
from surveillance_platform.inference.draws import layout_of
from surveillance_platform.inference.jit.references import by_reference
from surveillance_platform.inference.likelihood.builder import copied, flat_likelihoods, subtract_parabolas
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.likelihood.peaks import find_joint_peaks, fit_parabolas
from surveillance_platform.inference.model import MU, NORMAL, TAU, Problem, integrates_theta
from surveillance_platform.inference.state import new_chain, scatter_factors
from surveillance_platform.inference.sweep import Trace, advance, schedule_of

_START_SD = 2.0  # of the prior under which each cell's first Gaussian approximation is fitted
# Warm-up, in shares of its length. It starts with the approximations as the likelihood, where no chain can
# stick, and with extra variance between theta and the betas, where the factors have fewer false modes.
_GAUSSIAN_WINDOWS = ((0.04, 1.0), (0.04, 0.1), (0.04, 0.01), (0.1, 0.0))  # share, extra variance added
_EXACT_WINDOWS = (0.15, 0.25, 0.38)
_LAG_TOLERANCE, _MOST_SWEEPS = 0.025, 12
_MOST_TRACED = 256
_NO_TRACE = Trace(np.empty(0, np.int64), np.empty((0, 0), np.float32), np.empty((2, 0)))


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
    """Runs one chain. It is tuned only in `warm_up` and `retune`, never while draws are being kept."""

    def __init__(self, problem: Problem, start: Start, index: int, seed: np.random.SeedSequence) -> None:
        self._problem, self._index, self._layout = problem, index, layout_of(problem.model)
        self._chain = chain = new_chain(problem.model, problem.has_data, seed)
        self._shares, self._sweeps = database_shares(problem, start), 1
        self._model, self._state = by_reference(problem.model), by_reference(chain)
        self._log_weights = copied(problem.likelihoods)
        self._exact = by_reference(self._log_weights)
        self._schedule = schedule_of(self._model, self._exact, self._state)
        chain.cells.beta.flat[:], chain.cells.linear_term.flat[:], chain.cells.precision.flat[:] = start
        generator = np.random.default_rng(seed)
        priors = problem.model.priors
        scatter_factors(chain, generator, 0.5 * priors.exposure_factor_sd, 0.5 * priors.outcome_factor_sd)
        chain.bias.parameters[MU] += priors.mu_sd * generator.standard_normal(len(problem.has_data))
        chain.bias.parameters[TAU] *= np.exp(0.5 * generator.standard_normal(len(problem.has_data)))

    def warm_up(self, length: int) -> None:
        model, cells, bias = self._problem.model, self._chain.cells, self._chain.bias
        anneals, extra_variance = model.rank and model.n_databases == 1, bias.extra_variance[0]
        gaussian = by_reference(flat_likelihoods(cells.beta.size))
        for share, added in _GAUSSIAN_WINDOWS if anneals else _GAUSSIAN_WINDOWS[-1:]:
            bias.extra_variance[0] = extra_variance + added
            trace = self._trace(gaussian, share * length)
        for share in _EXACT_WINDOWS:
            self._tune(trace)
            trace = self._trace(self._exact, share * length)
        self._tune(trace)
        is_theta = trace.series < self._layout.theta
        information = cells.precision.reshape(model.n_databases, -1).sum(axis=0)[trace.series[is_theta]]
        self._sweeps = _sweeps_per_draw(self._problem, trace.draws[:, is_theta], information)

    def retune(self, length: int) -> None:
        """Tune again where the chain is now, before a longer run."""
        self._tune(self._trace(self._exact, length))

    def draw(self, draws: range, thinning: int, out: Singles) -> None:
        """Write these draws, as (draw, series)."""
        self._advance(self._exact, draws, thinning, out, _NO_TRACE)

    def _advance(
        self, likelihoods: Likelihoods, draws: range, thinning: int, out: Singles, trace: Trace
    ) -> None:
        path, state = self._problem.bias_path(self._index, draws), self._state
        advance(
            self._model,
            likelihoods,
            state,
            self._schedule,
            path,
            self._sweeps,
            thinning,
            self._layout,
            self._shares,
            out,
            trace,
        )

    def _trace(self, likelihoods: Likelihoods, length: float) -> Trace:
        """Run one window of the warm-up, and trace some of the thetas and all the bias parameters."""
        layout, n_draws = self._layout, math.ceil(length)
        thetas = np.arange(0, layout.theta, layout.theta // (_MOST_TRACED + 1) + 1)
        series = np.concatenate([np.arange(layout.beta, layout.spread), thetas, np.arange(*layout[-2:])])
        moments = np.zeros((2, self._problem.has_data.size))
        trace = Trace(series, np.empty((n_draws, len(series)), np.float32), moments)
        out = np.empty((1, layout[-1]), np.float32)
        self._advance(likelihoods, range(-n_draws, 0), 1, out, trace)
        return trace

    def _tune(self, trace: Trace) -> None:
        """Fit each Gaussian approximation and proposal to the window's draws."""
        model, cells, bias = self._problem.model, self._chain.cells, self._chain.bias
        mean, square = trace.moments / len(trace.draws)
        variance = np.maximum(square - mean**2, 0.5 * (cells.variance * cells.shrinkage).ravel())
        parabolas = fit_parabolas(self._problem.likelihoods, mean, np.sqrt(variance))
        cells.linear_term.ravel()[:], cells.precision.ravel()[:] = parabolas
        subtract_parabolas(self._problem.likelihoods, *parabolas, self._log_weights)
        settled = trace.draws[len(trace.draws) // 4 :]
        if model.learns_bias:
            n_rows, n_columns = cells.beta.shape
            squares = settled[:, TAU * n_rows :][:, :n_rows].astype(np.float64) ** 2
            loadings = settled[:, trace.series >= self._layout.gram].reshape(len(settled), -1, n_rows)
            tau = np.sqrt(np.maximum(squares - (loadings**2).sum(axis=1), 1e-6 * squares))
            least_sd = tau.mean(axis=0) / math.sqrt(2.0 * n_columns + 4.0 * model.priors.tau2_shape)
            bias.tau_moments[:] = tau.mean(axis=0), np.maximum(tau.std(axis=0), least_sd)
        elif model.n_databases > 1:
            spread = settled[:, trace.series == self._layout.shared]
            bias.spread_step[0] = max(2.0 * spread.std(), 0.2 * bias.spread_step[0])


def _sweeps_per_draw(problem: Problem, theta: Singles, information: Floats) -> int:
    """Enough sweeps for theta to catch up with each of stage 1's draws.

    If theta keeps a correlation r from one draw to the next, it loses 2 r / (1 + r) of the variance that it
    owes to stage 1. That loss is held under `_LAG_TOLERANCE` of its whole variance, for an r that is one SD
    above the mean over pairs. That SD leaves out the error with which each r is estimated.

    A pair owes stage 1 only as much as its data can show the bias, so it counts in that mean and SD with the
    weight tau^2 / (tau^2 + 1 / information).

    Stage 1 itself takes a further sweep for each layer of latent variables that holds mu and tau back: the
    multipliers of a heavy-tailed family, and the scores of shared bias.
    """
    model = problem.model
    if problem.bias_draws is None:
        return 1 + (model.family != NORMAL) + (model.shares_outcomes or model.shares_pairs)
    if integrates_theta(model) and model.family == NORMAL:
        return 1
    mu, tau = problem.bias_draws[0, :256, MU], problem.bias_draws[0, :256, TAU]
    squares = (tau**2).mean(axis=0)
    stage_1_share = (mu.var(axis=0) / (mu.var(axis=0) + squares) + 0.5 * tau.var(axis=0) / squares).max()
    traced = theta.astype(np.float64)
    traced -= traced.mean(axis=0)
    correlations = (traced[1:] * traced[:-1]).sum(axis=0) / ((traced**2).sum(axis=0) + 1e-300)
    weights = 1.0 - 1.0 / (1.0 + squares.mean() * information) + 1e-9
    centre = np.average(correlations, weights=weights)
    variance = np.average((correlations - centre) ** 2, weights=weights)
    mean = centre + 1.0 / len(traced)  # an estimate of r is low by about this
    spread = math.sqrt(max(variance - (1.0 - mean**2) / len(traced), 0.0))
    kept = np.clip(mean + spread, 0.0, 1.0) ** np.arange(1, _MOST_SWEEPS)
    return 1 + int((stage_1_share * 2.0 * kept / (1.0 + kept) > _LAG_TOLERANCE).sum())
