"""Stage 1: the bias that each exposure's negative controls reveal."""

from surveillance_platform.pipeline.declaring import Check, converged, table_assets
from surveillance_platform.refresh.plan import PeriodPlan
from surveillance_platform.refresh.steps import Computed, Frames, Overview, Task, fingerprint
from surveillance_platform.refresh.store import Store
from surveillance_platform.refresh.stored import Stored
from surveillance_platform.study import Settings
from surveillance_platform.tables.bias import (
    BIAS_DRAWS,
    BIAS_FAMILY_SCORES,
    BIAS_POSTERIOR,
    CONTROL_INFLUENCE,
)
from surveillance_platform.tables.inputs import CONTROL, LIKELIHOODS, MONITORED_SET

_CONTROLS = ["monitored_set.role", "monitored_set.included"]
_LAST_CONTROLS = """
    FROM monitored_set WHERE role = $1 AND period_id IN (
        SELECT max(period_id) FROM monitored_set WHERE role = $1 AND included
        GROUP BY database_id, exposure_id
    )
"""


def _draw_bias(store: Store, period: int, frames: Frames) -> str | None:
    from surveillance_platform.report.previews import bias_preview

    return bias_preview(
        {**frames, **store.read([BIAS_DRAWS], period), **store.plan.names}, store.plan.settings
    )


@table_assets(
    outs=[BIAS_POSTERIOR, BIAS_DRAWS],
    deps=[LIKELIHOODS, MONITORED_SET],
    checks=[
        converged(BIAS_POSTERIOR),
        Check(
            BIAS_POSTERIOR,
            "enough_controls",
            "Every exposure has at least `min_controls` negative controls, so that its bias is measured.",
            lambda rows, store: rows.filter(status="few_controls"),
        ),
    ],
    column_lineage={
        BIAS_POSTERIOR: {
            "*_id": ["monitored_set.{}"],
            "n_controls": _CONTROLS,
            "family": [],
            "*": ["likelihoods.*", *_CONTROLS],
        }
    },
    figure=_draw_bias,
)
def bias_posterior(period: PeriodPlan) -> list[Task]:
    return [Task("bias", period.bias, _fit, (period.settings,))]


def _fit(frames: Frames, settings: Settings) -> Computed:
    from surveillance_platform.analysis.fitting.bias_fit import fit_bias

    fit = fit_bias(frames["likelihoods"], frames["monitored_set"], settings)
    return Computed({"bias_posterior": fit.posterior, "bias_draws": fit.draws})


@table_assets(
    outs=[CONTROL_INFLUENCE],
    deps=[LIKELIHOODS, MONITORED_SET],
    byproducts={BIAS_FAMILY_SCORES: [CONTROL_INFLUENCE]},
)
def control_influence(overview: Overview) -> list[Task]:
    settings = overview.plan.settings
    # Stage 1's fingerprints cover the controls' data, and nothing about the outcomes of interest.
    version = fingerprint(overview.versions(BIAS_POSTERIOR), settings.priors.bias_df)
    return [Task("bias families", version, _score, (settings,))]


def _score(stored: Stored, settings: Settings) -> Computed:
    from surveillance_platform.analysis.fitting.bias_scores import score_bias_families

    controls = stored.query(_LAST_CONTROLS, [CONTROL])
    periods, cells = (
        controls["period_id"].unique().to_list(),
        controls.select("period_id", "outcome_id").unique(),
    )
    likelihoods = stored.rows("likelihoods", periods, among=cells)
    influence, scores = score_bias_families(likelihoods, MONITORED_SET.conform(controls), settings)
    return Computed({"control_influence": influence, "bias_family_scores": scores})
