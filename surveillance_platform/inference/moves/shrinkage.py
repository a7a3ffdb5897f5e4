"""Moves of the factors' scales, which shrink away the factors that a learned rank does not need."""

import math

from surveillance_platform.inference.jit.intrinsics import flat
from surveillance_platform.inference.jit.kernels import inline, step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import FIRST_SCALE, SCALE_DECAY, SCALE_LOG_SD, Model
from surveillance_platform.inference.moves.pairs import accept_or_reject_theta
from surveillance_platform.inference.moves.ridges import add_multiple, scale
from surveillance_platform.inference.randomness import Stream, accepts, normal
from surveillance_platform.inference.state import Cells, Pairs, Side
from surveillance_platform.inference.vector_math import dot, exp, log_ratio, weighted_dot

_LOG_DECAY = math.log(SCALE_DECAY)


@inline
def _score(model: Model, factor: int, sd: float) -> float:
    """The standard score of log sd under prior_f, the normal prior of the factor in place f."""
    log_first = log_ratio(sd, model.priors.exposure_factor_sd * FIRST_SCALE)
    return (log_first - factor * _LOG_DECAY) * (1 / SCALE_LOG_SD)


@inline
def _log_prior_change(score: float, shift: float) -> float:
    """d(log prior_f), when log sd moves by `shift` from this score."""
    return -shift * (1 / SCALE_LOG_SD) * (score + shift * (0.5 / SCALE_LOG_SD))


@step
def move_scales(model: Model, exposures: Side, outcomes: Side, stream: Stream) -> None:
    """Walk each factor's scale sD[f] twice, given D.

    Target:          prior_f(sD) sD^-J exp(-|D[:,f]|^2 / (2 sD^2)),  a density of log sD
    Proposal:        log sD' ~ N(log sD, 1.7^2 / J)
    Log acceptance:  d(log target)

    Then offer each two neighbouring factors a swap.

    Target:          prod prior_f(sD[f]), since no other term depends on the order
    Proposal:        exchange sD, D and O between f and f + 1
    Log acceptance:  d(log target) = -log(SCALE_DECAY) log(sD[f + 1] / sD[f]) / SCALE_LOG_SD^2
    """
    sd, n_exposures = exposures.prior_sd, model.n_exposures
    for factor in range(model.rank):
        squares = dot(exposures.values[factor], exposures.values[factor])
        for _ in range(2):
            shift = 1.7 / math.sqrt(n_exposures) * normal(stream)
            stretch, score = exp(shift), _score(model, factor, sd[factor])
            of_factors = 0.5 * squares / sd[factor] ** 2 * (1.0 - stretch**-2) - n_exposures * shift
            if accepts(stream, of_factors + _log_prior_change(score, shift)):
                sd[factor] *= stretch
    for first in range(model.rank - 1):
        second = first + 1
        gap = log_ratio(sd[second], sd[first])
        if accepts(stream, -gap * _LOG_DECAY / SCALE_LOG_SD**2):
            sd[first], sd[second] = sd[second], sd[first]
            for values in (exposures.values, outcomes.values):
                for block in range(values.shape[1]):
                    values[first, block], values[second, block] = values[second, block], values[first, block]


@step
def stretch_factor(
    model: Model,
    likelihoods: Likelihoods,
    cells: Cells,
    pairs: Pairs,
    exposures: Side,
    outcomes: Side,
    factor: int,
    stream: Stream,
) -> None:
    """A collapsed move that multiplies both D[:,f] and sD[f] by s. Near zero, each would pin the other.

    D[:,f] / sD[f] is held fixed. With x = D[j,f] O[f,o] and sums over pairs, A = sum P* x^2 and
    B = sum x (H* - P* t):

    Target:          log q(log s) = log prior_f(s sD[f]) + B (s - 1) - A (s - 1)^2 / 2,  now at s = 1
    Proposal:        3 Metropolis steps on q, each offering log s + N(0, SCALE_LOG_SD^2)
    Log acceptance:  d(R), over all cells

    `pairs` must hold H* - P* c, P*, and D O in `low_rank`, which is kept up to date.
    """
    loadings, scores, sd = exposures.values[factor], outcomes.values[factor], exposures.prior_sd[factor]
    for exposure in range(len(loadings)):
        for outcome in range(len(scores)):
            pairs.change[exposure, outcome] = loadings[exposure] * scores[outcome]
    change, weights, product = flat(pairs.change), flat(pairs.precision), flat(pairs.low_rank)
    linear_term = dot(change, flat(pairs.linear_term)) - weighted_dot(weights, change, product)  # B
    precision = weighted_dot(weights, change, change)  # A
    stretch, shift, log_density, score = 1.0, 0.0, 0.0, _score(model, factor, sd)
    for _ in range(3):
        trial_shift = shift + SCALE_LOG_SD * normal(stream)
        trial = exp(trial_shift)
        of_data = (trial - 1) * (linear_term - 0.5 * precision * (trial - 1))
        trial_log_density = _log_prior_change(score, trial_shift) + of_data
        if accepts(stream, trial_log_density - log_density):
            stretch, shift, log_density = trial, trial_shift, trial_log_density
    if stretch == 1.0:
        return
    own_variance = flat(pairs.own_variance)
    for pair in range(len(change)):
        change[pair] *= (stretch - 1.0) * (1.0 - weights[pair] * own_variance[pair])
    log_acceptance = exposures.log_acceptance[:1]
    log_acceptance[0, 0] = 0.0
    accept_or_reject_theta(likelihoods, cells, pairs, log_acceptance, stream)
    if log_acceptance[0, 0] > 0.0:
        for exposure in range(len(loadings)):
            add_multiple(pairs.low_rank[exposure], (stretch - 1.0) * loadings[exposure], scores)
        scale(loadings, stretch)
        exposures.prior_sd[factor] *= stretch
