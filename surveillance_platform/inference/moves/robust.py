"""Moves for the heavy-tailed bias families, as scale mixtures of normals: b ~ N(mu, lambda tau^2).

Student t:  lambda ~ InverseGamma(df / 2, df / 2)
Mixture:    lambda = ratio^2 (the cell is wild) with probability share, and otherwise 1
"""

import math

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.intrinsics import flat
from surveillance_platform.inference.jit.kernels import inline, step
from surveillance_platform.inference.model import (
    MIXTURE,
    TAU,
    WILD_EXCESS_LOG_SD,
    WILD_EXCESS_MEDIAN,
    WILD_RATIO,
    WILD_SHARE,
    WILD_SHARE_PRIOR,
    Model,
)
from surveillance_platform.inference.moves.betas import set_prior_means, set_variances
from surveillance_platform.inference.moves.bias import tau_log_prior
from surveillance_platform.inference.randomness import (
    Stream,
    accepts,
    exponentials,
    fill_chi_squared,
    normal,
    normals,
)
from surveillance_platform.inference.state import Bias, Cells
from surveillance_platform.inference.vector_math import dot, log, softplus

_SHAPE_STEPS = (0.2, 0.8, 0.6)  # of log tau, logit wild_share and log(wild_ratio - 1)


@step
def move_variance_multipliers(model: Model, cells: Cells, bias: Bias, theta: Floats, stream: Stream) -> None:
    """Draw each cell's lambda given its beta, after any move that integrates the lambdas out."""
    set_prior_means(bias, theta, cells.proposal)
    residual, beta = flat(cells.proposal), flat(cells.beta)
    for cell in range(len(beta)):
        residual[cell] = beta[cell] - residual[cell]
    if model.family != MIXTURE:
        _draw_student_multipliers(model.priors.bias_df, cells, bias, stream)
    for row in range(len(cells.beta) if model.family == MIXTURE else 0):
        if model.learns_bias:
            _move_mixture(model, cells, bias, row, stream)
        _draw_wild_cells(cells, bias, row, stream)
    set_variances(cells, bias, model.n_outcomes)


@step
def _draw_student_multipliers(df: int, cells: Cells, bias: Bias, stream: Stream) -> None:
    """Exact Gibbs draws of each bias b, then of its lambda. With s = 1 - extra / v:

    b - mu | beta, lambda  ~ N(s (beta - m), s extra)
    lambda | b             ~ (df + (b - mu)^2 / tau^2) / chi^2(df + 1)
    """
    residual, variance, extra = flat(cells.proposal), flat(cells.variance), bias.extra_variance[0]
    noise = normals(stream, len(residual) if extra else 0)
    for cell in range(len(noise)):
        share = 1.0 - extra / variance[cell]
        residual[cell] = share * residual[cell] + math.sqrt(share * extra) * noise[cell]
    chi_squared = cells.proposal_log_weight
    fill_chi_squared(stream, df + 1, flat(chi_squared))
    for row in range(len(chi_squared)):
        precision, deviation = bias.parameters[TAU, row] ** -2, cells.proposal[row]
        for column in range(len(deviation)):
            bias.variance_multiplier[row, column] = (df + deviation[column] ** 2 * precision) / chi_squared[
                row, column
            ]


@inline
def _wild_log_odds(share: float, tame_variance: float, wild_variance: float) -> tuple[float, float]:
    """The log odds that a cell is wild are the first of these, plus the second times its squared residual."""
    at_zero = log(share / (1.0 - share)) + 0.5 * log(tame_variance / wild_variance)
    return at_zero, 0.5 * (1.0 / tame_variance - 1.0 / wild_variance)


@step
def _draw_wild_cells(cells: Cells, bias: Bias, row: int, stream: Stream) -> None:
    """An exact Gibbs draw of each lambda given its beta. The odds that a cell is wild are

    share N(beta; m, ratio^2 tau^2 + extra) / ((1 - share) N(beta; m, tau^2 + extra))
    """
    tau_squared, wild = bias.parameters[TAU, row] ** 2, bias.parameters[WILD_RATIO, row] ** 2
    extra, residual = bias.extra_variance[0], cells.proposal[row]
    share = bias.parameters[WILD_SHARE, row]
    at_zero, growth = _wild_log_odds(share, tau_squared + extra, wild * tau_squared + extra)
    minus_log_uniform = exponentials(stream, len(residual))
    for column in range(len(residual)):
        is_wild = minus_log_uniform[column] < softplus(at_zero + growth * residual[column] ** 2)
        bias.variance_multiplier[row, column] = wild if is_wild else 1.0


@step
def _mixture_log_posterior(
    model: Model, cells: Cells, bias: Bias, row: int, tau: float, share: float, ratio: float
) -> float:
    """The log target of `_move_mixture`. `cells.proposal` must hold each beta - m."""
    residual, log_density, priors = cells.proposal[row], cells.proposal_log_weight[row], model.priors
    at_zero, growth = _wild_log_odds(share, tau**2, (ratio * tau) ** 2)
    tame_at_zero, tame_fall = log((1.0 - share) / tau), 0.5 / tau**2
    for column in range(len(residual)):
        square = residual[column] ** 2
        log_density[column] = tame_at_zero - tame_fall * square + softplus(at_zero + growth * square)
    return (
        dot(log_density, bias.has_data[row])
        + tau_log_prior(priors, tau)
        + log(tau)
        + WILD_SHARE_PRIOR[0] * log(share)
        + WILD_SHARE_PRIOR[1] * log(1.0 - share)
        - 0.5 * (log((ratio - 1.0) / WILD_EXCESS_MEDIAN) / WILD_EXCESS_LOG_SD) ** 2
    )


@step
def _move_mixture(model: Model, cells: Cells, bias: Bias, row: int, stream: Stream) -> None:
    """In stage 1, move a row's x = (log tau, logit share, log(ratio - 1)), with the lambdas integrated out.

    With a product over the controls that have data, and the prior as a density of x:

    Target:          prior(x) prod ((1 - share) N(beta; mu, tau^2) + share N(beta; mu, ratio^2 tau^2))
    Proposal:        three normal random walks in turn, with SDs of 1, 0.5 and 1 times `_SHAPE_STEPS`
    Log acceptance:  d(log target), for each walk
    """
    now = bias.parameters
    log_density = _mixture_log_posterior(
        model, cells, bias, row, now[TAU, row], now[WILD_SHARE, row], now[WILD_RATIO, row]
    )
    for scale in (1.0, 0.5, 1.0):
        tau = now[TAU, row] * math.exp(scale * _SHAPE_STEPS[0] * normal(stream))
        odds = now[WILD_SHARE, row] / (1.0 - now[WILD_SHARE, row])
        odds *= math.exp(scale * _SHAPE_STEPS[1] * normal(stream))
        ratio = 1.0 + (now[WILD_RATIO, row] - 1.0) * math.exp(scale * _SHAPE_STEPS[2] * normal(stream))
        trial_log_density = _mixture_log_posterior(model, cells, bias, row, tau, odds / (1.0 + odds), ratio)
        if accepts(stream, trial_log_density - log_density):
            now[TAU, row], now[WILD_SHARE, row], now[WILD_RATIO, row] = tau, odds / (1.0 + odds), ratio
            log_density = trial_log_density
