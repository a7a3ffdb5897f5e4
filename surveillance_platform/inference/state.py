"""The state of one chain, with the work arrays that its moves need."""

from typing import NamedTuple

import numpy as np

from surveillance_platform.inference import model as constants
from surveillance_platform.inference.arrays import Arena, Floats
from surveillance_platform.inference.model import Model, integrates_theta
from surveillance_platform.inference.randomness import Stream, new_stream


class Cells(NamedTuple):
    """Arrays of row by column. The symbols are those of `moves/__init__.py`."""

    beta: Floats
    log_weight: Floats  # r: the log likelihood at beta, less its Gaussian approximation
    linear_term: Floats  # h: the approximation is h * beta - p * beta^2 / 2
    precision: Floats  # p
    variance: Floats  # v: of beta around mu + theta
    shrinkage: Floats  # k = 1 / (1 + p * v)
    proposal: Floats
    proposal_log_weight: Floats
    log_acceptance: Floats
    rate_ratios: Floats  # (current, other), cell: exp(beta), while overlapping cells are moved


class Bias(NamedTuple):
    parameters: Floats  # parameter, row
    variance_multiplier: Floats  # row, column: lambda, which is 1 under the normal family
    has_data: Floats  # row, column: 1 or 0
    extra_variance: Floats  # one number
    tau_moments: Floats  # (mean, SD), row: steers proposals
    spread_step: Floats  # one number
    adopted: Floats  # like parameters: the draw of stage 1 that comes next
    before: Floats  # like parameters: what a rejected move restores
    marginals: Floats  # (current, offered, spare), (log q(tau), mu's mean, mu's SD), row
    log_acceptance: Floats  # row, 1


class Pairs(NamedTuple):
    """Arrays of exposure by outcome of interest."""

    theta: Floats  # with a column of zeros for each control
    change: Floats  # proposed, in theta
    linear_term: Floats  # H; H* after `integrate_own_terms`; H* - P* c after `move_class_effects`
    precision: Floats  # P; P* after `integrate_own_terms`
    low_rank: Floats  # t
    own_variance: Floats  # V
    log_acceptance: Floats
    passed: Floats  # the share of a change in theta that shared bias does not take back
    shared: Floats  # `Shared.values`


class Shared(NamedTuple):
    """Arrays of exposure by column, in the notation of `moves/shared.py`. Empty where no bias is shared."""

    values: Floats  # s
    change: Floats
    linear_term: Floats  # H
    precision: Floats  # P
    log_acceptance: Floats
    passed: Floats  # K a
    pair_scores: Floats  # g, as of the last `set_pair_scores`
    pair_multipliers: Floats  # G
    outcome_scores: Floats  # column: f
    outcome_multipliers: Floats  # column: F
    steps: Floats  # column
    conditional: Floats  # (mean, SD), column: of f under q
    effects: Floats  # row, column: theta + s. Where no bias is shared, this is `Pairs.theta` itself.


class OwnTerms(NamedTuple):
    """The mixture of normals from which each pair's own term comes. Empty where pairs have none."""

    variances: Floats
    weights: Floats
    reserve: Floats  # one number: the part of the last weight that is not learned
    proposed_variance: Floats  # pair
    class_effects: Floats  # (current, proposed), outcome: exactly 0 for an outcome that has none


class Side(NamedTuple):
    """The exposures' factors or the outcomes'. Each exposure, or outcome, is a block with one proposal."""

    values: Floats  # factor, block
    prior_sd: Floats  # factor
    proposal: Floats
    linear_term: Floats
    precision: Floats  # factor, factor, block
    log_acceptance: Floats  # exposure, 1 or 1, outcome


class Chain(NamedTuple):
    cells: Cells
    bias: Bias
    pairs: Pairs
    own: OwnTerms
    exposures: Side
    outcomes: Side
    shared: Shared
    stream: Stream


