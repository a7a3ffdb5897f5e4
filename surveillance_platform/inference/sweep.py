"""Which moves each model makes in one sweep, and the compiled loop that makes them.

Each move is compiled on its own, when a model first needs it, and is called by its address.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from surveillance_platform.inference.arrays import Floats, Integers, Singles
from surveillance_platform.inference.draws import Layout, record, record_pairwise_theta
from surveillance_platform.inference.jit.intrinsics import call, flat
from surveillance_platform.inference.jit.kernels import addresses, kernel
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import MU, NORMAL, Model
from surveillance_platform.inference.moves.betas import (
    WALK_BELOW,
    refresh_betas,
    set_log_weights,
    set_variances,
)
from surveillance_platform.inference.moves.bias import (
    adopt_bias,
    adopt_shared_bias,
    draw_bias_given_betas,
    move_bias,
    move_spread,
)
from surveillance_platform.inference.moves.class_effects import add_class_effects, move_class_effects
from surveillance_platform.inference.moves.factors import move_factors, multiply
from surveillance_platform.inference.moves.loadings import move_loadings
from surveillance_platform.inference.moves.own_terms import draw_own_weights, move_own_terms, redraw_own_terms
from surveillance_platform.inference.moves.pairs import integrate_betas, integrate_own_terms
from surveillance_platform.inference.moves.ridges import (
    rescale_factors,
    shear_factors,
    trade_levels,
    trade_overlapping_betas,
)
from surveillance_platform.inference.moves.robust import move_variance_multipliers
from surveillance_platform.inference.moves.shared import integrate_shared_bias, move_shared_bias, set_effects
from surveillance_platform.inference.moves.shrinkage import move_scales, stretch_factor
from surveillance_platform.inference.randomness import exponential
from surveillance_platform.inference.state import Chain
from surveillance_platform.inference.vector_math import copy

Move = Callable[[Model, Likelihoods, Chain], None]
_WHOLE_EVERY = 4  # of the sweeps to a draw, counting back from the last. The others are short.


class Schedule(NamedTuple):
    """The addresses of a model's moves."""

    adoption: Integers
    whole: Integers
    short: Integers  # without the moves that do little to help theta follow a new draw of the bias


class Trace(NamedTuple):
    """What is kept from a window of the warm-up, to tune the sampler."""

    series: Integers
    draws: Singles  # draw, one of those series
    moments: Floats  # (sum, sum of squares), cell: of the betas


