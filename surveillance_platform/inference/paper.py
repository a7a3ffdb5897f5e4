"""The paper's own algorithm, step for step, in random-walk Metropolis.

The source is Pan and Bu, "Multi-Signal Safety Surveillance with Bayesian Latent Factor Modeling and Bias
Correction", under "Posterior inference and computation". The notation is that of `moves/__init__.py`. These
chains keep g = 0, so R is the log likelihood, k = 1 and d(beta) = d(theta).
"""

import numpy as np

from surveillance_platform.inference.arrays import Floats, Singles
from surveillance_platform.inference.draws import Layout, layout_of, record
from surveillance_platform.inference.jit.intrinsics import flat
from surveillance_platform.inference.jit.kernels import kernel, step
from surveillance_platform.inference.jit.references import by_reference
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import MU, TAU, Model, PaperSteps, Problem
from surveillance_platform.inference.moves.betas import accept_or_reject, set_log_weights, set_variances
from surveillance_platform.inference.moves.bias import draw_bias_given_betas
from surveillance_platform.inference.moves.factors import accept_or_reject_factors, multiply
from surveillance_platform.inference.moves.pairs import accept_or_reject_theta
from surveillance_platform.inference.randomness import Stream, normal
from surveillance_platform.inference.state import Chain, Side, new_chain, scatter_factors

_START_SD = 0.1


@step
def _walk(
    values: Floats,
    centre: float,
    sd: float,
    size: float,
    steps: Floats,
    log_acceptance: Floats,
    stream: Stream,
) -> None:
    """Propose each step x' - x ~ N(0, size^2), and write d(log N(x; centre, sd^2)) to `log_acceptance`."""
    for index in range(len(steps)):
        steps[index] = size * normal(stream)
        log_acceptance[index] = -steps[index] * (values[index] - centre + 0.5 * steps[index]) / sd**2


@step
def _update_bias(model: Model, likelihoods: Likelihoods, chain: Chain, size: float) -> None:
    """Stage 1: walk each control's beta, then draw mu and tau by `draw_bias_given_betas`.

    Target:          N(beta; mu, tau^2) exp(l(beta))
    Proposal:        beta' ~ N(beta, size^2)
    Log acceptance:  d(R) - d((beta - mu)^2) / (2 tau^2), for each cell
    """
    cells, now, stream = chain.cells, chain.bias.parameters, chain.stream
    for row, beta in enumerate(cells.beta):
        _walk(beta, now[MU, row], now[TAU, row], size, cells.proposal[row], cells.log_acceptance[row], stream)
        for column in range(len(beta)):
            cells.proposal[row, column] += beta[column]
    accept_or_reject(likelihoods, cells, cells.log_acceptance, stream)
    draw_bias_given_betas(model.priors, cells, chain.bias, chain.pairs.theta, stream)


@step
def _redraw_biases(likelihoods: Likelihoods, chain: Chain, draw: Floats) -> None:
    """Set beta = theta + b, with each b ~ N(mu, tau^2) at stage 1's `draw`.

    This is b's prior and not its conditional, and there is no acceptance step. So stage 2 as a whole
    preserves neither the joint nor the modular posterior.
    """
    cells = chain.cells
    for row, beta in enumerate(cells.beta):
        for column in range(len(beta)):
            beta[column] = (
                chain.pairs.theta[row, column] + draw[MU, row] + draw[TAU, row] * normal(chain.stream)
            )
    set_log_weights(likelihoods, cells.beta, cells.log_weight)


@step
def _walk_factor(side: Side, factor: int, size: float, stream: Stream) -> None:
    steps = flat(side.proposal)
    for index in range(len(steps)):
        steps[index] = 0.0
    _walk(
        side.values[factor],
        0.0,
        side.prior_sd[factor],
        size,
        side.proposal[factor],
        flat(side.log_acceptance),
        stream,
    )


@step
def _update_effects(model: Model, likelihoods: Likelihoods, chain: Chain, steps: PaperSteps) -> None:
    """One single-site sweep, given b. Sites that share no pair are independent, and are decided together.

    A site x is each D[j,f] and then each O[f,o], or in the pairwise model each theta. Its prior SD is sd.

    Target:          N(x; 0, sd^2) exp(sum l(theta + b))
    Proposal:        x' ~ N(x, step^2), with the site's step from `steps`
    Log acceptance:  d(R) - d(x^2) / (2 sd^2), for each site
    """
    cells, pairs, stream = chain.cells, chain.pairs, chain.stream
    exposures, outcomes = chain.exposures, chain.outcomes
    for factor in range(model.rank):
        _walk_factor(exposures, factor, steps.exposure_factor, stream)
        multiply(exposures.proposal, outcomes.values, pairs.change)
        accept_or_reject_factors(likelihoods, cells, pairs, exposures, stream)
    for factor in range(model.rank):
        _walk_factor(outcomes, factor, steps.outcome_factor, stream)
        multiply(exposures.values, outcomes.proposal, pairs.change)
        accept_or_reject_factors(likelihoods, cells, pairs, outcomes, stream)
    if model.rank == 0:
        theta, change, log_acceptance = flat(pairs.theta), flat(pairs.change), flat(pairs.log_acceptance)
        _walk(theta, 0.0, model.priors.pairwise_sd, steps.pairwise, change, log_acceptance, stream)
        accept_or_reject_theta(likelihoods, cells, pairs, pairs.log_acceptance, stream)


@kernel
def advance_paper(
    model: Model,
    likelihoods: Likelihoods,
    chain: Chain,
    bias_draws: Floats,
    steps: PaperSteps,
    thinning: int,
    layout: Layout,
    out: Singles,
) -> None:
    """Fill `out` (draw, series), `thinning` iterations apart. In stage 2, iteration i follows draw i."""
    set_variances(chain.cells, chain.bias, model.n_outcomes)
    set_log_weights(likelihoods, chain.cells.beta, chain.cells.log_weight)
    for iteration in range(len(out) * thinning):
        if model.learns_bias:
            _update_bias(model, likelihoods, chain, steps.bias)
        else:
            _redraw_biases(likelihoods, chain, bias_draws[iteration])
            _update_effects(model, likelihoods, chain, steps)
        if iteration % thinning == 0:
            record(model, chain, layout, chain.bias.has_data, out[iteration // thinning])


class PaperRunner:
    """One chain, with the methods of `Runner`. Nothing is tuned."""

    def __init__(self, problem: Problem, peaks: Floats, index: int, seed: np.random.SeedSequence) -> None:
        self._problem, self._index, self._layout = problem, index, layout_of(problem.model)
        self._chain = new_chain(problem.model, problem.has_data, seed)
        self._chain.cells.beta.flat[:] = peaks
        scatter_factors(self._chain, np.random.default_rng(seed), _START_SD, _START_SD)
        self._references = (
            by_reference(problem.model),
            by_reference(problem.likelihoods),
            by_reference(self._chain),
        )

    def warm_up(self, length: int) -> None:
        out = np.empty((1, self._layout[-1]), np.float32)
        self._advance(range(-length, 0), length, out)

    def retune(self, length: int) -> None:
        self.warm_up(length)

    def draw(self, draws: range, thinning: int, out: Singles) -> None:
        self._advance(range(draws.start * thinning, draws.stop * thinning), thinning, out)

    def _advance(self, iterations: range, thinning: int, out: Singles) -> None:
        path, steps = self._problem.bias_path(self._index, iterations), self._problem.paper_steps
        assert steps is not None
        advance_paper(*self._references, path, steps, thinning, self._layout, out)
