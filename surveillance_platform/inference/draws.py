"""The draws of a run: which numbers of a chain's state are recorded, in what order, and how they are stored.

A series is one recorded number, such as one pair's theta, followed over all the draws.
"""

import math
from typing import NamedTuple

import numpy as np

from surveillance_platform.inference.arrays import Floats, Integers, Singles
from surveillance_platform.inference.jit.kernels import step
from surveillance_platform.inference.model import (
    MIXTURE,
    MU,
    OUTCOME_LOADING,
    PAIR_LOADING,
    RANK_THRESHOLD,
    TAU,
    WILD_RATIO,
    Model,
)
from surveillance_platform.inference.randomness import normals
from surveillance_platform.inference.state import Chain
from surveillance_platform.inference.vector_math import dot, total

_MOST_DRAWS = 1000  # from which the rank's posterior is estimated


class Layout(NamedTuple):
    """Where each group of series ends. The groups follow one another, and unused ones are empty."""

    theta: int  # exposure, outcome
    beta: int  # exposure, outcome: with several databases, their weighted mean
    bias: int  # parameter, row
    shared: int  # row: the scale of the bias that it has in common with others
    spread: int
    database_beta: int  # row, outcome
    gram: int  # side, factor, factor: the factors' inner products, from which the rank follows
    loadings: int  # (outcome, pair), row

    def span(self, group: str) -> slice:
        index = self._fields.index(group)
        return slice(self[index - 1] if index else 0, self[index])


def layout_of(model: Model) -> Layout:
    n_pairs, pools = model.n_exposures * model.n_outcomes, model.n_databases > 1 and not model.learns_bias
    n_learned = model.n_exposures * model.n_databases * model.learns_bias
    n_shared = n_learned * (model.shares_outcomes or model.shares_pairs)
    bias = 2 * n_pairs + (1 + (WILD_RATIO if model.family == MIXTURE else TAU)) * n_learned
    spread = bias + n_shared + pools
    database_beta = spread + pools * model.n_databases * n_pairs
    gram = database_beta + 2 * (model.rank + 1) ** 2 * model.learns_rank
    return Layout(
        n_pairs, 2 * n_pairs, bias, bias + n_shared, spread, database_beta, gram, gram + 2 * n_shared
    )


