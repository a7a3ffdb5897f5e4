"""What follows from the posteriors, and which periods are current."""

import polars as pl

from surveillance_platform.analysis import derived
from surveillance_platform.pipeline.assets.effects import LINEAGE, POSTERIORS
from surveillance_platform.pipeline.metadata import with_names
from surveillance_platform.pipeline.table_asset import STUDY_FOLDER, converged, table_asset
from surveillance_platform.store.steps import Rows, Step
from surveillance_platform.store.study_store import Store
from surveillance_platform.study import Settings
from surveillance_platform.tables.effects import (
    EFFECT_QUANTILES,
    ENDPOINT_PRECISION,
    PROBABILITY_HEATMAP,
    RANK_SENSITIVITY,
)
from surveillance_platform.tables.fits import PERIODS
from surveillance_platform.tables.inputs import PAIR_ESTIMATES
from surveillance_platform.tables.sequential import CALIBRATED_SCORES

_AT_LAST_PERIOD = f"""
    SELECT {", ".join(derived.INTERVALS)} FROM {{}} SEMI JOIN (
        SELECT exposure_id, max(period_id) AS period_id FROM pairwise_posterior
        WHERE status <> 'no_data' GROUP BY ALL
    ) USING (exposure_id, period_id)
"""


def _draw_heatmap(store: Store, period: int) -> str | None:
    from surveillance_platform.report.previews import heatmap_preview

    rows = {PROBABILITY_HEATMAP.name: store.warehouse.read(PROBABILITY_HEATMAP, period)}
    return heatmap_preview(with_names(rows, store), store.settings)


@table_asset(outs=[PROBABILITY_HEATMAP], figure=_draw_heatmap)
def probability_heatmap(factor_posterior: pl.DataFrame, pairwise_posterior: pl.DataFrame) -> Rows:
    return Rows({PROBABILITY_HEATMAP: derived.probability_heatmap(factor_posterior, pairwise_posterior)})


@table_asset(
    outs=[RANK_SENSITIVITY],
    checks=[converged(RANK_SENSITIVITY)],
    column_lineage={column: ["factor_posterior.{}", *sources] for column, sources in LINEAGE.items()},
)
def rank_sensitivity(
    likelihoods: pl.DataFrame,
    monitored_set: pl.DataFrame,
    bias_posterior: pl.DataFrame,
    bias_draws: pl.DataFrame,
    factor_posterior: pl.DataFrame,
    settings: Settings,
    step: Step,
) -> Rows:
    """It has a step for each rank. The study's own rank is fitted already."""
    from surveillance_platform.analysis.fits.effect_fit import BiasFit, fit_effects

    rank = step.part["rank"]
    label = pl.lit(rank, pl.Int64).alias("rank")
    if not isinstance(rank, int) or rank == settings.model.rank:
        return Rows({RANK_SENSITIVITY: factor_posterior.with_columns(label)})
    fit = fit_effects(
        likelihoods, monitored_set, BiasFit(bias_posterior, bias_draws), settings, "factor", rank
    )
    return Rows({RANK_SENSITIVITY: fit.posterior.with_columns(label)}, fit.notes)


@table_asset(
    outs=[PERIODS],
    deps=[
        STUDY_FOLDER,
        PAIR_ESTIMATES,
        EFFECT_QUANTILES,
        PROBABILITY_HEATMAP,
        RANK_SENSITIVITY,
        CALIBRATED_SCORES,
    ],
)
def periods(store: Store) -> Rows:
    """It follows every op of a period, and every other result over all periods follows it."""
    return Rows({PERIODS: store.periods()})


@table_asset(outs=[ENDPOINT_PRECISION], deps=[*POSTERIORS, PERIODS])
def endpoint_precision(store: Store) -> Rows:
    factor, pairwise = (store.warehouse.query(_AT_LAST_PERIOD.format(table.name)) for table in POSTERIORS)
    return Rows({ENDPOINT_PRECISION: derived.endpoint_precision(factor, pairwise)})
