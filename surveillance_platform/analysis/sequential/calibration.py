"""One period's negative controls, as the null distribution of each exposure's pairs."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveillance_platform.analysis.fitting.grids import independent_shares, separate_likelihoods
from surveillance_platform.analysis.monitored import bias_rows, included_likelihoods
from surveillance_platform.analysis.sequential.correlation import (
    ControlScores,
    correlations,
    mean_correlation,
)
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


class ExposureCurves(NamedTuple):
    """One exposure's log likelihoods on the grid, each with the ids of its database and outcome."""

    exposure: str
    databases: list[str | None]
    outcomes: NDArray[np.object_]
    curves: Floats

    def of_databases(self, databases: list[str | None]) -> tuple[NDArray[np.object_], Cells]:
        """The outcomes that these databases have, in order, and their curves."""
        numbers = np.array([databases.index(each) if each in databases else -1 for each in self.databases])
        kept = numbers >= 0
        outcomes, places = np.unique(self.outcomes[kept], return_inverse=True)
        return outcomes, Cells(self.curves[kept], numbers[kept], places)


def calibrate(likelihoods: pl.DataFrame, monitored: pl.DataFrame, settings: Settings) -> Calibration:
    rows = bias_rows(monitored)
    keys = rows["database_id", "exposure_id"].rows()
    enough = list(compress(keys, rows["n_informative"].to_numpy() >= settings.monitor.min_controls))
    nulls, errors, alone_scores, pooled_scores = {}, [], [], []
    for controls in curves_by_exposure(included_likelihoods(likelihoods, monitored, CONTROL), 0.0):
        exposure = controls.exposure
        databases = [database for database, each in enough if each == exposure]
        if not databases:
            continue
        outcomes, own = controls.of_databases(databases)
        alone = []
        for number, database in enumerate(databases):
            mine = own.databases == number
            alone.append(learn_null(own.curves[mine]))
            errors.append(alone[-1].expected_absolute_error)
            scores = alone[-1].scores(upper_tails(own.curves[mine]))
            alone_scores.append(ControlScores(database, exposure, outcomes[own.outcomes[mine]], scores))
        if len(databases) == 1:
            nulls[exposure] = ExposureNull(databases, None, alone[0])
            pooled_scores.append(alone_scores[-1])
        else:
            pooling = learn_pooling(own, alone)
            pooled = pooling.pool(own)
            nulls[exposure] = ExposureNull(databases, pooling, learn_null(pooled))
            scores = nulls[exposure].bias.scores(upper_tails(pooled))
            pooled_scores.append(ControlScores(None, exposure, outcomes, scores))

    found = correlations(alone_scores) | {"expected_absolute_error": np.array(errors)}
    places = [keys.index((each.database, each.exposure)) for each in alone_scores]
    columns = np.full((len(found), len(rows)), np.nan)
    columns[:, places] = np.round(list(found.values()), DECIMALS)
    table = rows.hstack(pl.DataFrame(dict(zip(found, columns, strict=True)), nan_to_null=True)).with_columns(
        status=pl.Series(["ok" if place in places else "few_controls" for place in range(len(rows))]),
        period_id=monitored["period_id"].max(),
    )
    return Calibration(
        nulls, round(mean_correlation(pooled_scores), DECIMALS), SYSTEMATIC_ERROR.conform(table)
    )


def curves_by_exposure(likelihoods: pl.DataFrame, origin: float) -> Iterator[ExposureCurves]:
    """Each exposure's log likelihoods at `origin` plus the grid."""
    cells, shares = separate_likelihoods(likelihoods), independent_shares(likelihoods)
    databases, outcomes = likelihoods["database_id"].to_numpy(), likelihoods["outcome_id"].to_numpy()
    places = defaultdict(list)
    for cell, exposure in enumerate(likelihoods["exposure_id"].to_list()):
        places[exposure].append(cell)
    for exposure, own in places.items():
        curves = log_likelihood(select_cells(cells, np.array(own)), origin + GRID[:, None])
        curves *= shares[own]
        yield ExposureCurves(exposure, databases[own].tolist(), outcomes[own], curves.T)


def pool(cells: Cells, pooling: Pooling | None) -> Floats:
    """One curve for each outcome, in order."""
    return pooling.pool(cells) if pooling else cells.curves[cells.outcomes.argsort()]
