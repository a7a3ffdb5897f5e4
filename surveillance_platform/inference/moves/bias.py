"""Moves of mu and tau, and of the spread between databases."""

import math

from surveillance_platform.inference.compiled import Floats, step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import MU, N_BIAS_PARAMETERS, TAU, Model, Priors
from surveillance_platform.inference.moves.betas import (
    WALK_BELOW,
    from_scores,
    judge,
    measure_misfit,
    next_score,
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
def _set_evidence(cells: Cells, mean: Floats, out: Floats) -> None:
    """Each stand-in's log integral against N(mean, variance). `out` may not be `mean`."""
    pull, precision, centre, evidence = flat(cells.pull), flat(cells.precision), flat(mean), flat(out)
    variance, shrink = flat(cells.variance), flat(cells.shrink)
    for cell in range(len(evidence)):
        fit = centre[cell] * (pull[cell] - 0.5 * precision[cell] * centre[cell])
        evidence[cell] = shrink[cell] * (fit + 0.5 * variance[cell] * pull[cell] ** 2) + 0.5 * log(
            shrink[cell]
        )


@step
def _weigh_tau(priors: Priors, cells: Cells, bias: Bias, theta: Floats, out: Floats) -> None:
    """For each row, under the stand-ins: log p(log tau) with mu integrated out, then mu's mean and SD."""
    _set_evidence(cells, theta, cells.proposal_misfit)
    for row in range(len(theta)):
        shrink, precision = cells.shrink[row], cells.precision[row]
        mu_precision = priors.mu_sd**-2 + dot(shrink, precision)
        mu_pull = dot(shrink, cells.pull[row]) - weighted_dot(shrink, precision, theta[row])
        tau = bias.parameters[TAU, row]
        log_prior = -2.0 * priors.tau2_shape * log(tau) - priors.tau2_scale / tau**2
        of_mu = 0.5 * (mu_pull**2 / mu_precision - log(mu_precision))
        out[0, row] = log_prior + total(cells.proposal_misfit[row]) + of_mu
        out[1, row], out[2, row] = mu_pull / mu_precision, 1.0 / math.sqrt(mu_precision)


@step
def move_bias(
    model: Model, likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats, stream: Stream
) -> None:
    """Move each row's tau with mu and every beta integrated out, then its mu. This crosses tau's funnel."""
    now, before, log_ratio = bias.parameters, bias.before, flat(bias.log_ratio)
    old, new = bias.weights[0], bias.weights[1]
    to_scores(cells, bias, theta)
    _weigh_tau(model.priors, cells, bias, theta, old)
    for row in range(len(theta)):
        before[MU, row], before[TAU, row] = now[MU, row], now[TAU, row]
        centre, scale = bias.log_tau_guess[0, row], _LOGISTIC_SCALE * bias.log_tau_guess[1, row]
        score, new_score = (log(now[TAU, row]) - centre) / scale, logistic(stream)
        if exponential(stream) < WALK_BELOW:
            new_score, log_ratio[row] = score + new_score, 0.0
        else:
            log_ratio[row] = logistic_log_ratio(score, new_score)
        now[TAU, row] = math.exp(centre + scale * new_score)
    set_variances(cells, bias, model.n_outcomes)
    _weigh_tau(model.priors, cells, bias, theta, new)
    for row in range(len(theta)):
        weights = new
        if not accepts(stream, log_ratio[row] + new[0, row] - old[0, row]):
            now[TAU, row], weights = before[TAU, row], old
        score = (now[MU, row] - old[1, row]) / old[2, row]
        score, log_ratio[row] = next_score(score, normal(stream), exponential(stream))
        now[MU, row] = weights[1, row] + weights[2, row] * score
    set_variances(cells, bias, model.n_outcomes)
    from_scores(cells, bias, theta)
    judge(likelihoods, cells, bias.log_ratio, stream)
    any_rejected = False
    for row in range(len(theta)):
        if not log_ratio[row] > 0.0:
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
        residual, weight, mu, tau = cells.proposal[row], cells.log_ratio[row], now[MU, row], now[TAU, row]
        for column in range(len(beta)):
            residual[column] = beta[column] - theta[row, column] - mu
            weight[column] = has_data[column] / bias.widening[row, column]
        precision = priors.mu_sd**-2 + total(weight) / tau**2
        shift = (dot(weight, residual) / tau**2 - mu / priors.mu_sd**2) / precision
        shift += normal(stream) / math.sqrt(precision)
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
    measure_misfit(likelihoods, cells, cells.beta, cells.misfit)


@step
def _weigh_spread(model: Model, cells: Cells, bias: Bias, spread: float) -> float:
    """Set the spread, and return its log density under the stand-ins. `log_ratio` holds the prior means."""
    bias.extra_variance[0] = spread**2
    set_variances(cells, bias, model.n_outcomes)
    _set_evidence(cells, cells.log_ratio, cells.proposal_misfit)
    return total(flat(cells.proposal_misfit)) - 0.5 * (spread / model.priors.database_sd) ** 2


@step
def move_spread(
    model: Model, likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats, stream: Stream
) -> None:
    """Walk the SD between databases a few steps under the stand-ins, then judge where it ends."""
    to_scores(cells, bias, theta)
    set_prior_means(bias, theta, cells.log_ratio)
    first = spread = math.sqrt(bias.extra_variance[0])
    density = _weigh_spread(model, cells, bias, spread)
    for _ in range(4):
        trial = abs(spread + bias.spread_step[0] * normal(stream))
        trial_density = _weigh_spread(model, cells, bias, trial)
        if accepts(stream, trial_density - density):
            spread, density = trial, trial_density
    _weigh_spread(model, cells, bias, spread)
    from_scores(cells, bias, theta)
    log_ratio = bias.log_ratio[:1]
    log_ratio[0, 0] = 0.0
    judge(likelihoods, cells, log_ratio, stream)
    if not log_ratio[0, 0] > 0.0:
        _weigh_spread(model, cells, bias, first)
