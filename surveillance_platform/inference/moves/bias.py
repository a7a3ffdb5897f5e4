"""Moves of mu and tau, and of the spread between databases."""

import math

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.intrinsics import flat, part
from surveillance_platform.inference.jit.kernels import inline, step
from surveillance_platform.inference.likelihood.forms import Likelihoods, evaluate_from
from surveillance_platform.inference.model import (
    MU,
    OUTCOME_LOADING,
    PAIR_LOADING,
    TAU,
    Model,
    Priors,
)
from surveillance_platform.inference.moves.betas import (
    WALK_BELOW,
    accept_or_reject,
    from_scores,
    next_score,
    rows_at_once,
    set_log_weights,
    set_prior_means,
    set_variances,
    to_scores,
)
from surveillance_platform.inference.moves.ridges import draw_stretch
from surveillance_platform.inference.moves.shared import shared_from_scores, shared_to_scores
from surveillance_platform.inference.randomness import (
    Stream,
    accepts,
    exponential,
    gamma,
    logistic,
    logistic_log_ratio,
    normal,
)
from surveillance_platform.inference.state import Bias, Cells, Shared
from surveillance_platform.inference.vector_math import copy, dot, log, total, weighted_dot

_LOGISTIC_SCALE = 0.62  # times the posterior SD: a proposal about an eighth wider than its target
_TAU_STEPS = 2
_LEAST_OWN = 1e-3  # of tau: draws are in single precision, so a smaller own scale is lost in rounding


@inline
def tau_log_prior(priors: Priors, tau: float) -> float:
    if priors.tau_sd:
        return -0.5 * (tau / priors.tau_sd) ** 2
    return -(2.0 * priors.tau2_shape + 1.0) * log(tau) - priors.tau2_scale / tau**2


@step
def _set_log_marginals(cells: Cells, mean: Floats, out: Floats) -> None:
    """Write each cell's log Z, at the prior mean `mean`. `out` may not be `mean`."""
    linear_term = flat(cells.linear_term)
    precision = flat(cells.precision)
    centre = flat(mean)
    log_marginal = flat(out)
    variance, shrinkage = flat(cells.variance), flat(cells.shrinkage)
    for cell in range(len(log_marginal)):
        at_mean = centre[cell] * (linear_term[cell] - 0.5 * precision[cell] * centre[cell])
        log_marginal[cell] = shrinkage[cell] * (
            at_mean + 0.5 * variance[cell] * linear_term[cell] ** 2
        ) + 0.5 * log(shrinkage[cell])


@step
def _tau_log_marginal(priors: Priors, cells: Cells, bias: Bias, theta: Floats, out: Floats) -> None:
    """For each row: log q(tau) with mu integrated out, then mu's mean and SD. See `move_bias`."""
    _set_log_marginals(cells, theta, cells.proposal_log_weight)
    for row in range(len(theta)):
        shrinkage, precision = cells.shrinkage[row], cells.precision[row]
        mu_precision = priors.mu_sd**-2 + dot(shrinkage, precision)
        mu_linear_term = dot(shrinkage, cells.linear_term[row]) - weighted_dot(
            shrinkage, precision, theta[row]
        )
        log_prior = tau_log_prior(priors, bias.parameters[TAU, row])
        of_mu = 0.5 * (mu_linear_term**2 / mu_precision - log(mu_precision))
        out[0, row] = log_prior + total(cells.proposal_log_weight[row]) + of_mu
        out[1, row], out[2, row] = mu_linear_term / mu_precision, 1.0 / math.sqrt(mu_precision)


@step
def _step_tau(model: Model, cells: Cells, bias: Bias, theta: Floats, stream: Stream) -> None:
    """One step on q(tau), as in `move_bias`. The first of `bias.marginals` is kept as that of tau."""
    tau, log_acceptance = bias.parameters[TAU], flat(bias.log_acceptance)
    current, offered, previous = bias.marginals[0], bias.marginals[1], bias.marginals[2, 1]
    for row in range(len(theta)):
        centre, scale = bias.tau_moments[0, row], _LOGISTIC_SCALE * bias.tau_moments[1, row]
        previous[row], score = tau[row], logistic(stream)
        if exponential(stream) < WALK_BELOW:
            tau[row], log_acceptance[row] = abs(tau[row] + scale * score), 0.0
        else:
            while centre + scale * score <= 0.0:
                score = logistic(stream)
            log_acceptance[row] = logistic_log_ratio((tau[row] - centre) / scale, score)
            tau[row] = centre + scale * score
    set_variances(cells, bias, model.n_outcomes)
    _tau_log_marginal(model.priors, cells, bias, theta, offered)
    for row in range(len(theta)):
        if accepts(stream, log_acceptance[row] + offered[0, row] - current[0, row]):
            for index in range(len(current)):
                current[index, row] = offered[index, row]
        else:
            tau[row] = previous[row]


