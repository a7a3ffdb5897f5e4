"""One period's negative controls, as the null distribution of each exposure's pairs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.analysis.fitting.bias_fit import ROW
from surveillance_platform.analysis.fitting.grids import independent_shares, separate_likelihoods
from surveillance_platform.analysis.monitored import bias_rows, included_likelihoods
from surveillance_platform.analysis.sequential.correlation import correlations, mean_correlation
from surveillance_platform.analysis.sequential.curves import GRID, upper_tails
from surveillance_platform.analysis.sequential.null_bias import NullBias, learn_null
from surveillance_platform.analysis.sequential.pooling import Cells, Pooling, learn_pooling
from surveillance_platform.inference.compiled import Floats
from surveillance_platform.inference.likelihood.builder import select_cells
from surveillance_platform.inference.likelihood.forms import log_likelihood
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import CONTROL
from surveillance_platform.tables.sequential import SYSTEMATIC_ERROR

DECIMALS = 6  # well past the quadrature's accuracy; the digits beyond can depend on the threads of BLAS
_SCORES = {**dict.fromkeys((*ROW, "outcome_id"), pl.String()), "score": pl.Float64()}


class ExposureNull(NamedTuple):
    """`databases` are those with enough controls. One alone needs no `pooling`."""

    databases: list[str | None]
    pooling: Pooling | None
    bias: NullBias


class Calibration(NamedTuple):
    """An exposure with too few controls has no entry in `nulls`."""

    nulls: dict[str, ExposureNull]
    sibling_correlation: float
    systematic_error: pl.DataFrame


def calibrate(likelihoods: pl.DataFrame, monitored: pl.DataFrame, settings: Settings) -> Calibration:
    rows = bias_rows(monitored)
    enough = rows.filter(pl.col("n_informative") >= settings.monitor.min_controls)
    controls = included_likelihoods(likelihoods, monitored, CONTROL)
    nulls, errors, alone_scores, pooled_scores = {}, [], [], []
    for exposure, cells, curves in curves_by_exposure(controls, 0.0):
        databases = enough.filter(exposure_id=exposure)["database_id"].to_list()
        if not databases:
            continue
        outcomes, own = of_databases(cells, curves, databases)
        alone = []
        for number, database in enumerate(databases):
            mine = own.databases == number
            alone.append(learn_null(own.curves[mine]))
            errors.append((database, exposure, alone[-1].expected_absolute_error))
            alone_scores.append(
                _scored(database, exposure, outcomes[own.outcomes[mine]], alone[-1], own.curves[mine])
            )
        if len(databases) == 1:
            nulls[exposure] = ExposureNull(databases, None, alone[0])
            pooled_scores.append(alone_scores[-1].with_columns(database_id=pl.lit(None, pl.String)))
        else:
            pooling = learn_pooling(own, alone)
            pooled = pooling.pool(own)
            nulls[exposure] = ExposureNull(databases, pooling, learn_null(pooled))
            pooled_scores.append(_scored(None, exposure, outcomes, nulls[exposure].bias, pooled))

    schema = {**dict.fromkeys(ROW, pl.String()), "expected_absolute_error": pl.Float64()}
    found = pl.DataFrame(errors, schema, orient="row").with_columns(status=pl.lit("ok"))
    shared = correlations(pl.concat([pl.DataFrame(schema=_SCORES), *alone_scores]))
    table = rows.join(found, on=ROW, how="left", nulls_equal=True).join(
        shared, on=ROW, how="left", nulls_equal=True
    )
    table = table.with_columns(
        pl.col(pl.Float64).round(DECIMALS),
        pl.col("status").fill_null("few_controls"),
        period_id=monitored["period_id"].max(),
    )
    between = mean_correlation(pl.concat([pl.DataFrame(schema=_SCORES), *pooled_scores]))
    return Calibration(nulls, round(between, DECIMALS), SYSTEMATIC_ERROR.conform(table))


def curves_by_exposure(
    likelihoods: pl.DataFrame, origin: float
) -> Iterator[tuple[str, pl.DataFrame, Floats]]:
    """Each exposure, the ids of its rows, and their log likelihoods at `origin` plus the grid."""
    cells, shares = separate_likelihoods(likelihoods), independent_shares(likelihoods)
    ids = likelihoods.select(*ROW, "outcome_id").with_row_index("cell")
    for rows in ids.partition_by("exposure_id"):
        own = rows["cell"].to_numpy().astype(np.int64)
        curves = log_likelihood(select_cells(cells, own), origin + GRID[:, None]) * shares[own]
        yield rows["exposure_id"][0], rows, np.ascontiguousarray(curves.T)


def of_databases(ids: pl.DataFrame, curves: Floats, databases: list[str | None]) -> tuple[pl.Series, Cells]:
    """The outcomes that these databases have, in order, and their curves."""
    numbers = np.array([databases.index(each) if each in databases else -1 for each in ids["database_id"]])
    outcomes = ids["outcome_id"].filter(numbers >= 0)
    places = outcomes.rank("dense").to_numpy().astype(np.int64) - 1
    return outcomes.unique().sort(), Cells(curves[numbers >= 0], numbers[numbers >= 0], places)


def pool(cells: Cells, pooling: Pooling | None) -> Floats:
    """One curve for each outcome, in order."""
    return pooling.pool(cells) if pooling else cells.curves[cells.outcomes.argsort()]


def _scored(
    database: str | None, exposure: str, outcomes: pl.Series, null: NullBias, curves: Floats
) -> pl.DataFrame:
    columns = database, exposure, outcomes, null.scores(upper_tails(curves))
    return pl.DataFrame(dict(zip(_SCORES, columns, strict=True)), _SCORES)