@step
def record(model: Model, chain: Chain, layout: Layout, shares: Floats, out: Singles) -> None:
    """Write one draw. `shares` holds each database's weight in its pair's beta."""
    cells, n_exposures, n_outcomes = chain.cells, model.n_exposures, model.n_outcomes
    for exposure in range(n_exposures):
        theta, beta = out[exposure * n_outcomes :], out[layout.theta + exposure * n_outcomes :]
        for outcome in range(n_outcomes):
            theta[outcome] = chain.pairs.theta[exposure, outcome]
            beta[outcome] = cells.beta[exposure, outcome]
    parameters, n_rows = chain.bias.parameters, len(cells.beta)
    for parameter in range((layout.bias - layout.beta) // n_rows):
        for row in range(n_rows):
            out[layout.beta + parameter * n_rows + row] = parameters[parameter, row]
    if layout.shared > layout.bias:
        _record_shared(chain, layout, out)
    if layout.spread > layout.shared:
        _record_databases(chain, layout, shares, out)
    if model.learns_rank:
        _record_gram(chain, out[layout.database_beta :])


@step
def _record_shared(chain: Chain, layout: Layout, out: Singles) -> None:
    """Write each row's tau with the loadings included, the scale of its shared bias, and the loadings.

    One exposure's loading alone is not identified, as it can trade with its own tau. Its covariance with the
    other databases is, and so is that with the other exposures.
    """
    parameters, n_rows, n_exposures = chain.bias.parameters, len(chain.cells.beta), len(chain.shared.values)
    loadings = parameters[OUTCOME_LOADING, :n_exposures]
    squares = dot(loadings, loadings)
    for row in range(n_rows):
        of_outcome, of_pair = loadings[row % n_exposures], abs(parameters[PAIR_LOADING, row % n_exposures])
        covariance = of_outcome**2 + of_pair**2
        out[layout.beta + TAU * n_rows + row] = math.sqrt(parameters[TAU, row] ** 2 + covariance)
        if n_rows == n_exposures:
            covariance = abs(of_outcome) * math.sqrt(max(squares - covariance, 0.0) / (n_exposures - 1))
        out[layout.bias + row] = math.sqrt(covariance)
        out[layout.gram + row], out[layout.gram + n_rows + row] = of_outcome, of_pair


@step
def _record_gram(chain: Chain, out: Singles) -> None:
    """Write the factors' inner products. The class effects are a last factor, whose loadings are all 1."""
    exposures = chain.exposures.values
    outcomes = chain.outcomes.values
    class_effects = chain.own.class_effects[0]
    rank = len(exposures)
    size, other_side = rank + 1, out[(rank + 1) ** 2 :]
    for factor in range(rank):
        for other in range(rank):
            out[factor * size + other] = dot(exposures[factor], exposures[other])
            other_side[factor * size + other] = dot(outcomes[factor], outcomes[other])
        last_column, last_row = factor * size + rank, rank * size + factor
        out[last_column] = out[last_row] = total(exposures[factor])
        other_side[last_column] = other_side[last_row] = dot(outcomes[factor], class_effects)
    out[size**2 - 1], other_side[size**2 - 1] = exposures.shape[1], dot(class_effects, class_effects)


@step
def _record_databases(chain: Chain, layout: Layout, shares: Floats, out: Singles) -> None:
    n_exposures, n_outcomes = chain.pairs.change.shape
    out[layout.shared] = math.sqrt(chain.bias.extra_variance[0])
    for row in range(len(shares)):
        pooled = out[layout.theta + row % n_exposures * n_outcomes :]
        own = out[layout.spread + row * n_outcomes :]
        for outcome in range(n_outcomes):
            own[outcome] = chain.cells.beta[row, outcome]
            so_far = pooled[outcome] if row >= n_exposures else 0.0
            pooled[outcome] = so_far + shares[row, outcome] * own[outcome]


@step
def record_pairwise_theta(model: Model, chain: Chain, out: Singles) -> None:
    """Draw the thetas that the pairwise model integrates out: each takes its share of beta - m."""
    cells, prior_variance = chain.cells, chain.bias.extra_variance[0]
    for row in range(model.n_exposures):
        mu, theta = chain.bias.parameters[MU, row], out[row * model.n_outcomes :]
        noise = normals(chain.stream, model.n_outcomes)
        for outcome in range(model.n_outcomes):
            share = prior_variance / cells.variance[row, outcome]
            sd = math.sqrt(prior_variance * (1.0 - share))
            residual = cells.beta[row, outcome] - mu - chain.shared.effects[row, outcome]
            theta[outcome] = share * residual + sd * noise[outcome]


def rank_probabilities(gram: Singles, shape: tuple[int, int]) -> Floats:
    """Pr(rank = 0, 1, ...), from draws of both sides' inner products as (series, chain, draw).

    The rank counts the singular values of the low-rank part that pass the threshold, so two factors that
    share one pattern count once. Their squares are the eigenvalues of the two Gram matrices' product.
    """
    most = math.isqrt(len(gram) // 2)
    thinned = gram[:, :, :: math.ceil(gram[0].size / _MOST_DRAWS)].astype(np.float64)
    exposures, outcomes = np.moveaxis(thinned.reshape(2, most, most, -1), 3, 1)
    squares = np.linalg.eigvals(exposures @ outcomes).real
    ranks = (squares > math.prod(shape) * RANK_THRESHOLD**2).sum(axis=1)
    return np.bincount(ranks, minlength=min(most, *shape) + 1) / len(ranks)


class DrawStore:
    """Stores a slice of the series, keeping from each chain the draws whose sorted indices are `places`."""

    def __init__(self, series: slice, n_chains: int, places: Integers) -> None:
        self.series, self.places = series, places
        self.values = np.empty((series.stop - series.start, n_chains, len(places)), np.float32)

    def add(self, chunk: range, draws: Singles) -> None:
        """Copy the wanted series and draws from a chunk, which is given as (chain, draw, series)."""
        first, last = self.places.searchsorted([chunk.start, chunk.stop])
        rows = self.places[first:last] - chunk.start
        for chain, source in enumerate(draws):
            self.values[:, chain, first:last] = source[rows, self.series].T

    def holds(self, series: slice) -> bool:
        return bool(self.series.start <= series.start and series.stop <= self.series.stop)

    def read(self, series: slice) -> Singles:
        """A view of these series, as (series, chain, draw)."""
        return self.values[series.start - self.series.start : series.stop - self.series.start]
