"""Class effects: under a learned rank, a few outcomes have an effect that every exposure shares.

A free factor could hold these too, but a few exposures cannot teach it its loadings, so it would gain no
power.
"""

import math

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.kernels import step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import CLASS_SHARE, Model
from surveillance_platform.inference.moves.betas import WALK_BELOW, next_score
from surveillance_platform.inference.moves.pairs import accept_or_reject_theta
from surveillance_platform.inference.randomness import Stream, exponentials, normals, reserve, uniform_at
from surveillance_platform.inference.state import Cells, OwnTerms, Pairs, Side
from surveillance_platform.inference.vector_math import exp, log

_PRIOR_LOG_ODDS = math.log(CLASS_SHARE / (1.0 - CLASS_SHARE))


@step
def add_class_effects(own: OwnTerms, low_rank: Floats) -> None:
    """Turn D O into t = D O + c."""
    for exposure in range(len(low_rank)):
        for outcome in range(low_rank.shape[1]):
            low_rank[exposure, outcome] += own.class_effects[0, outcome]


@step
def move_class_effects(
    model: Model,
    likelihoods: Likelihoods,
    cells: Cells,
    pairs: Pairs,
    own: OwnTerms,
    outcomes: Side,
    stream: Stream,
) -> None:
    """A collapsed move of each outcome's c, with the own terms integrated out.

    The prior is N(0, pairwise_sd^2) with probability CLASS_SHARE, and otherwise c = 0. With sums over
    exposures, A = 1 / pairwise_sd^2 + sum P* and B = sum (H* - P* (D O)):

    Target:          q(c | c != 0) = N(c; B / A, 1 / A)
                     logit q(c != 0) = logit CLASS_SHARE + (B^2 / A - log(A pairwise_sd^2)) / 2
    Proposal:        the score proposal. Its fresh draw first draws from q whether c' = 0; its walk leaves
                     c = 0 as it is.
    Log acceptance:  W + d(R), for each outcome

    `pairs` must hold H*, P* and t. Its `linear_term` ends as H* - P* c, the linear term for D O. The work
    arrays are those of `outcomes`.
    """
    effect, proposal, log_acceptance = own.class_effects[0], own.class_effects[1], outcomes.log_acceptance[0]
    linear_term = outcomes.linear_term[0]
    posterior_precision = outcomes.proposal[0]
    prior_precision = model.priors.pairwise_sd**-2
    for outcome in range(model.n_outcomes):
        linear_term[outcome], posterior_precision[outcome] = 0.0, prior_precision
    for exposure in range(model.n_exposures):
        for outcome in range(model.n_outcomes):
            weight = pairs.precision[exposure, outcome]
            of_factors = pairs.low_rank[exposure, outcome] - effect[outcome]
            linear_term[outcome] += pairs.linear_term[exposure, outcome] - weight * of_factors
            posterior_precision[outcome] += weight
    noise, choice = normals(stream, model.n_outcomes), exponentials(stream, model.n_outcomes)
    counter = reserve(stream, model.n_outcomes)
    for outcome in range(model.n_outcomes):
        centre, now = linear_term[outcome] / posterior_precision[outcome], effect[outcome]
        sd = 1.0 / math.sqrt(posterior_precision[outcome])
        log_odds = _PRIOR_LOG_ODDS + 0.5 * (centre * linear_term[outcome] + log(prior_precision * sd * sd))
        is_drawn = uniform_at(counter, outcome) * (1.0 + exp(-log_odds)) < 1.0
        is_on = now != 0.0 if choice[outcome] < WALK_BELOW else is_drawn
        score, log_acceptance[outcome] = next_score((now - centre) / sd, noise[outcome], choice[outcome])
        proposal[outcome] = centre + sd * score if is_on else 0.0
    for exposure in range(model.n_exposures):
        for outcome in range(model.n_outcomes):
            own_shrinkage = 1.0 - pairs.precision[exposure, outcome] * pairs.own_variance[exposure, outcome]
            pairs.change[exposure, outcome] = (proposal[outcome] - effect[outcome]) * own_shrinkage
    accept_or_reject_theta(likelihoods, cells, pairs, outcomes.log_acceptance, stream)
    for outcome in range(model.n_outcomes):
        effect[outcome] = proposal[outcome] if log_acceptance[outcome] > 0.0 else effect[outcome]
    for exposure in range(model.n_exposures):
        for outcome in range(model.n_outcomes):
            pairs.linear_term[exposure, outcome] -= pairs.precision[exposure, outcome] * effect[outcome]