def _adopt(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    adopt_bias(likelihoods, chain.cells, chain.bias, chain.pairs.theta)


def _adopt_shared(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    adopt_shared_bias(model, likelihoods, chain.cells, chain.bias, chain.pairs.theta, chain.shared)


def _bias(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    move_bias(model, likelihoods, chain.cells, chain.bias, chain.shared.effects, chain.stream)


def _spread(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    move_spread(model, likelihoods, chain.cells, chain.bias, chain.shared.effects, chain.stream)


def _low_rank(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    multiply(chain.exposures.values, chain.outcomes.values, chain.pairs.low_rank)
    add_class_effects(chain.own, chain.pairs.low_rank)


def _shared_bias(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    cells, bias, shared, has_own = chain.cells, chain.bias, chain.shared, len(chain.own.weights) > 0
    move_shared_bias(model, likelihoods, cells, bias, chain.pairs, shared, has_own, chain.stream)
    integrate_shared_bias(bias, shared, chain.pairs)
    if model.learns_bias:
        move_loadings(model, likelihoods, cells, bias, shared, chain.stream)


def _integrate(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    integrate_betas(chain.cells, chain.bias.parameters[MU], chain.pairs.linear_term, chain.pairs.precision)


def _own_terms(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    cells, pairs, own, stream = chain.cells, chain.pairs, chain.own, chain.stream
    move_own_terms(likelihoods, cells, pairs, own, stream)
    redraw_own_terms(likelihoods, cells, pairs, own, stream)
    if model.learns_rank:
        integrate_own_terms(pairs)
        move_class_effects(model, likelihoods, cells, pairs, own, chain.outcomes, stream)


def _scales(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    cells, pairs, stream = chain.cells, chain.pairs, chain.stream
    draw_own_weights(pairs, chain.own, stream)
    multiply(chain.exposures.values, chain.outcomes.values, pairs.low_rank)
    for factor in range(model.rank):
        stretch_factor(model, likelihoods, cells, pairs, chain.exposures, chain.outcomes, factor, stream)
    move_scales(model, chain.exposures, chain.outcomes, stream)


def _factors(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    move_factors(likelihoods, chain.cells, chain.pairs, chain.exposures, chain.outcomes, chain.stream)


def _ridges(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    rescale_factors(chain.exposures, chain.outcomes, chain.stream)
    shear_factors(chain.exposures, chain.outcomes, chain.stream)


def _levels(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    theta = chain.pairs.theta
    trade_levels(model, chain.cells, chain.bias, theta, chain.exposures, chain.outcomes, chain.stream)


def _betas(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    if len(chain.shared.values):
        set_effects(chain.pairs.theta, chain.shared)
    is_wide = model.family != NORMAL and exponential(chain.stream) < WALK_BELOW
    refresh_betas(likelihoods, chain.cells, chain.bias, chain.shared.effects, is_wide, chain.stream)


def _overlaps(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    if len(likelihoods.overlaps.expected):  # the approximations, which start the warm-up, have none
        trade_overlapping_betas(likelihoods, chain.cells, chain.bias, chain.shared.effects, chain.stream)


def _bias_given_betas(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    if chain.bias.extra_variance[0] == 0.0:
        draw_bias_given_betas(model.priors, chain.cells, chain.bias, chain.shared.effects, chain.stream)
        set_variances(chain.cells, chain.bias, model.n_outcomes)


def _heavy_tails(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    move_variance_multipliers(model, chain.cells, chain.bias, chain.shared.effects, chain.stream)


def schedule_of(model: Model, likelihoods: Likelihoods, chain: Chain) -> Schedule:
    """The moves that this model has, in order. The arguments are references, as `advance` will be given."""
    has_own, is_shared = len(chain.own.weights) > 0, len(chain.shared.values) > 0
    adoption: dict[Move, Any] = {_adopt_shared if is_shared else _adopt: not model.learns_bias}
    whole: dict[Move, Any] = {
        _bias: model.learns_bias,
        _spread: model.n_databases > 1 and not model.learns_bias,
        _low_rank: has_own,
        _shared_bias: is_shared,
        _integrate: (model.rank or has_own) and not is_shared,
        _own_terms: has_own,
        _scales: model.learns_rank,
        _factors: model.rank,
        _ridges: model.rank,
        _levels: model.rank and model.learns_bias,
        _betas: True,
        _overlaps: len(likelihoods.overlaps.expected),
        _bias_given_betas: model.learns_bias,
        _heavy_tails: model.family != NORMAL,
    }
    is_plain = model.family == NORMAL and not is_shared and not len(likelihoods.overlaps.expected)
    short = whole | {_scales: False, _ridges: False, _betas: not (model.rank and is_plain)}
    return Schedule._make(
        addresses([move for move, is_made in moves.items() if is_made], model, likelihoods, chain)
        for moves in (adoption, whole, short)
    )


@kernel
def advance(
    model: Model,
    likelihoods: Likelihoods,
    chain: Chain,
    schedule: Schedule,
    bias_draws: Floats,
    sweeps: int,
    thinning: int,
    layout: Layout,
    shares: Floats,
    out: Singles,
    trace: Trace,
) -> None:
    """Make draws into `out` (draw, series) or `trace`, whichever is longer.

    A draw takes `thinning` times `sweeps` sweeps. Draw i conditions on `bias_draws[i]`, if there are any.
    """
    cells, beta = chain.cells, flat(chain.cells.beta)
    set_variances(cells, chain.bias, model.n_outcomes)
    if len(chain.shared.values):
        set_effects(chain.pairs.theta, chain.shared)
    set_log_weights(likelihoods, cells.beta, cells.log_weight)
    for draw in range(max(len(out), len(trace.draws))):
        if len(bias_draws):
            copy(flat(bias_draws[draw]), flat(chain.bias.adopted))
        for index in range(len(schedule.adoption)):
            call(schedule.adoption[index], (model, likelihoods, chain))
        for to_come in range(thinning * sweeps - 1, -1, -1):
            moves = schedule.short if to_come % sweeps % _WHOLE_EVERY else schedule.whole
            for index in range(len(moves)):
                call(moves[index], (model, likelihoods, chain))
        values = out[draw % len(out)]
        record(model, chain, layout, shares, values)
        if model.rank == 0 and not len(chain.own.weights):
            record_pairwise_theta(model, chain, values)
        for index in range(len(trace.series)):
            trace.draws[draw, index] = values[trace.series[index]]
        sums, squares = trace.moments[0], trace.moments[1]
        for cell in range(len(sums)):
            sums[cell] += beta[cell]
            squares[cell] += beta[cell] ** 2
