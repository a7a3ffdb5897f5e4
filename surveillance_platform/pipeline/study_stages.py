"""The stages over all periods, in the order in which they run."""

import polars as pl

from surveillance_platform.analysis.fitting.fingerprints import frame_hash
from surveillance_platform.pipeline import computations
from surveillance_platform.pipeline.stage import Frames, Overview, Stage, Task, digest, fingerprint
from surveillance_platform.tables import bias, effects, fits, inputs, signals, truth
from surveillance_platform.version import VERSION

_POSTERIORS = (effects.FACTOR_POSTERIOR, effects.PAIRWISE_POSTERIOR)
_EVIDENCE = (*_POSTERIORS, effects.EFFECT_QUANTILES, fits.PERIODS)


def _given(name: str, frames: Frames) -> list[Task]:
    return [Task(name, digest(*map(frame_hash, frames.values())), computations.given, (frames,))]


def _input_tasks(overview: Overview) -> list[Task]:
    study, data = overview.plan.study, overview.plan.data
    settings = {"name": [study.name], "settings": [study.settings.model_dump_json()], "version": [VERSION]}
    frames = {
        "input_files": data.files,
        "input_issues": data.issues,
        "input_roles": data.roles,
        "exposure_names": data.exposure_names,
        "outcome_names": data.outcome_names,
        "study_settings": pl.DataFrame(settings),
    }
    return _given("input", frames | overview.plan.truth)


def _period_tasks(overview: Overview) -> list[Task]:
    def status(period: int) -> str:
        if period not in overview.stale_periods:
            return fits.CURRENT
        return fits.STALE if (inputs.LIKELIHOODS.name, period) in overview.catalog else fits.MISSING

    rows = [(period, status(period)) for period in overview.plan.periods]
    return _given("periods", {"periods": pl.DataFrame(rows, fits.PERIODS.schema, orient="row")})


def _precision_tasks(overview: Overview) -> list[Task]:
    return [Task("precision", fingerprint(overview.versions(*_POSTERIORS)), computations.precision)]


def _score_tasks(overview: Overview) -> list[Task]:
    settings = overview.plan.settings
    # Stage 1's fingerprints cover the controls' data, and nothing about the outcomes of interest.
    controls = overview.versions(bias.BIAS_POSTERIOR)
    version = fingerprint(controls, settings.priors.bias_df)
    return [Task("bias families", version, computations.bias_scores, (settings,))]


def _signal_tasks(overview: Overview) -> list[Task]:
    settings = overview.plan.settings
    version = fingerprint(overview.versions(*_EVIDENCE), settings.signal)
    return [Task("signals", version, computations.decisions, (settings,))]


STUDY_INPUT = Stage(
    "study_input",
    "input",
    (),
    (
        inputs.INPUT_FILES,
        inputs.INPUT_ISSUES,
        inputs.INPUT_ROLES,
        inputs.EXPOSURE_NAMES,
        inputs.OUTCOME_NAMES,
        fits.STUDY_SETTINGS,
        truth.TRUE_EFFECTS,
        truth.TRUE_BIAS,
    ),
    _input_tasks,
    recorded=False,
    from_files=True,
)

STUDY_STAGES = (
    STUDY_INPUT,
    Stage(
        "periods",
        "summaries",
        (effects.PROBABILITY_HEATMAP, effects.RANK_SENSITIVITY, inputs.PAIR_ESTIMATES),
        (fits.PERIODS,),
        _period_tasks,
        recorded=False,
    ),
    Stage(
        "precision", "summaries", _POSTERIORS, (effects.ENDPOINT_PRECISION,), _precision_tasks, recorded=False
    ),
    Stage(
        "bias_scores",
        "bias",
        (inputs.LIKELIHOODS, inputs.MONITORED_SET, bias.BIAS_POSTERIOR),
        (bias.CONTROL_INFLUENCE, bias.BIAS_FAMILY_SCORES),
        _score_tasks,
    ),
    Stage(
        "signals",
        "signals",
        (*_EVIDENCE, signals.SIGNAL_HISTORY),
        (signals.SIGNALS, signals.NEEDS_ATTENTION, signals.SIGNAL_HISTORY),
        _signal_tasks,
        recorded=False,
    ),
)
