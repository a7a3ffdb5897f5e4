"""The stages of one period, in the order in which they run."""

from surveillance_platform.analysis.fitting.fingerprints import frame_hash
from surveillance_platform.pipeline import computations
from surveillance_platform.pipeline.plan import PeriodPlan
from surveillance_platform.pipeline.stage import Stage, Task, digest, fingerprint
from surveillance_platform.tables import bias, effects, inputs

_DATA = (inputs.LIKELIHOODS, inputs.MONITORED_SET)
_STAGE_1 = (bias.BIAS_POSTERIOR, bias.BIAS_DRAWS)
_OF_BOTH_MODELS = (
    effects.EFFECT_DRAWS,
    effects.EFFECT_QUANTILES,
    bias.JOINT_BIAS_POSTERIOR,
    effects.DATABASE_EFFECTS,
    effects.DATABASE_SPREAD,
)
_OF_ONE_MODEL = {
    "factor": (effects.FACTOR_POSTERIOR, effects.RANK_POSTERIOR),
    "pairwise": (effects.PAIRWISE_POSTERIOR,),
}


def _input_tasks(plan: PeriodPlan) -> list[Task]:
    rows = ({"likelihoods": plan.likelihoods, "monitored_set": plan.monitored},)
    hashes = (plan.likelihoods_hash, frame_hash(plan.monitored))
    return [
        Task("input", digest(content), computations.given, rows, (table,))
        for table, content in zip(_DATA, hashes, strict=True)
    ]


def _likelihood_tasks(plan: PeriodPlan) -> list[Task]:
    return [Task("likelihoods", fingerprint(plan.likelihoods_hash), computations.describe_likelihoods)]


def _bias_tasks(plan: PeriodPlan) -> list[Task]:
    return [Task("bias", plan.bias, computations.bias, (plan.settings,))]


def _effect_tasks(plan: PeriodPlan) -> list[Task]:
    return [
        Task(
            model,
            plan.effects(model),
            computations.effects,
            (plan.settings, model),
            writes=own + _OF_BOTH_MODELS,
            part={"model": model},
        )
        for model, own in _OF_ONE_MODEL.items()
    ]


def _heatmap_tasks(plan: PeriodPlan) -> list[Task]:
    return [Task("heatmap", fingerprint(*map(plan.effects, _OF_ONE_MODEL)), computations.heatmap)]


def _rank_tasks(plan: PeriodPlan) -> list[Task]:
    settings = plan.settings
    own = None if settings.model.rank == "auto" else settings.model.rank
    others = [
        Task(
            f"rank {rank}",
            plan.effects("factor", rank),
            computations.other_rank,
            (settings, rank),
            part={"rank": rank},
        )
        for rank in sorted(set(settings.model.sensitivity_ranks))
        if rank != own
    ]
    copy = Task("own rank", plan.effects("factor"), computations.own_rank, (settings,), part={"rank": own})
    return [copy, *others]


PERIOD_STAGES = (
    Stage("period_input", "input", (), _DATA, _input_tasks, from_files=True),
    Stage(
        "likelihoods",
        "input",
        (inputs.LIKELIHOODS,),
        (inputs.LIKELIHOOD_GRID, inputs.PAIR_ESTIMATES),
        _likelihood_tasks,
    ),
    Stage("bias", "bias", _DATA, _STAGE_1, _bias_tasks, samples=True),
    Stage(
        "effects",
        "effects",
        _DATA + _STAGE_1,
        _OF_ONE_MODEL["factor"] + _OF_ONE_MODEL["pairwise"] + _OF_BOTH_MODELS,
        _effect_tasks,
        samples=True,
    ),
    Stage(
        "heatmap",
        "summaries",
        (effects.FACTOR_POSTERIOR, effects.PAIRWISE_POSTERIOR),
        (effects.PROBABILITY_HEATMAP,),
        _heatmap_tasks,
    ),
    Stage(
        "ranks",
        "summaries",
        (*_DATA, *_STAGE_1, effects.FACTOR_POSTERIOR),
        (effects.RANK_SENSITIVITY,),
        _rank_tasks,
        samples=True,
    ),
)

PERIOD_TABLES = tuple(table for stage in PERIOD_STAGES for table in stage.writes)
