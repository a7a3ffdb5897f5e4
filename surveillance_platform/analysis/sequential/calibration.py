"""Each exposure's null distribution at one period, learned from its controls in all databases."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveillance_platform.analysis.fits.arrays import independent_shares, separate_likelihoods
from surveillance_platform.analysis.monitored import CELL, bias_rows, included_likelihoods
from surveillance_platform.analysis.sequential.correlation import (
    ControlScores,
    correlations,
    mean_correlation,
)
from surveillance_platform.analysis.sequential.curves import GRID, information, upper_tails
from surveillance_platform.analysis.sequential.intervals import centres_of, learn_seen_share
from surveillance_platform.analysis.sequential.null_bias import NO_BIAS, NullBias, learn_null
from surveillance_platform.analysis.sequential.overlap import Overlap, bias_shares
from surveillance_platform.analysis.sequential.pooled_curves import Cells, Pooling, learn_pooling
from surveillance_platform.inference.arrays import Floats, Integers
from surveillance_platform.inference.likelihood.builder import select_cells
from surveillance_platform.inference.likelihood.forms import Likelihoods, log_likelihood
from surveillance_platform.study import Settings
from surveillance_platform.tables.declaration import ANALYSIS
from surveillance_platform.tables.inputs import CONTROL
from surveillance_platform.tables.sequential import BORROWED, CONTROL_SCORES, SYSTEMATIC_ERROR

DECIMALS = 6  # well past the quadrature's accuracy; the digits beyond can depend on the threads of BLAS
Databases = dict[str, list[str | None]]
"""The ids of each exposure's databases, in order."""


class ExposureNull(NamedTuple):
    """`is_assumed` marks the databases with too few controls. With one database, `pooling` is None."""

    is_assumed: NDArray[np.bool_]
    pooling: Pooling | None
    bias: NullBias
    seen_share: NullBias | None = None

    def ignoring_bias(self) -> "ExposureNull":
        none = np.zeros(len(self.is_assumed))
        return ExposureNull(none > 0, self.pooling and Pooling(none, none), NO_BIAS)


class Calibration(NamedTuple):
    databases: Databases
    nulls: dict[str, ExposureNull]
    sibling_correlation: float
    systematic_error: pl.DataFrame
    control_scores: pl.DataFrame
    # For each exposure with several analyses: their ids, and how far they overlap.
    overlaps: list[tuple[list[str], Overlap]]


class ExposureCells(NamedTuple):
    """One exposure's likelihoods, each with the index of its row in the frame, its database and outcome."""

    exposure: str
    outcome_ids: NDArray[np.object_]
    rows: Integers
    databases: Integers
    outcomes: Integers
    likelihoods: Likelihoods
    shares: Floats

    def curves(self, origins: float | Floats = 0.0) -> Cells:
        """The log likelihoods at the grid plus an origin, which may be each outcome's own."""
        points = GRID[:, None] + np.broadcast_to(origins, len(self.outcome_ids))[self.outcomes]
        return Cells(
            (log_likelihood(self.likelihoods, points) * self.shares).T, self.databases, self.outcomes
        )

    def pooled(self, pooling: Pooling | None, origins: float | Floats = 0.0) -> Floats:
        """One curve for each outcome, in order."""
        cells = self.curves(origins)
        return pooling.pool(cells) if pooling else cells.curves[cells.outcomes.argsort()]

    def by_outcome(self, values: NDArray[np.bool_] | Floats) -> Floats:
        """The sum of a value of each cell, over each outcome's cells."""
        return np.bincount(self.outcomes, values).astype(np.float64)


def cells_by_exposure(likelihoods: pl.DataFrame, databases: Databases) -> Iterator[ExposureCells]:
    cells, shares = separate_likelihoods(likelihoods), independent_shares(likelihoods)
    ids = likelihoods.select(CELL).with_row_index("row")
    for (exposure,), own in ids.group_by("exposure_id", maintain_order=True):
        rows = own["row"].to_numpy().astype(np.int64)
        outcome_ids, outcomes = np.unique(own["outcome_id"].to_numpy(), return_inverse=True)
        numbers = np.array([databases[exposure].index(each) for each in own["database_id"]])
        yield ExposureCells(
            exposure, outcome_ids, rows, numbers, outcomes, select_cells(cells, rows), shares[rows]
        )


