"""Stage 1's moves of the loadings of shared bias, in the notation of `shared.py`. Theta is 0."""

import math

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.kernels import step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import MU, OUTCOME_LOADING, PAIR_LOADING, Model
from surveillance_platform.inference.moves.betas import OVERRELAXATION, next_score
from surveillance_platform.inference.moves.ridges import draw_stretch, scale
from surveillance_platform.inference.moves.shared import (
    accept_or_reject_shared,
    set_pair_scores,
)
from surveillance_platform.inference.randomness import Stream, exponential, normal
from surveillance_platform.inference.state import Bias, Cells, Shared
from surveillance_platform.inference.vector_math import dot, total, weighted_dot


@step
def _regress_loadings(
    model: Model,
    likelihoods: Likelihoods,
    cells: Cells,
    bias: Bias,
    shared: Shared,
    which: int,
    stream: Stream,
) -> None:
    """A collapsed move of each exposure's a, with w integrated out, or of its c, holding g.

    For a: x = f, y = 0 and K = 1 / (1 + P W). For c: x = g, y = a f and K = 1. With sums over outcomes,
    A = 1 / shared_sd^2 + sum K P x^2 and B = sum K x (H - P y):

    Target:          q(loading) = N(loading; B / A, 1 / A)
    Proposal:        the overrelaxed score proposal, with d(s) = K x d(loading)
    Log acceptance:  its term + d(R), for each exposure
    """
    (n_exposures, n_columns), is_pair = shared.values.shape, which == PAIR_LOADING
    loadings, proposed = bias.parameters[which], bias.before[which]
    log_acceptance = bias.log_acceptance[:n_exposures]
    for exposure in range(n_exposures):
        scores, change = (
            shared.pair_scores[exposure] if is_pair else shared.outcome_scores,
            shared.change[exposure],
        )
        other = bias.parameters[OUTCOME_LOADING, exposure] if is_pair else 0.0
        weight, gradient = shared.precision[exposure], shared.passed[exposure]
        of_pair = 0.0 if is_pair else bias.parameters[PAIR_LOADING, exposure] ** 2
        for column in range(n_columns):
            variance = of_pair * shared.pair_multipliers[exposure, column]
            change[column] = scores[column] / (1.0 + weight[column] * variance)
            gradient[column] = (
                shared.linear_term[exposure, column] - weight[column] * other * shared.outcome_scores[column]
            )
        linear_term = dot(change, gradient)
        precision = model.priors.shared_sd**-2 + weighted_dot(weight, change, scores)
        mean, sd = linear_term / precision, 1.0 / math.sqrt(precision)
        score, log_acceptance[exposure, 0] = next_score(
            (loadings[exposure] - mean) / sd, normal(stream), exponential(stream), OVERRELAXATION
        )
        proposed[exposure] = mean + sd * score
        scale(change, proposed[exposure] - loadings[exposure])
    accept_or_reject_shared(likelihoods, cells, shared, log_acceptance, stream)
    for exposure in range(n_exposures):
        if log_acceptance[exposure, 0] > 0.0:
            loadings[exposure] = proposed[exposure]


@step
def _slide(
    model: Model,
    bias: Bias,
    shared: Shared,
    which: int,
    first: int,
    last: int,
    scores: Floats,
    multipliers: Floats,
    stream: Stream,
) -> None:
    """Two moves that leave every m as it is, for one set of scores and the exposures from `first` to `last`.

    The loadings are stretched and the scores shrunk, by `draw_stretch`. Then x is added to every score, and
    x times its loading is taken from each row's mu. That is an exact Gibbs draw of x ~ N(B / A, 1 / A):

        A = sum 1 / multiplier + sum loading^2 / mu_sd^2
        B = sum loading mu / mu_sd^2 - sum score / multiplier
    """
    loadings, mu, n_exposures = bias.parameters[which], bias.parameters[MU], len(shared.values)
    moved, weights = loadings[first:last], shared.steps
    for column in range(len(scores)):
        weights[column] = 1.0 / multipliers[column]
    squares = weighted_dot(weights, scores, scores)
    stretch = draw_stretch(
        float(len(moved) - len(scores)), dot(moved, moved) / model.priors.shared_sd**2, squares, stream
    )
    scale(moved, stretch)
    scale(scores, 1.0 / stretch)
    linear_term, precision = -dot(weights, scores), total(weights)
    for exposure in range(first, last):
        for row in range(exposure, len(mu), n_exposures):
            linear_term += loadings[exposure] * mu[row] / model.priors.mu_sd**2
            precision += (loadings[exposure] / model.priors.mu_sd) ** 2
    level = linear_term / precision + normal(stream) / math.sqrt(precision)
    for column in range(len(scores)):
        scores[column] += level
    for exposure in range(first, last):
        for row in range(exposure, len(mu), n_exposures):
            mu[row] -= level * loadings[exposure]
        for column in range(len(scores)):
            shared.values[exposure, column] += level * loadings[exposure]


@step
def move_loadings(
    model: Model, likelihoods: Likelihoods, cells: Cells, bias: Bias, shared: Shared, stream: Stream
) -> None:
    """Every move of a and c. `shared` must hold H and P, which the change of mu then puts out of date."""
    n_exposures = len(shared.values)
    for which in range(PAIR_LOADING - model.shares_outcomes, PAIR_LOADING + model.shares_pairs):
        if which == PAIR_LOADING:
            set_pair_scores(bias, shared)
        _regress_loadings(model, likelihoods, cells, bias, shared, which, stream)
    for exposure in range(n_exposures * model.shares_pairs):
        scores, multipliers = shared.pair_scores[exposure], shared.pair_multipliers[exposure]
        _slide(model, bias, shared, PAIR_LOADING, exposure, exposure + 1, scores, multipliers, stream)
    if model.shares_outcomes:
        scores, multipliers = shared.outcome_scores, shared.outcome_multipliers
        _slide(model, bias, shared, OUTCOME_LOADING, 0, n_exposures, scores, multipliers, stream)
