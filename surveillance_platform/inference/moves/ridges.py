"""Moves along directions that the data cannot see, or hardly, and that one-sided moves cross only slowly."""

import math

from surveillance_platform.inference.compiled import Floats, inline, step
from surveillance_platform.inference.likelihood.forms import RATE, SLOPE, Likelihoods
from surveillance_platform.inference.likelihood.overlaps import shared_rate
from surveillance_platform.inference.model import MU, Model
from surveillance_platform.inference.moves.betas import set_log_weights, set_prior_means
from surveillance_platform.inference.randomness import Stream, accepts, logistic, logistic_log_ratio, normal
from surveillance_platform.inference.state import Bias, Cells, Side
from surveillance_platform.inference.vector_math import dot, exp, exponentiate, flat, log, total


@inline
def add_multiple(target: Floats, multiple: float, source: Floats) -> None:
    for index in range(len(target)):
        target[index] += multiple * source[index]


@inline
def scale(values: Floats, multiple: float) -> None:
    for index in range(len(values)):
        values[index] *= multiple


@step
def rescale_factors(exposures: Side, outcomes: Side, stream: Stream) -> None:
    """Multiply a factor's exposure side by c, and divide its outcome side by c. Only the priors notice.

    For s = log c the density is exp(surplus * s - left * exp(2 s) / 2 - right * exp(-2 s) / 2).
    """
    surplus = exposures.values.shape[1] - outcomes.values.shape[1]
    for factor in range(len(exposures.values)):
        left = dot(exposures.values[factor], exposures.values[factor]) / exposures.prior_sd[factor] ** 2
        right = dot(outcomes.values[factor], outcomes.values[factor]) / outcomes.prior_sd[factor] ** 2
        root = math.sqrt(surplus**2 + 4.0 * left * right)
        mode = 0.5 * log((root + surplus) / (2.0 * left) if surplus > 0 else 2.0 * right / (root - surplus))
        width, score = min(0.6 / math.sqrt(2.0 * root), 1.0), logistic(stream)
        shift = mode + width * score
        stretch = exp(shift)
        log_target_ratio = (
            surplus * shift - 0.5 * left * (stretch**2 - 1.0) - 0.5 * right * (stretch**-2 - 1.0)
        )
        if accepts(stream, log_target_ratio + logistic_log_ratio(-mode / width, score)):
            scale(exposures.values[factor], stretch)
            scale(outcomes.values[factor], 1.0 / stretch)


@step
def shear_factors(exposures: Side, outcomes: Side, stream: Stream) -> None:
    """Add c times one exposure factor to another, and undo it on the outcome side. c is Gaussian."""
    left, right = exposures.values, outcomes.values
    for factor in range(len(left)):
        for other in range(len(left)):
            if other != factor:
                left_precision, right_precision = (
                    exposures.prior_sd[factor] ** -2,
                    outcomes.prior_sd[other] ** -2,
                )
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
    """Under joint inference: raise a factor by c for all outcomes, and lower each mu to match. c is Gaussian.

    Only the controls and the priors can tell a shared effect from bias.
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
    """Raise one beta and lower another that shares its person-time, by a random walk."""
    overlaps, terms = likelihoods.overlaps, likelihoods.terms
    set_prior_means(bias, theta, cells.proposal)
    beta, mean, variance = flat(cells.beta), flat(cells.proposal), flat(cells.variance)
    ratio = cells.rate_ratios[0]
    exponentiate(beta, ratio)
    for index in range(len(overlaps.partners)):
        first, second = overlaps.partners[index, 0], overlaps.partners[index, 1]
        precision = overlaps.partner_events[index] + 1.0 / variance[first] + 1.0 / variance[second]
        change = 2.4 * normal(stream) / math.sqrt(precision)
        first_ratio, second_ratio, growth, log_acceptance = ratio[first], ratio[second], exp(change), 0.0
        for cell, shift, factor in ((first, change, growth), (second, -change, 1.0 / growth)):
            rate = ratio[cell] * (terms[RATE, cell] + shared_rate(overlaps, ratio, cell))
            log_acceptance += terms[SLOPE, cell] * shift - rate * (factor - 1.0)
            log_acceptance -= shift * (beta[cell] + 0.5 * shift - mean[cell]) / variance[cell]
            ratio[cell] *= factor
        if accepts(stream, log_acceptance):
            beta[first], beta[second] = beta[first] + change, beta[second] - change
        else:
            ratio[first], ratio[second] = first_ratio, second_ratio
    set_log_weights(likelihoods, cells, cells.beta, cells.log_weight)