def calibrate(likelihoods: pl.DataFrame, monitored: pl.DataFrame, settings: Settings) -> Calibration:
    rows = bias_rows(monitored).with_columns(is_few=pl.col("n_informative") < settings.monitor.min_controls)
    by_exposure = {each: own for (each,), own in rows.group_by("exposure_id", maintain_order=True)}
    databases = {exposure: own["database_id"].to_list() for exposure, own in by_exposure.items()}
    negatives = included_likelihoods(likelihoods, monitored, CONTROL)
    controls = {each.exposure: each for each in cells_by_exposure(negatives, databases)}
    ids = monitored.select("exposure_id", "pair_exposure_id", "wider_exposure_id", analysis=ANALYSIS).unique()
    ids = ids.filter(pl.col("exposure_id").is_in([*by_exposure])).sort("exposure_id")
    wider_of = dict(ids["exposure_id", "wider_exposure_id"].rows())

    @cache
    def learned(exposure: str) -> _Learned:
        wider = learned(wider_of[exposure]).null if wider_of[exposure] in by_exposure else None
        is_few = by_exposure[exposure]["is_few"].to_numpy()
        return _learn(exposure, databases[exposure], controls.get(exposure), is_few, wider)

    def groups(by: str) -> list[list[str]]:
        return ids.group_by(by, maintain_order=True).agg("exposure_id")["exposure_id"].to_list()

    def pooled_scores(exposures: list[str]) -> list[ControlScores]:
        return [learned(each).pooled for each in exposures]

    nulls = {exposure: learned(exposure).null for exposure in by_exposure}
    positives = _positive_controls(likelihoods, monitored, rows, settings)
    for cells in cells_by_exposure(positives, databases):
        nulls[cells.exposure] = _with_seen_share(nulls[cells.exposure], cells, positives)

    alone = [scores for exposure in by_exposure for scores in learned(exposure).alone]
    found = correlations(alone, dict(ids["exposure_id", "analysis"].rows()))
    found["expected_absolute_error"] = np.array(
        [e for exposure in by_exposure for e in learned(exposure).errors]
    )
    is_assumed = pl.Series(
        [each for null in nulls.values() for each in null.is_assumed.tolist()], dtype=pl.Boolean
    )
    n_positives = dict(positives.group_by("exposure_id").agg(pl.col("outcome_id").n_unique()).rows())
    table = pl.concat([rows.clear(), *by_exposure.values()]).with_columns(
        *(pl.Series(name, values.round(DECIMALS), nan_to_null=True) for name, values in found.items()),
        status=pl.when(is_assumed)
        .then(pl.lit("few_controls"))
        .when("is_few")
        .then(pl.lit(BORROWED))
        .otherwise(pl.lit("ok")),
        period_id=monitored["period_id"].max(),
        n_positive_controls=pl.col("exposure_id").replace_strict(
            n_positives, default=0, return_dtype=pl.Int64
        ),
    )
    sibling_correlation = round(mean_correlation(map(pooled_scores, groups("analysis"))), DECIMALS)
    overlaps = [(each, Overlap.learn(pooled_scores(each))) for each in groups("pair_exposure_id") if each[1:]]
    scored = _control_scores(pooled_scores([*by_exposure]), monitored)
    return Calibration(
        databases, nulls, sibling_correlation, SYSTEMATIC_ERROR.conform(table), scored, overlaps
    )


def _control_scores(controls: list[ControlScores], monitored: pl.DataFrame) -> pl.DataFrame:
    rows = {
        "exposure_id": [each.exposure for each in controls for _ in each.outcomes],
        "outcome_id": [outcome for each in controls for outcome in each.outcomes],
        "score": np.concatenate([[], *(each.scores for each in controls)]).round(DECIMALS),
        "bias_share": np.concatenate([[], *(each.bias_shares for each in controls)]).round(DECIMALS),
    }
    return CONTROL_SCORES.conform(pl.DataFrame(rows).with_columns(period_id=monitored["period_id"].max()))


class _Learned(NamedTuple):
    """An exposure's null; its controls' scores and its EASE in each database; and their pooled scores."""

    null: ExposureNull
    alone: list[ControlScores]
    errors: list[float]
    pooled: ControlScores


def _learn(
    exposure: str,
    databases: list[str | None],
    controls: ExposureCells | None,
    is_few: NDArray[np.bool_],
    wider: ExposureNull | None,
) -> _Learned:
    own = controls.curves() if controls else Cells(np.empty((0, len(GRID))), *np.empty((2, 0), np.int64))
    outcomes = controls.outcome_ids if controls else np.empty(0, object)

    def null_and_scores(
        database: str | None, curves: Floats, ids: NDArray[np.object_]
    ) -> tuple[NullBias, ControlScores]:
        bias = learn_null(curves, wider and wider.bias)
        shares = bias_shares(information(curves, bias.centre), bias.sd)
        return bias, ControlScores(database, exposure, ids, bias.scores(upper_tails(curves)), shares)

    is_assumed = is_few & (wider is None or wider.is_assumed.all())
    masks = {database: own.databases == number for number, database in enumerate(databases)}
    alone = [
        null_and_scores(each, own.curves[mine], outcomes[own.outcomes[mine]]) for each, mine in masks.items()
    ]
    pooling = learn_pooling(own, [bias for bias, _ in alone], is_assumed) if alone[1:] else None
    bias, pooled = null_and_scores(None, pooling.pool(own), outcomes) if pooling else alone[0]
    errors = [each.expected_absolute_error for each, _ in alone]
    return _Learned(ExposureNull(is_assumed, pooling, bias), [scores for _, scores in alone], errors, pooled)


def _positive_controls(
    likelihoods: pl.DataFrame, monitored: pl.DataFrame, rows: pl.DataFrame, settings: Settings
) -> pl.DataFrame:
    """The positive controls' likelihoods and sizes, for exposures with at least `min_controls` of them."""
    sizes = monitored.drop_nulls("true_effect_size").select(*CELL, "true_effect_size")
    sizes = sizes.join(rows, on=CELL[:2], how="semi", nulls_equal=True)
    found = likelihoods.filter(pl.col("shape") != "overlap").join(sizes, on=CELL, nulls_equal=True).sort(CELL)
    return found.filter(pl.col("outcome_id").n_unique().over("exposure_id") >= settings.monitor.min_controls)


def _with_seen_share(null: ExposureNull, cells: ExposureCells, positives: pl.DataFrame) -> ExposureNull:
    true_effects = np.empty(len(cells.outcome_ids))
    true_effects[cells.outcomes] = np.log(positives["true_effect_size"].to_numpy()[cells.rows])
    centres = centres_of(cells.pooled(null.pooling))
    curves = cells.pooled(null.pooling, centres)
    return null._replace(seen_share=learn_seen_share(curves, centres, true_effects, null.bias))
