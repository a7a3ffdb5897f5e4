"""Moves of mu and tau, and of the spread between databases."""

import math

from surveillance_platform.inference.compiled import Floats, step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import MU, N_BIAS_PARAMETERS, TAU, Model, Priors
from surveillance_platform.inference.moves.betas import (
    WALK_BELOW,
    accept_or_reject,
    from_scores,
    next_score,
    set_log_weights,
    set_prior_means,
    set_variances,
    to_scores,
)
from surveillance_platform.inference.randomness import (
    Stream,
    accepts,
    exponential,
    gamma,
    logistic,
    logistic_log_ratio,
    normal,
)
from surveillance_platform.inference.state import Bias, Cells
from surveillance_platform.inference.vector_math import dot, flat, log, total, weighted_dot

_LOGISTIC_SCALE = 0.62  # times the posterior SD: a proposal about an eighth wider than its target


@step
def _set_log_marginals(cells: Cells, mean: Floats, out: Floats) -> None:
    """Each stand-in's log integral against N(mean, variance). `out` may not be `mean`."""
    linear_term, precision, centre, log_marginal = (
        flat(cells.linear_term),
        flat(cells.precision),
        flat(mean),
        flat(out),
    )
    variance, shrinkage = flat(cells.variance), flat(cells.shrinkage)
    for cell in range(len(log_marginal)):
        at_mean = centre[cell] * (linear_term[cell] - 0.5 * precision[cell] * centre[cell])
        log_marginal[cell] = shrinkage[cell] * (
            at_mean + 0.5 * variance[cell] * linear_term[cell] ** 2
        ) + 0.5 * log(shrinkage[cell])


@step
def _tau_log_marginal(priors: Priors, cells: Cells, bias: Bias, theta: Floats, out: Floats) -> None:
    """For each row, under the stand-ins: log p(log tau) with mu integrated out, then mu's mean and SD."""
    _set_log_marginals(cells, theta, cells.proposal_log_weight)
    for row in range(len(theta)):
        shrinkage, precision = cells.shrinkage[row], cells.precision[row]
        mu_precision = priors.mu_sd**-2 + dot(shrinkage, precision)
        mu_linear_term = dot(shrinkage, cells.linear_term[row]) - weighted_dot(
            shrinkage, precision, theta[row]
        )
        tau = bias.parameters[TAU, row]
        log_prior = -2.0 * priors.tau2_shape * log(tau) - priors.tau2_scale / tau**2
        of_mu = 0.5 * (mu_linear_term**2 / mu_precision - log(mu_precision))
        out[0, row] = log_prior + total(cells.proposal_log_weight[row]) + of_mu
        out[1, row], out[2, row] = mu_linear_term / mu_precision, 1.0 / math.sqrt(mu_precision)


@step
def move_bias(
    model: Model, likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats, stream: Stream
) -> None:
    """Move each row's tau with mu and every beta integrated out, then its mu. This crosses tau's funnel."""
    now, before, log_acceptance = bias.parameters, bias.before, flat(bias.log_acceptance)
    old, new = bias.marginals[0], bias.marginals[1]
    to_scores(cells, bias, theta)
    _tau_log_marginal(model.priors, cells, bias, theta, old)
    for row in range(len(theta)):
        before[MU, row], before[TAU, row] = now[MU, row], now[TAU, row]
        centre, scale = bias.log_tau_moments[0, row], _LOGISTIC_SCALE * bias.log_tau_moments[1, row]
        score, new_score = (log(now[TAU, row]) - centre) / scale, logistic(stream)
        if exponential(stream) < WALK_BELOW:
            new_score, log_acceptance[row] = score + new_score, 0.0
        else:
            log_acceptance[row] = logistic_log_ratio(score, new_score)
        now[TAU, row] = math.exp(centre + scale * new_score)
    set_variances(cells, bias, model.n_outcomes)
    _tau_log_marginal(model.priors, cells, bias, theta, new)
    for row in range(len(theta)):
        marginals = new
        if not accepts(stream, log_acceptance[row] + new[0, row] - old[0, row]):
            now[TAU, row], marginals = before[TAU, row], old
        score = (now[MU, row] - old[1, row]) / old[2, row]
        score, log_acceptance[row] = next_score(score, normal(stream), exponential(stream))
        now[MU, row] = marginals[1, row] + marginals[2, row] * score
    set_variances(cells, bias, model.n_outcomes)
    from_scores(cells, bias, theta)
    accept_or_reject(likelihoods, cells, bias.log_acceptance, stream)
    any_rejected = False
    for row in range(len(theta)):
        if not log_acceptance[row] > 0.0:
            now[MU, row], now[TAU, row], any_rejected = before[MU, row], before[TAU, row], True
    if any_rejected:
        set_variances(cells, bias, model.n_outcomes)


