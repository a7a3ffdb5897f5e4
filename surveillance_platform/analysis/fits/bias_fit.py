"""Stage 1: each exposure's bias distribution, from its negative controls."""

from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.analysis.fits.arrays import paper_steps_of, place_in_matrix, priors_of
from surveillance_platform.analysis.fits.summaries import (
    LEVELS,
    Columns,
    describe,
    rounded,
    statuses,
    worst_diagnostics,
)
from surveillance_platform.analysis.monitored import bias_rows, by_analysis, included_likelihoods
from surveillance_platform.inference.model import FAMILIES, Model, Problem
from surveillance_platform.inference.sampler import Posterior, Run, sample
from surveillance_platform.inference.summary import Summary
from surveillance_platform.study import Settings
from surveillance_platform.tables.bias import BIAS_DRAWS, BIAS_POSTERIOR
from surveillance_platform.tables.inputs import CONTROL

ROW = ["database_id", "exposure_id"]
PARAMETERS = ("mu", "tau", "wild_share", "wild_ratio")
LOADINGS = ("outcome_loading", "pair_loading")


class BiasFit(NamedTuple):
    """One period's rows of `bias_posterior` and `bias_draws`."""

    posterior: pl.DataFrame
    draws: pl.DataFrame


def place_controls(likelihoods: pl.DataFrame, monitored: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    """The controls' likelihoods, with the `row` of their exposure in `rows` and consecutive `column`s."""
    controls = included_likelihoods(likelihoods, monitored, CONTROL)
    numbered = rows.select(ROW).with_row_index("row")
    placed = controls.join(numbered, on=ROW, nulls_equal=True, maintain_order="left")
    return placed.with_columns(column=pl.int_range(pl.len()).over("row"))


def bias_problem(
    likelihoods: pl.DataFrame, monitored: pl.DataFrame, rows: pl.DataFrame, settings: Settings
) -> tuple[Problem, pl.DataFrame]:
    """Stage 1's posterior to sample, and the database and exposure of each row of its matrix.

    Unless bias is shared, `rows` do not interact, so each counts as an exposure. If it is, every database has
    a row for every exposure, and every control has a column.
    """
    databases, exposures = (rows[name].unique().sort().to_frame() for name in ROW)
    model = Model(priors_of(settings), FAMILIES[settings.model.bias], 1, len(rows), 0, 0, False, True)
    is_shared = settings.model.shares_bias(databases["database_id"].count()) and len(rows) > 1
    if is_shared:
        rows = databases.join(exposures, how="cross").sort(ROW)
        model = model._replace(
            n_databases=len(databases),
            n_exposures=len(exposures),
            shares_outcomes=len(exposures) > 1,
            shares_pairs=databases["database_id"].count() > 1,
        )
    controls = place_controls(likelihoods, monitored, rows)
    if is_shared:
        controls = controls.with_columns(column=pl.col("outcome_id").rank("dense").cast(pl.Int64) - 1)
    shape = len(rows), int(controls["column"].to_numpy().max(initial=0)) + 1
    return Problem(model, *place_in_matrix(controls, shape), None, paper_steps_of(settings)), rows


def by_parameter(posterior: Posterior, n_rows: int) -> list[Summary]:
    """A summary over rows for each sampled bias parameter. The scale of any shared bias comes last."""
    firsts = range(posterior.layout.beta, posterior.layout.shared, n_rows)
    return [posterior.summary.take(slice(first, first + n_rows)) for first in firsts]


def describe_bias(parameters: list[Summary]) -> Columns:
    return describe("mu", parameters[0]) | describe("tau", parameters[1]) | worst_diagnostics(*parameters)


def _keys(rows: pl.DataFrame) -> list[tuple[str | None, str]]:
    return list(zip(*(rows[name].to_list() for name in ROW), strict=True))


def fit_bias(likelihoods: pl.DataFrame, monitored: pl.DataFrame, settings: Settings) -> BiasFit:
    """Fit one period. An exposure with no controls gets the prior, marked `few_controls`."""
    fits = [_fit_analysis(likelihoods, rows, settings) for rows in by_analysis(monitored) or [monitored]]
    if len(fits) == 1:
        return fits[0]
    return BiasFit(*(pl.concat(parts).sort(ROW, maintain_order=True) for parts in zip(*fits, strict=True)))


def _fit_analysis(likelihoods: pl.DataFrame, monitored: pl.DataFrame, settings: Settings) -> BiasFit:
    rows = bias_rows(monitored)
    if rows.is_empty():
        return BiasFit(BIAS_POSTERIOR.empty(), BIAS_DRAWS.empty())
    problem, sampled_rows = bias_problem(likelihoods, monitored, rows, settings)
    sampled_at = {key: place for place, key in enumerate(_keys(sampled_rows))}
    places = np.array([sampled_at[key] for key in _keys(rows)])
    posterior = sample(problem, Run(*settings.run_length), LEVELS)
    parameters = [summary.take(places) for summary in by_parameter(posterior, len(sampled_rows))]
    converged = np.all([summary.converged for summary in parameters], axis=0)
    status = statuses(True, rows["n_informative"].to_numpy() >= settings.monitor.min_controls, converged)
    rows = rows.with_columns(period_id=monitored["period_id"][0], family=pl.lit(settings.model.bias))
    columns = describe_bias(parameters) | {"status": status}
    if posterior.layout.shared > posterior.layout.bias:
        columns |= describe("shared", parameters[-1])

    values: Columns = {}
    for group, names in (("bias", PARAMETERS), ("loadings", LOADINGS)):
        draws = posterior.draws(group)
        by_row = draws.reshape(len(draws) // len(sampled_rows), len(sampled_rows), *draws.shape[1:])
        values |= {name: rounded(each[places]).ravel() for name, each in zip(names, by_row, strict=False)}
    row, chain, draw = np.indices((len(rows), *draws.shape[1:])).reshape(3, -1)
    keys = {name: rows[name].gather(row) for name in ("period_id", *ROW)}
    every_draw = pl.DataFrame(keys | {"chain": chain, "draw": draw} | values)
    return BiasFit(
        BIAS_POSTERIOR.complete(rows.hstack(pl.DataFrame(columns)), is_sorted=True),
        BIAS_DRAWS.complete(every_draw, is_sorted=True),
    )
