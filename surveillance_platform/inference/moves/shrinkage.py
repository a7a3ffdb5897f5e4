"""Moves of the factors' scales, which shrink away the factors that a learned rank does not need."""

import math

from surveillance_platform.inference.compiled import inline, step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import FIRST_SCALE, SCALE_DECAY, SCALE_LOG_SD, Model
from surveillance_platform.inference.moves.pairs import accept_or_reject_theta
from surveillance_platform.inference.moves.ridges import scale
from surveillance_platform.inference.randomness import Stream, accepts, normal
from surveillance_platform.inference.state import Cells, Pairs, Side
from surveillance_platform.inference.vector_math import dot, exp, log, weighted_dot

_LOG_DECAY = math.log(SCALE_DECAY)


@inline
def _log_prior(model: Model, factor: int, sd: float) -> float:
    """log prior_f(sd): the normal log density of log sd, for the factor in place f."""
    log_first = log(sd / (model.priors.exposure_factor_sd * FIRST_SCALE))
    return -0.5 * ((log_first - factor * _LOG_DECAY) * (1 / SCALE_LOG_SD)) ** 2


@step
def move_scales(model: Model, exposures: Side, outcomes: Side, stream: Stream) -> None:
    """Walk each factor's scale sD[f] twice, given D.

    Target:          prior_f(sD) sD^-J exp(-|D[:,f]|^2 / (2 sD^2)),  a density of log sD
    Proposal:        log sD' ~ N(log sD, 1.7^2 / J)
    Log acceptance:  d(log target)

    Then offer each two neighbouring factors a swap.

    Target:          prod prior_f(sD[f]), since no other term depends on the order
    Proposal:        exchange sD, D and O between f and f + 1
    Log acceptance:  d(log target)
    """
    sd, n_exposures = exposures.prior_sd, model.n_exposures
    for factor in range(model.rank):
        squares = dot(exposures.values[factor], exposures.values[factor])
        for _ in range(2):
            shift = 1.7 / math.sqrt(n_exposures) * normal(stream)
            trial = sd[factor] * exp(shift)
            log_likelihood_ratio = 0.5 * squares * (sd[factor] ** -2 - trial**-2) - n_exposures * shift
            if accepts(
                stream,
                log_likelihood_ratio
                + _log_prior(model, factor, trial)
                - _log_prior(model, factor, sd[factor]),
            ):
                sd[factor] = trial
    for first in range(model.rank - 1):
        second = first + 1
        swapped = _log_prior(model, first, sd[second]) + _log_prior(model, second, sd[first])
        as_is = _log_prior(model, first, sd[first]) + _log_prior(model, second, sd[second])
        if accepts(stream, swapped - as_is):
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
    """
    loadings, scores, sd = exposures.values[factor], outcomes.values[factor], exposures.prior_sd[factor]
    linear_term = precision = 0.0  # B and A
    for exposure, loading in enumerate(loadings):
        weights = pairs.precision[exposure]
        linear_term += loading * dot(pairs.linear_term[exposure], scores)
        precision += loading**2 * weighted_dot(weights, scores, scores)
        for other in range(model.rank):
            cross_product = weighted_dot(weights, scores, outcomes.values[other])
            linear_term -= loading * exposures.values[other, exposure] * cross_product
    stretch, log_density = 1.0, _log_prior(model, factor, sd)
    for _ in range(3):
        trial = stretch * exp(SCALE_LOG_SD * normal(stream))
        trial_log_density = _log_prior(model, factor, trial * sd) + (trial - 1) * (
            linear_term - 0.5 * precision * (trial - 1)
        )
        if accepts(stream, trial_log_density - log_density):
            stretch, log_density = trial, trial_log_density
    if stretch == 1.0:
        return
    for exposure, loading in enumerate(loadings):
        for outcome in range(len(scores)):
            own_shrinkage = 1.0 - pairs.precision[exposure, outcome] * pairs.own_variance[exposure, outcome]
            pairs.change[exposure, outcome] = (stretch - 1.0) * loading * scores[outcome] * own_shrinkage
    log_acceptance = exposures.log_acceptance[:1]
    log_acceptance[0, 0] = 0.0
    accept_or_reject_theta(likelihoods, cells, pairs, log_acceptance, stream)
    if log_acceptance[0, 0] > 0.0:
        scale(loadings, stretch)
        exposures.prior_sd[factor] *= stretch
