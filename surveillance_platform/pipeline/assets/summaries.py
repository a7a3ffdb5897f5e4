"""What follows from the posteriors, and which periods are current."""

import polars as pl

from surveillance_platform.analysis import derived
from surveillance_platform.analysis.fitting import rank_sensitivity as ranks
from surveillance_platform.analysis.fitting.fingerprints import frame_hash
from surveillance_platform.pipeline.assets.effects import FITTED_ON, LINEAGE, POSTERIORS, fit_model
from surveillance_platform.pipeline.declaring import STUDY_FOLDER, converged, table_assets
from surveillance_platform.refresh import over_periods
from surveillance_platform.refresh.plan import PeriodPlan
from surveillance_platform.refresh.steps import Computed, Frames, Overview, Task, digest, fingerprint, given
from surveillance_platform.refresh.store import Store
from surveillance_platform.refresh.stored import Stored
from surveillance_platform.study import Settings
from surveillance_platform.tables import effects, fits, inputs


def _draw_heatmap(store: Store, period: int, frames: Frames) -> str | None:
    from surveillance_platform.report.previews import heatmap_preview

    rows = store.read([effects.PROBABILITY_HEATMAP], period)
    return heatmap_preview(rows | store.plan.names, store.plan.settings)


@table_assets(outs=[effects.PROBABILITY_HEATMAP], deps=POSTERIORS, figure=_draw_heatmap)
def probability_heatmap(period: PeriodPlan) -> list[Task]:
    return [Task("heatmap", fingerprint(period.effects("factor"), period.effects("pairwise")), _heatmap)]


def _heatmap(frames: Frames) -> Computed:
    rows = derived.probability_heatmap(frames["factor_posterior"], frames["pairwise_posterior"])
    return Computed({"probability_heatmap": rows})


@table_assets(
    outs=[effects.RANK_SENSITIVITY],
    deps=[effects.FACTOR_POSTERIOR, *FITTED_ON],
    checks=[converged(effects.RANK_SENSITIVITY)],
    column_lineage={effects.RANK_SENSITIVITY: {c: ["factor_posterior.{}", *LINEAGE[c]] for c in LINEAGE}},
)
def rank_sensitivity(period: PeriodPlan) -> list[Task]:
    settings = period.settings
    own = None if settings.model.rank == "auto" else settings.model.rank
    others = [
        Task(
            f"rank {rank}", period.effects("factor", rank), _other_rank, (settings, rank), part={"rank": rank}
        )
        for rank in sorted(set(settings.model.sensitivity_ranks) - {own})
    ]
    return [Task("own rank", period.effects("factor"), _own_rank, (settings,), part={"rank": own}), *others]


def _own_rank(frames: Frames, settings: Settings) -> Computed:
    return Computed({"rank_sensitivity": ranks.rank_sensitivity(frames["factor_posterior"], {}, settings)})


def _other_rank(frames: Frames, settings: Settings, rank: int) -> Computed:
    fit = fit_model(frames, settings, "factor", rank)
    both = ranks.rank_sensitivity(
        frames["factor_posterior"], {rank: fit.frames["factor_posterior"]}, settings
    )
    return Computed({"rank_sensitivity": both.filter(rank=rank)}, fit.notes)


@table_assets(outs=[effects.ENDPOINT_PRECISION], deps=POSTERIORS, recorded=False)
def endpoint_precision(overview: Overview) -> list[Task]:
    return [Task("precision", fingerprint(overview.versions(*POSTERIORS)), _precision)]


def _precision(stored: Stored) -> Computed:
    return Computed({"endpoint_precision": over_periods.endpoint_precision(stored)})


@table_assets(outs=[fits.PERIODS], deps=[STUDY_FOLDER, inputs.MONITORED_SET], recorded=False)
def periods(overview: Overview) -> list[Task]:
    def status(period: int) -> str:
        if period not in overview.stale_periods:
            return fits.CURRENT
        return fits.STALE if (inputs.MONITORED_SET.name, period) in overview.catalog else fits.MISSING

    rows = [(period, status(period)) for period in overview.plan.periods]
    statuses = pl.DataFrame(rows, ["period_id", "status"], orient="row")
    frame = fits.PERIODS.conform(statuses.join(overview.plan.outline.periods, on="period_id", how="left"))
    return [Task("periods", digest(frame_hash(frame)), given, ({"periods": frame},))]
