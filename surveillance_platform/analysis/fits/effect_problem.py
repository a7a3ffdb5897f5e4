"""One period's pairs of interest, laid out as the matrix that stage 2 samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.analysis.fits.arrays import paper_steps_of, place_in_matrix, priors_of
from surveillance_platform.analysis.fits.bias_fit import LOADINGS, PARAMETERS, ROW, BiasFit, place_controls
from surveillance_platform.analysis.monitored import entering, included_likelihoods
from surveillance_platform.errors import SurveillanceError
from surveillance_platform.inference.arrays import Floats, Integers
from surveillance_platform.inference.model import FAMILIES, MAX_LEARNED_RANK, Model, Problem
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import OF_INTEREST

# Bias parameters for a database that lacks an exposure, or a family that lacks a parameter. They are
# placeholders, which affect no cell with data.
_UNUSED = np.array([0.0, 0.1, 0.1, 5.0, 0.0, 0.0])


class Matrix(NamedTuple):
    """The layout of one period's pairs of interest, with ids in sorted order.

    A row is an exposure in a database, and `pair` is exposure * n_outcomes + outcome.
    """

    period: int
    exposures: list[str]
    outcomes: list[str]
    rows: pl.DataFrame  # database_id, exposure_id
    pairs: pl.DataFrame  # period_id, exposure_id, outcome_id, pair: those to report on
    cells: pl.DataFrame  # the likelihoods, each with its row and column


def lay_out(likelihoods: pl.DataFrame, monitored: pl.DataFrame) -> Matrix | None:
    """Arrange the period's pairs of interest as a matrix, or return None if it has none."""
    pairs = entering(monitored).filter(role=OF_INTEREST)
    if pairs.is_empty():
        return None
    cells = included_likelihoods(likelihoods, monitored, OF_INTEREST)
    exposures, outcomes = (sorted(set(pairs[name].to_list())) for name in ("exposure_id", "outcome_id"))
    databases = sorted(set(cells["database_id"].to_list()), key=lambda name: name or "") or [None]
    rows = pl.DataFrame(
        [(d, e) for d in databases for e in exposures], dict.fromkeys(ROW, pl.String), orient="row"
    )
    pair = _places(pairs["exposure_id"], exposures) * len(outcomes) + _places(pairs["outcome_id"], outcomes)
    pair, first = np.unique(pair, return_index=True)
    keys = [pairs[name].gather(first) for name in ("period_id", "exposure_id", "outcome_id")]
    row = _places(cells["database_id"], databases) * len(exposures) + _places(cells["exposure_id"], exposures)
    cells = cells.hstack([pl.Series("row", row), pl.Series("column", _places(cells["outcome_id"], outcomes))])
    return Matrix(
        keys[0][0], exposures, outcomes, rows, pl.DataFrame([*keys, pl.Series("pair", pair)]), cells
    )


def at_rank(problem: Problem, asked: int | str) -> Problem:
    """The problem at the rank asked for, or at the maximum for "auto", capped by the matrix's size."""
    model = problem.model
    rank = min(asked if isinstance(asked, int) else MAX_LEARNED_RANK, model.n_exposures, model.n_outcomes)
    return problem._replace(model=model._replace(rank=rank, learns_rank=asked == "auto"))


def effect_problem(
    matrix: Matrix,
    likelihoods: pl.DataFrame,
    monitored: pl.DataFrame,
    bias: BiasFit,
    settings: Settings,
    asked: int | str,
) -> Problem:
    """Stage 2 at the rank `asked`, which is 0 for the pairwise model."""
    is_joint = settings.model.inference == "joint"
    n_rows, n_columns = len(matrix.rows), len(matrix.outcomes)
    model = Model(
        priors=priors_of(settings),
        family=FAMILIES[settings.model.bias],
        n_databases=n_rows // len(matrix.exposures),
        n_exposures=len(matrix.exposures),
        n_outcomes=n_columns,
        rank=0,
        learns_rank=False,
        learns_bias=is_joint,
        shares_outcomes=_is_used(bias.draws["outcome_loading"]),
        shares_pairs=_is_used(bias.draws["pair_loading"]),
        has_wide_effects=settings.model.has_heavy_tails,
    )
    if not is_joint:
        cells = place_in_matrix(matrix.cells, (n_rows, n_columns))
        return at_rank(Problem(model, *cells, _bias_draws(matrix, bias), paper_steps_of(settings)), asked)
    controls = place_controls(likelihoods, monitored, matrix.rows).with_columns(pl.col("column") + n_columns)
    both = pl.concat([matrix.cells, controls], how="diagonal_relaxed")
    width = int(both["column"].to_numpy().max(initial=n_columns - 1)) + 1
    return at_rank(Problem(model, *place_in_matrix(both, (n_rows, width))), asked)


def _is_used(loadings: pl.Series) -> bool:
    return bool(loadings.min() or loadings.max())


def _bias_draws(matrix: Matrix, bias: BiasFit) -> Floats:
    """Stage 1's draws as (chain, draw, parameter, row), in whatever order they were stored."""
    draws, n_exposures = bias.draws, len(matrix.exposures)
    exposure = _places(draws["exposure_id"], matrix.exposures)
    database = _places(draws["database_id"], matrix.rows["database_id"].to_list()[::n_exposures])
    chain, draw = draws["chain"].to_numpy(), draws["draw"].to_numpy()
    shape = int(chain.max(initial=0)) + 1, int(draw.max(initial=0)) + 1
    has_row = (exposure >= 0) & (database >= 0)
    row = (database * n_exposures + exposure)[has_row]
    counts = np.bincount(row, minlength=len(matrix.rows))
    for needed in np.unique(matrix.cells["row"].to_numpy()).tolist():
        if counts[needed] != shape[0] * shape[1]:
            raise SurveillanceError(
                f"the bias draws of period {matrix.period} are incomplete for exposure "
                f"{matrix.rows['exposure_id'][needed]}; fit the bias again"
            )
    out = np.tile(np.repeat(_UNUSED, len(matrix.rows)), shape[0] * shape[1])
    starts = (chain * shape[1] + draw) * len(_UNUSED) * len(matrix.rows)
    for index, name in enumerate((*PARAMETERS, *LOADINGS)):
        if draws[name].null_count() == len(draws):
            continue
        values, places = draws[name].to_numpy(), starts + index * len(matrix.rows)
        if name in PARAMETERS:
            out[places[has_row] + row] = values[has_row]
            continue
        # An exposure's loadings are the same in all its databases, even one that has no row for it.
        for first in range(0, len(matrix.rows), n_exposures):
            out[(places + first + exposure)[exposure >= 0]] = values[exposure >= 0]
    return out.reshape(*shape, len(_UNUSED), len(matrix.rows))


def _places(ids: pl.Series, known: Sequence[str | None]) -> Integers:
    """Each id's index in `known`, or -1. It looks up each run of equal ids only once."""
    place, runs = {name: index for index, name in enumerate(known)}, ids.rle().struct.unnest()
    of_runs = np.array([place.get(name, -1) for name in runs["value"].to_list()], np.int64)
    return np.repeat(of_runs, runs["len"].to_numpy())