@step
def move_bias(
    model: Model, likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats, stream: Stream
) -> None:
    """A collapsed move of each row's tau and mu. Integrating out mu and the betas crosses tau's funnel.

    With sums over the row, A = 1 / mu_sd^2 + sum k p and B = sum k (h - p theta), both functions of tau:

    Target:          q(mu | tau) = N(mu; B / A, 1 / A)
                     log q(tau) = `tau_log_prior` + sum log Z(m = theta) + (B^2 / A - log A) / 2
    Proposal:        tau' by two Metropolis-Hastings steps on q(tau). With y standard logistic, s = 0.62 SD
                     and x = (tau - mean) / s from `tau_moments`, each offers
                         x' = y, given tau' > 0   with probability 0.86, accepted on d(log q) + F(x) - F(x')
                         tau' = |tau + s y|       with probability 0.14, accepted on d(log q)
                     Steps in log tau would stick near zero, where a half-normal prior is flat.
                     Then mu' by the score proposal, with u taken under tau and u' under tau'.
    Log acceptance:  W + d(R), for tau and mu together
    """
    now, before, log_acceptance = bias.parameters, bias.before, flat(bias.log_acceptance)
    to_scores(cells, bias, theta)
    marginals, scores = bias.marginals[0], bias.marginals[2, 0]
    _tau_log_marginal(model.priors, cells, bias, theta, marginals)
    for row in range(len(theta)):
        before[MU, row], before[TAU, row] = now[MU, row], now[TAU, row]
        scores[row] = (now[MU, row] - marginals[1, row]) / marginals[2, row]
    for _ in range(_TAU_STEPS):
        _step_tau(model, cells, bias, theta, stream)
    for row in range(len(theta)):
        score, log_acceptance[row] = next_score(scores[row], normal(stream), exponential(stream))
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
    """Exact Gibbs draws of each row's mu, then tau. This is the better move where data pin the betas.

    It needs extra = 0. With b = beta - theta, and sums over the row's M cells that have data:

        mu | tau, b    ~ N(B / A, 1 / A),  A = 1 / mu_sd^2 + sum 1 / (lambda tau^2)
                                           B = sum b / (lambda tau^2)
        tau^2 | mu, b  ~ InverseGamma(tau2_shape + M / 2, tau2_scale + sum (b - mu)^2 / (2 lambda))

    A cell with no data is integrated out, and keeps its (b - mu) / tau. Under a half-normal prior, tau has no
    such draw, and moves by `draw_stretch`.
    """
    now = bias.parameters
    for row in range(len(theta)):
        beta, has_data = cells.beta[row], bias.has_data[row]
        residual = cells.proposal[row]
        weight = cells.log_acceptance[row]
        mu = now[MU, row]
        tau = now[TAU, row]
        for column in range(len(beta)):
            residual[column] = beta[column] - theta[row, column] - mu
            weight[column] = has_data[column] / bias.variance_multiplier[row, column]
        posterior_precision = priors.mu_sd**-2 + total(weight) / tau**2
        shift = (dot(weight, residual) / tau**2 - mu / priors.mu_sd**2) / posterior_precision
        shift += normal(stream) / math.sqrt(posterior_precision)
        squares = weighted_dot(weight, residual, residual) - shift * (
            2.0 * dot(weight, residual) - shift * total(weight)
        )
        now[MU, row], count = mu + shift, total(has_data)
        if priors.tau_sd:
            now[TAU, row] *= draw_stretch(1.0 - count, (tau / priors.tau_sd) ** 2, squares / tau**2, stream)
        else:
            shape = priors.tau2_shape + 0.5 * count
            now[TAU, row] = math.sqrt((priors.tau2_scale + 0.5 * squares) / gamma(stream, shape))
        stretch = now[TAU, row] / tau - 1.0
        for column in range(len(beta)):
            beta[column] += (1.0 - has_data[column]) * (shift + stretch * residual[column])


