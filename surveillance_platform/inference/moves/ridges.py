"""Moves along directions in which the likelihood is flat, or nearly so, and other moves mix slowly."""

import math

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.intrinsics import flat
from surveillance_platform.inference.jit.kernels import inline, step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.likelihood.overlaps import shared_rate
from surveillance_platform.inference.likelihood.terms import RATE, SLOPE
from surveillance_platform.inference.model import MU, Model
from surveillance_platform.inference.moves.betas import set_log_weights, set_prior_means
from surveillance_platform.inference.randomness import Stream, accepts, logistic, logistic_log_ratio, normal
from surveillance_platform.inference.state import Bias, Cells, Side
from surveillance_platform.inference.vector_math import dot, exp, exponentiate, log, total


@inline
def add_multiple(target: Floats, multiple: float, source: Floats) -> None:
    for index in range(len(target)):
        target[index] += multiple * source[index]


@inline
def scale(values: Floats, multiple: float) -> None:
    for index in range(len(values)):
        values[index] *= multiple


@step
def draw_stretch(surplus: float, left: float, right: float, stream: Stream) -> float:
    """exp(s), by which to multiply some normal variables and divide others; 1 if the proposal is rejected.

    A is `left`, the sum of the squared standard scores of those multiplied, and B is `right`, that of those
    divided. With `surplus` more of the first than of the second, the log Jacobian is surplus * s:

    Target:          log p(s) = surplus s - A exp(2 s) / 2 - B exp(-2 s) / 2,  now at s = 0
    Proposal:        s' = mode + width y, with y standard logistic, the mode that of p, and
                     width = min(1, 0.6 / sqrt(-(log p)''(mode))). To overrelax, y takes the sign that puts
                     s' on the other side of the mode.
    Log acceptance:  log p(s') - log p(0) + F(-mode / width) - F(y)
    """
    root = math.sqrt(surplus**2 + 4.0 * left * right)
    mode = 0.5 * log((root + surplus) / (2.0 * left) if surplus > 0 else 2.0 * right / (root - surplus))
    width, score = min(0.6 / math.sqrt(2.0 * root), 1.0), math.copysign(logistic(stream), mode)
    shift = mode + width * score
    stretch = exp(shift)
    log_target_ratio = surplus * shift - 0.5 * left * (stretch**2 - 1.0) - 0.5 * right * (stretch**-2 - 1.0)
    return stretch if accepts(stream, log_target_ratio + logistic_log_ratio(-mode / width, score)) else 1.0


@step
def rescale_factors(exposures: Side, outcomes: Side, stream: Stream) -> None:
    """For each factor f, multiply D[:,f] and divide O[f,:] by `draw_stretch`. Theta does not change."""
    surplus = float(exposures.values.shape[1] - outcomes.values.shape[1])
    for factor in range(len(exposures.values)):
        left = dot(exposures.values[factor], exposures.values[factor]) / exposures.prior_sd[factor] ** 2
        right = dot(outcomes.values[factor], outcomes.values[factor]) / outcomes.prior_sd[factor] ** 2
        stretch = draw_stretch(surplus, left, right, stream)
        scale(exposures.values[factor], stretch)
        scale(outcomes.values[factor], 1.0 / stretch)


@step
def shear_factors(exposures: Side, outcomes: Side, stream: Stream) -> None:
    """For each two factors f != i, add s D[:,i] to D[:,f] and subtract s O[f,:] from O[i,:].

    Theta does not change and the Jacobian is 1, so this is an exact Gibbs draw of s ~ N(B / A, 1 / A):

        A = |D[:,i]|^2 / sD[f]^2 + |O[f,:]|^2 / sO^2
        B = O[f,:] . O[i,:] / sO^2 - D[:,f] . D[:,i] / sD[f]^2
    """
    left, right = exposures.values, outcomes.values
    for factor in range(len(left)):
        for other in range(len(left)):
            if other != factor:
                left_precision = exposures.prior_sd[factor] ** -2
                right_precision = outcomes.prior_sd[other] ** -2
                posterior_precision = left_precision * dot(left[other], left[other])
                posterior_precision += right_precision * dot(right[factor], right[factor])
                linear_term = right_precision * dot(right[factor], right[other])
                linear_term -= left_precision * dot(left[factor], left[other])
                shear = linear_term / posterior_precision + normal(stream) / math.sqrt(posterior_precision)
                add_multiple(left[factor], shear, left[other])
                add_multiple(right[other], -shear, right[factor])


