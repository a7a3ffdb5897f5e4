"""The sampler for `modular` and `joint` inference: the moves, in order."""

from surveillance_platform.inference.compiled import Floats, Singles, kernel, step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import MU, NORMAL, Model
from surveillance_platform.inference.moves.betas import refresh_betas, set_log_weights, set_variances
from surveillance_platform.inference.moves.bias import (
    adopt_bias,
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
from surveillance_platform.inference.recording import Layout, record, record_pairwise_theta
from surveillance_platform.inference.state import Chain
from surveillance_platform.inference.vector_math import flat


@step
def sweep(model: Model, likelihoods: Likelihoods, chain: Chain) -> None:
    """Make each move that this model has, once."""
    cells, bias, pairs, own, exposures, outcomes, shared, stream = chain
    effects, has_own, is_shared = shared.effects, len(own.weights) > 0, len(shared.values) > 0
    if model.learns_bias:
        move_bias(model, likelihoods, cells, bias, effects, stream)
    elif model.n_databases > 1:
        move_spread(model, likelihoods, cells, bias, effects, stream)
    if has_own:
        multiply(exposures.values, outcomes.values, pairs.low_rank)
        add_class_effects(own, pairs.low_rank)
    if is_shared:
        move_shared_bias(model, likelihoods, cells, bias, pairs, shared, has_own, stream)
        integrate_shared_bias(bias, shared, pairs)
    elif model.rank or has_own:
        integrate_betas(cells, bias.parameters[MU], pairs.linear_term, pairs.precision)
    if is_shared and model.learns_bias:
        move_loadings(model, likelihoods, cells, bias, shared, stream)
    if has_own:
        move_own_terms(likelihoods, cells, pairs, own, stream)
    if model.learns_rank:
        redraw_own_terms(likelihoods, cells, pairs, own, stream)
        draw_own_weights(pairs, own, stream)
        integrate_own_terms(pairs)
        move_class_effects(model, likelihoods, cells, pairs, own, outcomes, stream)
        for factor in range(model.rank):
            stretch_factor(model, likelihoods, cells, pairs, exposures, outcomes, factor, stream)
        move_scales(model, exposures, outcomes, stream)
    if model.rank:
        move_factors(likelihoods, cells, pairs, exposures, outcomes, stream)
        rescale_factors(exposures, outcomes, stream)
        shear_factors(exposures, outcomes, stream)
    if model.rank and model.learns_bias:
        trade_levels(model, cells, bias, pairs.theta, exposures, outcomes, stream)
    if is_shared:
        set_effects(pairs.theta, shared)
    refresh_betas(likelihoods, cells, bias, effects, stream)
    if len(likelihoods.overlaps.expected):
        trade_overlapping_betas(likelihoods, cells, bias, effects, stream)
    if model.learns_bias and bias.extra_variance[0] == 0.0:
        draw_bias_given_betas(model.priors, cells, bias, effects, stream)
        set_variances(cells, bias, model.n_outcomes)
    if model.family != NORMAL:
        move_variance_multipliers(model, cells, bias, effects, stream)


@kernel
def advance(
    model: Model,
    likelihoods: Likelihoods,
    chain: Chain,
    bias_draws: Floats,
    sweeps: int,
    layout: Layout,
    shares: Floats,
    out: Singles,
    moments: Floats,
) -> None:
    """Fill `out` (draw, series), with `sweeps` sweeps to a draw.

    Draw i follows `bias_draws[i]`, if there are any. Each beta and its square are added to `moments`, if it
    has room.
    """
    cells, beta = chain.cells, flat(chain.cells.beta)
    set_variances(cells, chain.bias, model.n_outcomes)
    if len(chain.shared.values):
        set_effects(chain.pairs.theta, chain.shared)
    set_log_weights(likelihoods, cells, cells.beta, cells.log_weight)
    for draw in range(len(out)):
        if len(bias_draws):
            adopt_bias(
                model, likelihoods, chain.cells, chain.bias, chain.pairs.theta, chain.shared, bias_draws[draw]
            )
        for _ in range(sweeps):
            sweep(model, likelihoods, chain)
        record(model, chain, layout, shares, out[draw])
        if model.rank == 0 and model.n_databases == 1:
            record_pairwise_theta(model, chain, out[draw])
        for cell in range(moments.shape[1]):
            moments[0, cell] += beta[cell]
            moments[1, cell] += beta[cell] ** 2
