"""Stage 1: the bias that each exposure's negative controls reveal."""

import polars as pl

from surveillance_platform.pipeline.metadata import with_names
from surveillance_platform.pipeline.table_asset import Check, converged, table_asset
from surveillance_platform.store.steps import Rows
from surveillance_platform.store.study_store import Store
from surveillance_platform.study import Settings
from surveillance_platform.tables.bias import (
    BIAS_DRAWS,
    BIAS_FAMILY_SCORES,
    BIAS_POSTERIOR,
    CONTROL_INFLUENCE,
)
from surveillance_platform.tables.fits import PERIODS
from surveillance_platform.tables.inputs import CONTROL, LIKELIHOODS, MONITORED_SET

_CONTROLS = ["monitored_set.role", "monitored_set.included"]
_LAST_CONTROLS = """
    FROM monitored_set WHERE role = $1 AND period_id IN (
        SELECT max(period_id) FROM monitored_set WHERE role = $1 AND included
        GROUP BY database_id, exposure_id
    )
"""
_THEIR_LIKELIHOODS = "FROM likelihoods SEMI JOIN controls USING (period_id, outcome_id)"


def _draw_bias(store: Store, period: int) -> str | None:
    from surveillance_platform.report.previews import bias_preview

    rows = {table.name: store.warehouse.read(table, period) for table in (BIAS_POSTERIOR, BIAS_DRAWS)}
    return bias_preview(with_names(rows, store), store.settings)


@table_asset(
    outs=[BIAS_POSTERIOR, BIAS_DRAWS],
    checks=[
        converged(BIAS_POSTERIOR),
        Check(
            BIAS_POSTERIOR,
            "enough_controls",
            "Every exposure has at least `min_controls` negative controls, so that its bias is measured.",
            "status = 'few_controls'",
        ),
    ],
    column_lineage={
        "*_id": ["monitored_set.{}"],
        "n_controls": _CONTROLS,
        "family": [],
        "*": ["likelihoods.*", *_CONTROLS],
    },
    figure=_draw_bias,
)
def bias_posterior(likelihoods: pl.DataFrame, monitored_set: pl.DataFrame, settings: Settings) -> Rows:
    from surveillance_platform.analysis.fits.bias_fit import fit_bias

    fit = fit_bias(likelihoods, monitored_set, settings)
    return Rows({BIAS_POSTERIOR: fit.posterior, BIAS_DRAWS: fit.draws})


@table_asset(
    outs=[CONTROL_INFLUENCE],
    deps=[LIKELIHOODS, MONITORED_SET, PERIODS],
    byproducts={BIAS_FAMILY_SCORES: [CONTROL_INFLUENCE]},
)
def control_influence(store: Store, settings: Settings) -> Rows:
    """Each exposure's controls are scored at its own last period."""
    from surveillance_platform.analysis.fits.bias_scores import score_bias_families

    controls = MONITORED_SET.conform(store.warehouse.query(_LAST_CONTROLS, [CONTROL]))
    likelihoods = LIKELIHOODS.conform(store.warehouse.query(_THEIR_LIKELIHOODS, controls=controls))
    influence, scores = score_bias_families(likelihoods, controls, settings)
    return Rows({CONTROL_INFLUENCE: influence, BIAS_FAMILY_SCORES: scores})
