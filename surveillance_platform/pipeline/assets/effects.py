"""Stage 2: `factor_posterior` and `pairwise_posterior`, with all else that their fits give."""

from surveillance_platform.pipeline.declaring import converged, table_assets
from surveillance_platform.refresh.plan import PeriodPlan
from surveillance_platform.refresh.steps import Computed, Frames, Task
from surveillance_platform.study import Settings
from surveillance_platform.tables import bias, effects, inputs

FITTED_ON = (inputs.LIKELIHOODS, inputs.MONITORED_SET, bias.BIAS_POSTERIOR, bias.BIAS_DRAWS)
POSTERIORS = (effects.FACTOR_POSTERIOR, effects.PAIRWISE_POSTERIOR)

_OF_BOTH_MODELS = (
    *(effects.EFFECT_DRAWS, effects.EFFECT_QUANTILES, bias.JOINT_BIAS_POSTERIOR),
    *(effects.DATABASE_EFFECTS, effects.DATABASE_SPREAD),
)
_OF_ONE_MODEL = {
    "factor": (effects.FACTOR_POSTERIOR, effects.RANK_POSTERIOR),
    "pairwise": (effects.PAIRWISE_POSTERIOR,),
}
_PAIRS = ["monitored_set.role", "monitored_set.included"]
_EVIDENCE = ["likelihoods.*", *_PAIRS, "bias_draws.mu", "bias_draws.tau", "bias_draws.wild_*"]
LINEAGE = {
    "*_id": ["monitored_set.{}"],
    "*rank": _PAIRS,
    "status": [*_EVIDENCE, "bias_posterior.status"],
    "*": _EVIDENCE,
}


@table_assets(
    outs=POSTERIORS,
    deps=FITTED_ON,
    byproducts={
        effects.RANK_POSTERIOR: [effects.FACTOR_POSTERIOR],
        **dict.fromkeys(_OF_BOTH_MODELS, POSTERIORS),
    },
    checks=[converged(table) for table in POSTERIORS],
    column_lineage=dict.fromkeys(POSTERIORS, LINEAGE),
)
def effect_posteriors(period: PeriodPlan) -> list[Task]:
    return [
        Task(
            model,
            period.effects(model),
            fit_model,
            (period.settings, model),
            writes=own + _OF_BOTH_MODELS,
            part={"model": model},
        )
        for model, own in _OF_ONE_MODEL.items()
    ]


def fit_model(frames: Frames, settings: Settings, model: str, rank: int | None = None) -> Computed:
    from surveillance_platform.analysis.fitting.bias_fit import BiasFit
    from surveillance_platform.analysis.fitting.effect_fit import fit_effects

    stored = BiasFit(frames["bias_posterior"], frames["bias_draws"])
    fit = fit_effects(frames["likelihoods"], frames["monitored_set"], stored, settings, model, rank)
    tables = {table.name: getattr(fit, table.name) for table in (*_OF_BOTH_MODELS, effects.RANK_POSTERIOR)}
    return Computed({f"{model}_posterior": fit.posterior, **tables}, fit.notes)