@step
def trade_levels(
    model: Model, cells: Cells, bias: Bias, theta: Floats, exposures: Side, outcomes: Side, stream: Stream
) -> None:
    """Under joint inference, for each factor f, add s to all of O[f,:] and subtract s D[:,f] from mu.

    Only the controls' m changes and the Jacobian is 1, so this is an exact Gibbs draw of s ~ N(B / A, 1 / A).
    With sums over the controls' cells, of every exposure j:

        A = n / sO^2 + |D[:,f]|^2 / mu_sd^2 + sum D[j,f]^2 / v
        B = -(1 . O[f,:]) / sO^2 + D[:,f] . mu / mu_sd^2 - sum D[j,f] (beta - mu[j]) / v
    """
    mu, n_outcomes = bias.parameters[MU], model.n_outcomes
    for factor in range(model.rank):
        loadings, prior_precision = exposures.values[factor], outcomes.prior_sd[factor] ** -2
        posterior_precision = n_outcomes * prior_precision + dot(loadings, loadings) / model.priors.mu_sd**2
        linear_term = dot(loadings, mu) / model.priors.mu_sd**2 - prior_precision * total(
            outcomes.values[factor]
        )
        for row in range(len(mu)):
            n_controls = cells.beta.shape[1] - n_outcomes
            if n_controls:
                weight = loadings[row] / cells.variance[row, n_outcomes]
                posterior_precision += weight * loadings[row] * n_controls
                linear_term -= weight * (total(cells.beta[row, n_outcomes:]) - n_controls * mu[row])
        level = linear_term / posterior_precision + normal(stream) / math.sqrt(posterior_precision)
        add_multiple(mu, -level, loadings)
        for outcome in range(n_outcomes):
            outcomes.values[factor, outcome] += level
        for row in range(len(mu)):
            for outcome in range(n_outcomes):
                theta[row, outcome] += level * loadings[row]


@step
def trade_overlapping_betas(
    likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats, stream: Stream
) -> None:
    """A random walk on each two cells that share most of their events: beta1 + s and beta2 - s.

    Target:          N(beta1; m1, v1) N(beta2; m2, v2) exp(L), where L is the Poisson log likelihood, the sum
                     over patterns of observed * (sum of its betas) - expected * exp(sum of its betas)
    Proposal:        s ~ N(0, 2.4^2 / (partner_events + 1 / v1 + 1 / v2))
    Log acceptance:  d(L) - d((beta1 - m1)^2 / (2 v1) + (beta2 - m2)^2 / (2 v2))
    """
    overlaps, terms = likelihoods.overlaps, likelihoods.terms
    set_prior_means(bias, theta, cells.proposal)
    beta, mean, variance = flat(cells.beta), flat(cells.proposal), flat(cells.variance)
    ratio, linear_term = cells.rate_ratios[0], flat(cells.linear_term)
    exponentiate(beta, ratio)
    for index in range(len(overlaps.partners)):
        first, second = overlaps.partners[index, 0], overlaps.partners[index, 1]
        precision = overlaps.partner_events[index] + 1.0 / variance[first] + 1.0 / variance[second]
        change = 2.4 * normal(stream) / math.sqrt(precision)
        first_ratio, second_ratio, growth, log_acceptance = ratio[first], ratio[second], exp(change), 0.0
        for cell, shift, factor in ((first, change, growth), (second, -change, 1.0 / growth)):
            rate = ratio[cell] * (terms[RATE, cell] + shared_rate(overlaps, ratio, cell))
            log_acceptance += (terms[SLOPE, cell] + linear_term[cell]) * shift - rate * (factor - 1.0)
            log_acceptance -= shift * (beta[cell] + 0.5 * shift - mean[cell]) / variance[cell]
            ratio[cell] *= factor
        if accepts(stream, log_acceptance):
            beta[first], beta[second] = beta[first] + change, beta[second] - change
        else:
            ratio[first], ratio[second] = first_ratio, second_ratio
    set_log_weights(likelihoods, cells.beta, cells.log_weight)
