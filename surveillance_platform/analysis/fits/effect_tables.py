"""Stage 2's draws, as rows of the effect tables."""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveillance_platform.analysis.fits.bias_fit import ROW, BiasFit, by_parameter, describe_bias
from surveillance_platform.analysis.fits.effect_problem import Matrix
from surveillance_platform.analysis.fits.summaries import (
    describe,
    fine_quantiles,
    rounded,
    statuses,
    worst_diagnostics,
)
from surveillance_platform.inference.draws import rank_probabilities
from surveillance_platform.inference.sampler import Posterior
from surveillance_platform.inference.summary import MAX_RHAT, MIN_ESS, Summary
from surveillance_platform.tables import effects
from surveillance_platform.tables.bias import JOINT_BIAS_POSTERIOR


class Sampled(NamedTuple):
    """One model's posterior on one matrix."""

    model: str
    matrix: Matrix
    posterior: Posterior

    def of_pairs(self, group: str) -> Summary:
        """The summary of the reported pairs. It is a view if all are reported, as a copy can be large."""
        every, pairs = self.posterior.summary.take(self.posterior.layout.span(group)), self.matrix.pairs
        return every if len(pairs) == len(every.mean) else every.take(pairs["pair"].to_numpy())

    def keyed(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.with_columns(period_id=self.matrix.period, model=pl.lit(self.model))


def _bias_status(matrix: Matrix, bias: BiasFit) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """For each row: whether stage 1 had enough controls, and whether it converged (True if not fitted)."""
    columns = (bias.posterior[name] for name in (*ROW, "status", "rhat", "ess_bulk", "ess_tail"))
    by_row = {
        (database, exposure): (status != "few_controls", rhat < MAX_RHAT and min(bulk, tail) > MIN_ESS)
        for database, exposure, status, rhat, bulk, tail in zip(*columns, strict=True)
    }
    calibrated, converged = np.array([by_row.get(row, (False, True)) for row in matrix.rows.rows()]).T
    return calibrated, converged


def pair_statuses(sampled: Sampled, bias: BiasFit, is_joint: bool) -> list[str]:
    """Each pair's status. It has converged only if everything that it depends on has.

    Under the factor model, that includes every other pair with data.
    """
    matrix, posterior = sampled.matrix, sampled.posterior
    calibrated, row_converged = _bias_status(matrix, bias)
    if is_joint:
        row_converged = np.all(
            [summary.converged for summary in by_parameter(posterior, len(matrix.rows))], axis=0
        )
    has_data = np.zeros((len(matrix.rows), len(matrix.outcomes)), bool)
    has_data[matrix.cells["row"].to_numpy(), matrix.cells["column"].to_numpy()] = True

    def in_any_database(cells: NDArray[np.bool_]) -> NDArray[np.bool_]:
        by_pair = cells.reshape(-1, len(matrix.exposures) * len(matrix.outcomes)).any(axis=0)
        return np.asarray(by_pair)[matrix.pairs["pair"].to_numpy()]

    converged = sampled.of_pairs("theta").converged & sampled.of_pairs("beta").converged
    converged &= ~in_any_database(has_data & ~row_converged[:, None])
    converged &= posterior.summary.converged[posterior.layout.span("spread")].all()
    reported = in_any_database(has_data)
    if sampled.model == "factor":
        converged &= converged[reported].all()
    return statuses(reported, in_any_database(has_data & calibrated[:, None]), converged)


def posterior_rows(sampled: Sampled, status: list[str]) -> pl.DataFrame:
    theta, beta = sampled.of_pairs("theta"), sampled.of_pairs("beta")
    columns = describe("theta", theta) | describe("beta", beta) | worst_diagnostics(theta, beta)
    columns |= {"prob_theta_positive": theta.prob_positive, "prob_beta_positive": beta.prob_positive}
    return sampled.matrix.pairs.hstack(pl.DataFrame(columns | {"status": status}))


def effect_quantiles(sampled: Sampled) -> pl.DataFrame:
    columns = {group: fine_quantiles(sampled.of_pairs(group)) for group in ("theta", "beta")}
    rows = sampled.keyed(sampled.matrix.pairs.with_columns(**columns))
    return effects.EFFECT_QUANTILES.conform(rows, is_sorted=True)


def draws_per_chain(matrix: Matrix, n_chains: int) -> int:
    """How many draws of each chain are stored in `effect_draws`."""
    per_pair = min(effects.MAX_DRAWS_PER_PAIR, effects.MAX_DRAWS_PER_FIT // len(matrix.pairs))
    return max(1, per_pair // n_chains)


def effect_draws(sampled: Sampled) -> pl.DataFrame:
    store, pairs = sampled.posterior.thinned, sampled.matrix.pairs
    theta, beta = (
        rounded(store.read(sampled.posterior.layout.span(group))[pairs["pair"].to_numpy()])
        for group in ("theta", "beta")
    )
    pair, chain, draw = np.indices(theta.shape).reshape(3, -1)
    rows = sampled.keyed(pairs)[pair].with_columns(
        chain=chain, draw=store.places[draw], theta=theta.ravel(), beta=beta.ravel()
    )
    return effects.EFFECT_DRAWS.conform(rows, is_sorted=True)


def joint_bias_posterior(sampled: Sampled) -> pl.DataFrame:
    rows = sampled.matrix.rows
    columns = describe_bias(by_parameter(sampled.posterior, len(rows)))
    return JOINT_BIAS_POSTERIOR.conform(sampled.keyed(rows.hstack(pl.DataFrame(columns))))


def rank_posterior(sampled: Sampled) -> pl.DataFrame:
    posterior, matrix = sampled.posterior, sampled.matrix
    gram = posterior.draws("gram")
    probabilities = rank_probabilities(gram, (len(matrix.exposures), len(matrix.outcomes)))
    rows = pl.DataFrame({"rank": range(len(probabilities)), "probability": probabilities})
    return effects.RANK_POSTERIOR.conform(sampled.keyed(rows))


def database_spread(sampled: Sampled) -> pl.DataFrame:
    spread = sampled.posterior.summary.take(sampled.posterior.layout.span("spread"))
    rows = pl.DataFrame(describe("spread", spread) | worst_diagnostics(spread))
    return effects.DATABASE_SPREAD.conform(sampled.keyed(rows))


def database_effects(sampled: Sampled, alone: Posterior, bias: BiasFit) -> pl.DataFrame:
    """The rows of `database_effects`. `alone` is the pairwise model fitted to each database separately."""
    matrix, layout = sampled.matrix, sampled.posterior.layout
    row = matrix.cells["row"].to_numpy()
    cell = row * len(matrix.outcomes) + matrix.cells["column"].to_numpy()
    first = layout.span("database_beta" if layout.database_beta > layout.spread else "beta").start
    beta, own_theta = sampled.posterior.summary.take(first + cell), alone.summary.take(cell)
    calibrated, converged = _bias_status(matrix, bias)
    status = statuses(True, calibrated[row], converged[row] & beta.converged & own_theta.converged)
    columns = pl.DataFrame(describe("beta", beta) | describe("own_theta", own_theta) | {"status": status})
    return effects.DATABASE_EFFECTS.conform(
        sampled.keyed(matrix.cells.select(*ROW, "outcome_id").hstack(columns))
    )