@step
def adopt_bias(likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats) -> None:
    """Switch to the draw of stage 1 in `bias.adopted`, holding every z fixed.

    This has no acceptance step, so stage 2 cannot inform the bias. Nor does it preserve a target: it maps the
    betas' old conditional to their new one exactly only where r is constant, and leaves theta as it is. The
    sweeps that follow approach p(theta, beta | the draw, the data).
    """
    (n_rows, n_columns), band, extra = cells.beta.shape, rows_at_once(cells), bias.extra_variance[0]
    for first_row in range(0, n_rows, band):
        first, size = first_row * n_columns, min(band, n_rows - first_row) * n_columns
        old_mean, new_mean, new_variance = cells.proposal, cells.proposal_log_weight, cells.log_acceptance
        for place in range(size // n_columns):
            row = first_row + place
            effects, multiplier = theta[row % len(theta)], bias.variance_multiplier[row]
            old_mu, mu, tau = bias.parameters[MU, row], bias.adopted[MU, row], bias.adopted[TAU, row]
            for column in range(n_columns):
                old_mean[place, column], new_mean[place, column] = (
                    old_mu + effects[column],
                    mu + effects[column],
                )
                new_variance[place, column] = tau**2 * multiplier[column] + extra
        _carry_betas(cells, first, size)
        evaluate_from(likelihoods, first, part(cells.beta, first, size), part(cells.log_weight, first, size))
    copy(flat(bias.adopted), flat(bias.parameters))


@step
def _carry_betas(cells: Cells, first: int, size: int) -> None:
    """Give a band its new v, k and betas, from the old m, new m and new v that `adopt_bias` wrote."""
    old_mean, new_mean = flat(cells.proposal), flat(cells.proposal_log_weight)
    new_variance, beta = flat(cells.log_acceptance), part(cells.beta, first, size)
    linear_term, precision = part(cells.linear_term, first, size), part(cells.precision, first, size)
    variance, shrinkage = part(cells.variance, first, size), part(cells.shrinkage, first, size)
    for cell in range(size):
        old_v, old_k, new_v = variance[cell], shrinkage[cell], new_variance[cell]
        new_k = 1.0 / (1.0 + precision[cell] * new_v)
        gap = beta[cell] - old_k * (old_mean[cell] + old_v * linear_term[cell])
        centre = new_k * (new_mean[cell] + new_v * linear_term[cell])
        beta[cell] = centre + gap * math.sqrt(new_v * new_k / (old_v * old_k))
        variance[cell], shrinkage[cell] = new_v, new_k


@step
def adopt_shared_bias(
    model: Model, likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats, shared: Shared
) -> None:
    """As `adopt_bias`, also holding the standard scores of shared bias."""
    to_scores(cells, bias, shared.effects)
    shared_to_scores(cells, bias, theta, shared)
    draw = bias.adopted
    copy(flat(draw), flat(bias.parameters))
    for row in range(draw.shape[1]):
        own = draw[TAU, row] ** 2 - draw[OUTCOME_LOADING, row] ** 2 - draw[PAIR_LOADING, row] ** 2
        bias.parameters[TAU, row] = math.sqrt(max(own, (_LEAST_OWN * draw[TAU, row]) ** 2))
    set_variances(cells, bias, model.n_outcomes)
    shared_from_scores(cells, bias, theta, shared)
    from_scores(cells, bias, shared.effects)
    copy(flat(cells.proposal), flat(cells.beta))
    set_log_weights(likelihoods, cells.beta, cells.log_weight)


@step
def _set_spread(model: Model, cells: Cells, bias: Bias, spread: float) -> float:
    """Set extra = spread^2, and return log q(spread). `cells.log_acceptance` must hold each cell's m."""
    bias.extra_variance[0] = spread**2
    set_variances(cells, bias, model.n_outcomes)
    _set_log_marginals(cells, cells.log_acceptance, cells.proposal_log_weight)
    return total(flat(cells.proposal_log_weight)) - 0.5 * (spread / model.priors.database_sd) ** 2


@step
def move_spread(
    model: Model, likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats, stream: Stream
) -> None:
    """A collapsed move of the SD between databases, where extra = spread^2.

    Target:          log q(spread) = sum log Z - spread^2 / (2 database_sd^2),  for spread > 0
    Proposal:        4 Metropolis steps on q, each offering |spread + N(0, spread_step^2)|
    Log acceptance:  d(R), over all cells
    """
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
