"""One period's pairs of interest, laid out as the matrix that stage 2 samples."""

from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.analysis.fitting.arrays import paper_steps_of, place_in_matrix, priors_of
from surveillance_platform.analysis.fitting.bias_fit import LOADINGS, PARAMETERS, ROW, BiasFit, place_controls
from surveillance_platform.analysis.monitored import entering, included_likelihoods
from surveillance_platform.errors import SurveillanceError
from surveillance_platform.inference.compiled import Floats
from surveillance_platform.inference.model import FAMILIES, MAX_LEARNED_RANK, Model
from surveillance_platform.inference.problem import Problem
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import OF_INTEREST

# Bias parameters for a database that lacks an exposure, or a family that lacks a parameter. No data meets
# them.
_UNUSED = np.array([0.0, 0.1, 0.1, 5.0, 0.0, 0.0])


class Matrix(NamedTuple):
    """Ids are in order. A row is an exposure in a database; `pair` is exposure * n_outcomes + outcome."""

    period: int
    exposures: list[str]
    outcomes: list[str]
    rows: pl.DataFrame  # database_id, exposure_id
    pairs: pl.DataFrame  # period_id, exposure_id, outcome_id, pair: those to report on
    cells: pl.DataFrame  # the likelihoods, each with its row and column


def lay_out(likelihoods: pl.DataFrame, monitored: pl.DataFrame) -> Matrix | None:
    """None if the period has no pair of interest."""
    pairs = entering(monitored).filter(role=OF_INTEREST).select("period_id", "exposure_id", "outcome_id")
    if pairs.is_empty():
        return None
    cells = included_likelihoods(likelihoods, monitored, OF_INTEREST)
    exposures, outcomes = (pairs[name].unique().sort().to_list() for name in ("exposure_id", "outcome_id"))
    databases = cells["database_id"].unique().sort().to_list() or [None]
    rows = pl.DataFrame(
        [(d, e) for d in databases for e in exposures], dict.fromkeys(ROW, pl.String), orient="row"
    )
    exposure, outcome = _place("exposure_id", exposures), _place("outcome_id", outcomes)
    pairs = pairs.with_columns(pair=exposure * len(outcomes) + outcome).unique("pair").sort("pair")
    cells = cells.with_columns(
        row=(pl.col("database_id").fill_null("").rank("dense") - 1) * len(exposures) + exposure,
        column=outcome,
    )
    return Matrix(pairs["period_id"][0], exposures, outcomes, rows, pairs, cells)


def _place(column: str, ids: list[str]) -> pl.Expr:
    return pl.col(column).cast(pl.Enum(ids)).to_physical().cast(pl.Int64)


def fitted_rank(matrix: Matrix, asked: int | str) -> int:
    """The rank asked for, or the most that a learned one may reach, lowered to what the matrix can hold."""
    return min(
        asked if isinstance(asked, int) else MAX_LEARNED_RANK, len(matrix.exposures), len(matrix.outcomes)
    )


def effect_problem(
    matrix: Matrix,
    likelihoods: pl.DataFrame,
    monitored: pl.DataFrame,
    bias: BiasFit,
    settings: Settings,
    asked: int | str,
) -> Problem:
    """Stage 2 at the rank `asked`, which is 0 for the pairwise model."""
    is_joint, (n_rows, n_columns) = (
        settings.model.inference == "joint",
        (len(matrix.rows), len(matrix.outcomes)),
    )
    model = Model(
        priors=priors_of(settings),
        family=FAMILIES[settings.model.bias],
        n_databases=n_rows // len(matrix.exposures),
        n_exposures=len(matrix.exposures),
        n_outcomes=n_columns,
        rank=fitted_rank(matrix, asked),
        learns_rank=asked == "auto",
        learns_bias=is_joint,
        shares_outcomes=bias.draws["outcome_loading"].ne(0).any(),
        shares_pairs=bias.draws["pair_loading"].ne(0).any(),
    )
    if not is_joint:
        cells = place_in_matrix(matrix.cells, (n_rows, n_columns))
        return Problem(model, *cells, _bias_draws(matrix, bias), paper_steps_of(settings))
    controls = place_controls(likelihoods, monitored, matrix.rows).with_columns(pl.col("column") + n_columns)
    both = pl.concat([matrix.cells, controls], how="diagonal_relaxed")
    width = int(both["column"].to_numpy().max(initial=n_columns - 1)) + 1
    return Problem(model, *place_in_matrix(both, (n_rows, width)))


def _bias_draws(matrix: Matrix, bias: BiasFit) -> Floats:
    """Stage 1's draws as (chain, draw, parameter, row), in whatever order they were stored."""
    draws = bias.draws.join(matrix.rows.with_row_index("row"), on=ROW, nulls_equal=True)
    chain, draw, row = (draws[name].to_numpy() for name in ("chain", "draw", "row"))
    shape = int(chain.max(initial=0)) + 1, int(draw.max(initial=0)) + 1
    counts = np.bincount(row, minlength=len(matrix.rows))
    for needed in matrix.cells["row"].unique():
        if counts[needed] != shape[0] * shape[1]:
            raise SurveillanceError(
                f"the bias draws of period {matrix.period} are incomplete for exposure "
                f"{matrix.rows['exposure_id'][needed]}; fit the bias again"
            )
    out = np.empty((*shape, len(_UNUSED), len(matrix.rows)))
    out[...] = _UNUSED[:, None]
    for index, name in enumerate(PARAMETERS):
        if not draws[name].has_nulls():
            out[chain, draw, index, row] = draws[name].to_numpy()
    # An exposure's loadings are the same in all its databases, even one that has no row for it.
    loadings = bias.draws.drop_nulls(LOADINGS).filter(pl.col("exposure_id").is_in(matrix.exposures))
    chain, draw, exposure = (
        loadings.select("chain", "draw", _place("exposure_id", matrix.exposures)).to_numpy().T
    )
    for first in range(0, len(matrix.rows), len(matrix.exposures)):
        out[chain, draw, len(PARAMETERS) :, first + exposure] = loadings.select(LOADINGS).to_numpy()
    return out