def new_chain(model: Model, has_data: Floats, seed: np.random.SeedSequence) -> Chain:
    """A chain at the priors' centre, with flat approximations."""
    priors, (n_rows, n_columns) = model.priors, has_data.shape
    arena = Arena(12 * has_data.size + 8000)
    full = arena.full
    pair_shape = model.n_exposures, model.n_outcomes
    typical_tau = (priors.tau2_scale / (priors.tau2_shape + 0.5)) ** 0.5
    loadings = (0.5 * priors.shared_sd * has for has in (model.shares_outcomes, model.shares_pairs))
    typical = np.array([0.0, typical_tau, 0.1, 1.0 + constants.WILD_EXCESS_MEDIAN, *loadings])[:, None]
    bias = Bias(
        parameters=full((constants.N_BIAS_PARAMETERS, n_rows), typical),
        variance_multiplier=full(has_data.shape, 1.0),
        has_data=full(has_data.shape, has_data),
        extra_variance=full(1, _first_extra_variance(model)),
        tau_moments=full((2, n_rows), typical_tau * np.array([[1.0], [0.5]])),
        spread_step=full(1, priors.database_sd),
        adopted=full((constants.N_BIAS_PARAMETERS, n_rows)),
        before=full((constants.N_BIAS_PARAMETERS, n_rows)),
        marginals=full((3, 3, n_rows)),
        log_acceptance=full((n_rows, 1)),
    )
    own = _new_own_terms(model, arena)
    theta = full((model.n_exposures, n_columns))
    shared = _new_shared(model, theta, n_rows, arena)
    pairs = Pairs._make(
        [theta, *(full(pair_shape) for _ in Pairs._fields[1:-2]), full(pair_shape, 1.0), shared.values]
    )
    if len(own.variances):
        pairs.own_variance[:] = own.variances[0]
    return Chain(
        cells=Cells._make([*(full(has_data.shape) for _ in Cells._fields[:-1]), full((2, has_data.size))]),
        bias=bias,
        pairs=pairs,
        own=own,
        exposures=_new_side(model.rank, (model.n_exposures, 1), priors.exposure_factor_sd, arena),
        outcomes=_new_side(model.rank, (1, model.n_outcomes), priors.outcome_factor_sd, arena),
        shared=shared,
        stream=new_stream(seed, has_data.size, arena),
    )


def scatter_factors(
    chain: Chain, generator: np.random.Generator, exposure_sd: float, outcome_sd: float
) -> None:
    """Start the factors at random, and theta at their product."""
    exposures, outcomes = chain.exposures.values, chain.outcomes.values
    exposures[:] = generator.normal(0.0, exposure_sd, exposures.shape)
    outcomes[:] = generator.normal(0.0, outcome_sd, outcomes.shape)
    # Not by BLAS, whose rounding can depend on its number of threads.
    chain.pairs.theta[:, : outcomes.shape[1]] = (exposures[:, :, None] * outcomes[:, None, :]).sum(axis=0)


def _new_shared(model: Model, theta: Floats, n_rows: int, arena: Arena) -> Shared:
    full = arena.full
    is_shared = model.shares_outcomes or model.shares_pairs
    shape = theta.shape if is_shared else (0, 0)
    by_pair = [*(full(shape) for _ in range(7)), full(shape, 1.0)]
    by_column = [full(shape[1]), full(shape[1], 1.0), full(shape[1]), full((2, shape[1]))]
    return Shared._make([*by_pair, *by_column, full((n_rows, shape[1])) if is_shared else theta])


def _new_side(rank: int, blocks: tuple[int, int], prior_sd: float, arena: Arena) -> Side:
    full, shape = arena.full, (rank, blocks[0] * blocks[1])
    return Side(
        full(shape), full(rank, prior_sd), full(shape), full(shape), full((rank, *shape)), full(blocks)
    )


def _new_own_terms(model: Model, arena: Arena) -> OwnTerms:
    sds, weights = map(np.array, _own_mixture(model))
    reserve = constants.WIDE_OWN_RESERVE if model.learns_rank and model.has_wide_effects else 0.0
    weights = (1.0 - reserve) * weights / weights.sum()
    weights[-1:] += reserve
    return OwnTerms(
        variances=(model.priors.pairwise_sd * sds) ** 2,
        weights=weights,
        reserve=np.array([reserve]),
        proposed_variance=arena.full(model.n_exposures * model.n_outcomes),
        class_effects=arena.full((2, model.n_outcomes)),
    )


def _own_mixture(model: Model) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Each component's SD, in units of pairwise_sd, and its relative weight."""
    if model.learns_rank:
        return constants.OWN_SDS, constants.OWN_PRIOR
    if model.rank or not model.n_outcomes or integrates_theta(model):
        return (), ()
    if model.has_wide_effects:
        return constants.WIDE_PAIRWISE_SDS, constants.WIDE_PAIRWISE_WEIGHTS
    return (1.0,), (1.0,)


def _first_extra_variance(model: Model) -> float:
    if model.n_databases > 1 and model.n_outcomes:
        return (0.5 * model.priors.database_sd) ** 2
    return model.priors.pairwise_sd**2 if integrates_theta(model) and model.n_outcomes else 0.0
