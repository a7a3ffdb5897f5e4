"""Stage 1: each exposure's bias distribution, from its negative controls."""

from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.analysis.fitting.arrays import paper_steps_of, place_in_matrix, priors_of
from surveillance_platform.analysis.fitting.summaries import (
    LEVELS,
    Columns,
    describe,
    statuses,
    worst_diagnostics,
)
from surveillance_platform.analysis.monitored import bias_rows, included_likelihoods
from surveillance_platform.inference.model import FAMILIES, Model
from surveillance_platform.inference.problem import Problem
from surveillance_platform.inference.sampling import Posterior, Run, sample
from surveillance_platform.inference.summary import Summary
from surveillance_platform.study import Settings
from surveillance_platform.tables.bias import BIAS_DRAWS, BIAS_POSTERIOR
from surveillance_platform.tables.inputs import CONTROL

ROW = ["database_id", "exposure_id"]
PARAMETERS = ("mu", "tau", "wild_share", "wild_ratio")


class BiasFit(NamedTuple):
    """One period's rows of `bias_posterior` and `bias_draws`."""

    posterior: pl.DataFrame
    draws: pl.DataFrame


def place_controls(likelihoods: pl.DataFrame, monitored: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    """The controls of `rows`, each with its `row` and, packed from the left, its `column`."""
    controls = included_likelihoods(likelihoods, monitored, CONTROL)
    numbered = rows.select(ROW).with_row_index("row")
    placed = controls.join(numbered, on=ROW, nulls_equal=True, maintain_order="left")
    return placed.with_columns(column=pl.int_range(pl.len()).over("row"))


def bias_problem(controls: pl.DataFrame, n_rows: int, settings: Settings) -> Problem:
    """Stage 1 for placed controls. Databases do not interact in it, so each row counts as an exposure."""
    model = Model(priors_of(settings), FAMILIES[settings.model.bias], 1, n_rows, 0, 0, False, True)
    n_columns = int(controls["column"].to_numpy().max(initial=0)) + 1
    return Problem(model, *place_in_matrix(controls, (n_rows, n_columns)), None, paper_steps_of(settings))


def by_parameter(posterior: Posterior, n_rows: int) -> list[Summary]:
    """The summary of each bias parameter that the run learned, over rows."""
    span = posterior.layout.span("bias")
    return [
        posterior.summary.take(slice(first, first + n_rows)) for first in range(span.start, span.stop, n_rows)
    ]


def describe_bias(parameters: list[Summary]) -> Columns:
    return describe("mu", parameters[0]) | describe("tau", parameters[1]) | worst_diagnostics(*parameters)


def fit_bias(likelihoods: pl.DataFrame, monitored: pl.DataFrame, settings: Settings) -> BiasFit:
    """Fit one period. An exposure with no controls gets the prior, marked `few_controls`."""
    rows = bias_rows(monitored)
    if rows.is_empty():
        return BiasFit(BIAS_POSTERIOR.empty(), BIAS_DRAWS.empty())
    problem = bias_problem(place_controls(likelihoods, monitored, rows), len(rows), settings)
    posterior = sample(problem, Run(*settings.run_length), LEVELS)
    parameters = by_parameter(posterior, len(rows))
    converged = np.all([summary.converged for summary in parameters], axis=0)
    status = statuses(True, rows["n_controls"].to_numpy() >= settings.monitor.min_controls, converged)
    rows = rows.with_columns(period_id=monitored["period_id"][0], family=pl.lit(settings.model.bias))
    summaries = rows.hstack(pl.DataFrame(describe_bias(parameters) | {"status": status}))

    draws = posterior.draws.read(posterior.layout.span("bias"))
    row, chain, draw = np.indices((len(rows), *draws.shape[1:])).reshape(3, -1)
    values = dict(zip(PARAMETERS, draws.reshape(len(parameters), -1), strict=False))
    every_draw = rows.select("period_id", *ROW)[row].with_columns(chain=chain, draw=draw, **values)
    return BiasFit(BIAS_POSTERIOR.conform(summaries), BIAS_DRAWS.complete(every_draw, is_sorted=True))
