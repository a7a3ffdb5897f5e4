"""Moves of the exposures' and the outcomes' factors, each given the other."""

import math

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.intrinsics import flat
from surveillance_platform.inference.jit.kernels import inline, step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.moves.betas import WALK_BELOW, WALK_STEP
from surveillance_platform.inference.moves.pairs import accept_or_reject_theta
from surveillance_platform.inference.randomness import Stream, exponentials, normals
from surveillance_platform.inference.state import Cells, Pairs, Side
from surveillance_platform.inference.vector_math import dot, weighted_dot


@step
def multiply(exposures: Floats, outcomes: Floats, out: Floats) -> None:
    """The matrix of exposure by outcome that these factors give."""
    for exposure in range(exposures.shape[1]):
        row = out[exposure]
        for factor in range(len(exposures)):
            loading, kept = exposures[factor, exposure], 1.0 if factor else 0.0
            for outcome in range(outcomes.shape[1]):
                row[outcome] = kept * row[outcome] + loading * outcomes[factor, outcome]


@step
def _regress_exposures(pairs: Pairs, exposures: Side, outcomes: Floats) -> None:
    """Each exposure's B, and the lower triangle of its A less the prior's part. See `move_factors`."""
    for exposure in range(len(pairs.linear_term)):
        for factor in range(len(outcomes)):
            exposures.linear_term[factor, exposure] = dot(pairs.linear_term[exposure], outcomes[factor])
            for other in range(factor + 1):
                exposures.precision[factor, other, exposure] = weighted_dot(
                    pairs.precision[exposure], outcomes[factor], outcomes[other]
                )


@step
def _regress_outcomes(pairs: Pairs, outcomes: Side, exposures: Floats) -> None:
    """The same for each outcome's factors, with the loops turned so that the inner one is contiguous."""
    n_exposures, n_outcomes = pairs.linear_term.shape
    for exposure in range(n_exposures):
        linear_term = pairs.linear_term[exposure]
        precision = pairs.precision[exposure]
        kept = 1.0 if exposure else 0.0
        for factor in range(len(exposures)):
            loading, out = exposures[factor, exposure], outcomes.linear_term[factor]
            for outcome in range(n_outcomes):
                out[outcome] = kept * out[outcome] + loading * linear_term[outcome]
            for other in range(factor + 1):
                product, out = loading * exposures[other, exposure], outcomes.precision[factor, other]
                for outcome in range(n_outcomes):
                    out[outcome] = kept * out[outcome] + product * precision[outcome]


@step
def _propose_steps(side: Side, stream: Stream) -> None:
    """Write each block's step x' - x to `proposal`, and its W to `log_acceptance`.

    With the Cholesky factor A = C C^T, the scores are u = C^T x - C^-1 B. Each inner loop runs over blocks.
    """
    (rank, n_blocks), cholesky = side.values.shape, side.precision
    _factorise(side)
    log_acceptance, choice = flat(side.log_acceptance), exponentials(stream, n_blocks)
    walk = WALK_STEP / math.sqrt(rank)
    for block in range(n_blocks):
        log_acceptance[block] = 0.0
    for factor in range(rank - 1, -1, -1):
        minus_score, steps = side.linear_term[factor], side.proposal[factor]
        for later in range(factor, rank):
            _take_products(minus_score, cholesky[later, factor], side.values[later])
        noise = normals(stream, n_blocks)
        for block in range(n_blocks):
            walks, walked, back = choice[block] < WALK_BELOW, walk * noise[block], minus_score[block]
            steps[block] = walked if walks else noise[block] + back
            log_acceptance[block] += walked * (back - 0.5 * walked) if walks else 0.0
        for later in range(factor + 1, rank):
            _take_products(steps, cholesky[later, factor], side.proposal[later])
        _divide(steps, cholesky[factor, factor])


@step
def _factorise(side: Side) -> None:
    """The lower triangle of `precision` becomes C, and `linear_term` becomes C^-1 B."""
    rank, cholesky, linear_term = len(side.values), side.precision, side.linear_term
    for factor in range(rank):
        diagonal, prior_precision = cholesky[factor, factor], side.prior_sd[factor] ** -2
        for block in range(len(diagonal)):
            diagonal[block] = math.sqrt(diagonal[block] + prior_precision)
        _divide(linear_term[factor], diagonal)
        for later in range(factor + 1, rank):
            _divide(cholesky[later, factor], diagonal)
            _take_products(linear_term[later], cholesky[later, factor], linear_term[factor])
            for other in range(factor + 1, later + 1):
                _take_products(cholesky[later, other], cholesky[later, factor], cholesky[other, factor])


@inline
def _take_products(values: Floats, first: Floats, second: Floats) -> None:
    for index in range(len(values)):
        values[index] -= first[index] * second[index]


@inline
def _divide(values: Floats, divisors: Floats) -> None:
    for index in range(len(values)):
        values[index] /= divisors[index]


@step
def accept_or_reject_factors(
    likelihoods: Likelihoods, cells: Cells, pairs: Pairs, side: Side, stream: Stream
) -> None:
    """Decide on the steps in `side.proposal`, whose d(t) is in `pairs.change`."""
    change, precision, own_variance = flat(pairs.change), flat(pairs.precision), flat(pairs.own_variance)
    if own_variance[0] > 0.0:
        for pair in range(len(change)):  # d(theta) = K d(t), and K = 1 - P* V
            change[pair] *= 1.0 - precision[pair] * own_variance[pair]
    accept_or_reject_theta(likelihoods, cells, pairs, side.log_acceptance, stream)
    log_acceptance = flat(side.log_acceptance)
    for factor in range(len(side.values)):
        values, steps = side.values[factor], side.proposal[factor]
        for block in range(len(values)):
            moved = values[block] + steps[block]
            values[block] = moved if log_acceptance[block] > 0.0 else values[block]


@step
def move_factors(
    likelihoods: Likelihoods, cells: Cells, pairs: Pairs, exposures: Side, outcomes: Side, stream: Stream
) -> None:
    """A collapsed move of each exposure's factors, x = D[j,:], then of each outcome's, x = O[:,o].

    For exposure j, with sums over outcomes; for an outcome, D and O change places:

        A = diag(1 / sD^2) + sum P* O[:,o] O[:,o]^T,   B = sum (H* - P* c[o]) O[:,o]

    Target:          q(x) = N(x; A^-1 B, A^-1)
    Proposal:        the score proposal on the vector u, with a walk of 1.5 / sqrt(rank) in each element
    Log acceptance:  W + d(R), for each exposure or outcome, where a walk has W = (|u|^2 - |u'|^2) / 2
    """
    _regress_exposures(pairs, exposures, outcomes.values)
    _propose_steps(exposures, stream)
    multiply(exposures.proposal, outcomes.values, pairs.change)
    accept_or_reject_factors(likelihoods, cells, pairs, exposures, stream)

    _regress_outcomes(pairs, outcomes, exposures.values)
    _propose_steps(outcomes, stream)
    multiply(exposures.values, outcomes.proposal, pairs.change)
    accept_or_reject_factors(likelihoods, cells, pairs, outcomes, stream)