@step
def draw_bias_given_betas(priors: Priors, cells: Cells, bias: Bias, theta: Floats, stream: Stream) -> None:
    """Draw mu, then tau, from their conjugate conditionals. This is the better move where data pin the betas.

    It holds only with no extra variance. Cells with no data have no say, and keep their standard scores.
    """
    now = bias.parameters
    for row in range(len(theta)):
        beta, has_data = cells.beta[row], bias.has_data[row]
        residual, weight, mu, tau = (
            cells.proposal[row],
            cells.log_acceptance[row],
            now[MU, row],
            now[TAU, row],
        )
        for column in range(len(beta)):
            residual[column] = beta[column] - theta[row, column] - mu
            weight[column] = has_data[column] / bias.variance_multiplier[row, column]
        posterior_precision = priors.mu_sd**-2 + total(weight) / tau**2
        shift = (dot(weight, residual) / tau**2 - mu / priors.mu_sd**2) / posterior_precision
        shift += normal(stream) / math.sqrt(posterior_precision)
        squares = weighted_dot(weight, residual, residual) - shift * (
            2.0 * dot(weight, residual) - shift * total(weight)
        )
        shape = priors.tau2_shape + 0.5 * total(has_data)
        now[MU, row], now[TAU, row] = (
            mu + shift,
            math.sqrt((priors.tau2_scale + 0.5 * squares) / gamma(stream, shape)),
        )
        stretch = now[TAU, row] / tau - 1.0
        for column in range(len(beta)):
            beta[column] += (1.0 - has_data[column]) * (shift + stretch * residual[column])


@step
def adopt_bias(
    model: Model, likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats, draw: Floats
) -> None:
    """Switch to another of stage 1's draws, carrying each beta to the same place in its new conditional."""
    to_scores(cells, bias, theta)
    for parameter in range(N_BIAS_PARAMETERS):
        for row in range(draw.shape[1]):
            bias.parameters[parameter, row] = draw[parameter, row]
    set_variances(cells, bias, model.n_outcomes)
    from_scores(cells, bias, theta)
    beta, proposal = flat(cells.beta), flat(cells.proposal)
    for cell in range(len(beta)):
        beta[cell] = proposal[cell]
    set_log_weights(likelihoods, cells, cells.beta, cells.log_weight)


@step
def _set_spread(model: Model, cells: Cells, bias: Bias, spread: float) -> float:
    """Set the spread, and return its log density under the stand-ins. `log_ratio` holds the prior means."""
    bias.extra_variance[0] = spread**2
    set_variances(cells, bias, model.n_outcomes)
    _set_log_marginals(cells, cells.log_acceptance, cells.proposal_log_weight)
    return total(flat(cells.proposal_log_weight)) - 0.5 * (spread / model.priors.database_sd) ** 2


@step
def move_spread(
    model: Model, likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats, stream: Stream
) -> None:
    """Walk the SD between databases a few steps under the stand-ins, then judge where it ends."""
    to_scores(cells, bias, theta)
    set_prior_means(bias, theta, cells.log_acceptance)
    first = spread = math.sqrt(bias.extra_variance[0])
    log_density = _set_spread(model, cells, bias, spread)
    for _ in range(4):
        trial = abs(spread + bias.spread_step[0] * normal(stream))
        trial_log_density = _set_spread(model, cells, bias, trial)
        if accepts(stream, trial_log_density - log_density):
            spread, log_density = trial, trial_log_density
    _set_spread(model, cells, bias, spread)
    from_scores(cells, bias, theta)
    log_acceptance = bias.log_acceptance[:1]
    log_acceptance[0, 0] = 0.0
    accept_or_reject(likelihoods, cells, log_acceptance, stream)
    if not log_acceptance[0, 0] > 0.0:
        _set_spread(model, cells, bias, first)
