"""False alarms and power on the study's own controls. It takes minutes, so only its own job runs it."""

from collections.abc import Callable

from surveillance_platform.evaluation.provenance import provenance
from surveillance_platform.inputs import StudyData
from surveillance_platform.pipeline.declaring import STUDY_FOLDER, table_assets
from surveillance_platform.refresh.steps import Computed, Frames, Overview, Task, fingerprint
from surveillance_platform.study import Settings
from surveillance_platform.tables import evaluation as tables

_SUMMARIES = (
    *(tables.OPERATING_CHARACTERISTICS, tables.SHARED_OPERATING_CHARACTERISTICS, tables.MATCHED_POWER),
    *(tables.SIGNAL_THRESHOLDS, tables.ESTIMATION_ERROR, tables.TIME_TO_SIGNAL, tables.CONTROL_CALIBRATION),
)


@table_assets(
    outs=[tables.EVALUATION_TRIALS, tables.EVALUATION_DESIGN],
    deps=[STUDY_FOLDER],
    byproducts=dict.fromkeys(_SUMMARIES, (tables.EVALUATION_TRIALS,)),
)
def evaluation(overview: Overview) -> list[Task]:
    data, settings = overview.plan.data, overview.plan.settings
    version = fingerprint(provenance(data.files, settings))
    return [Task("evaluation", version, _evaluate, (data, settings, overview.say))]


def _evaluate(frames: Frames, data: StudyData, settings: Settings, say: Callable[[str], None]) -> Computed:
    from surveillance_platform.evaluation.run import evaluate

    def say_each_tenth(done: int, total: int) -> None:
        if done == 0:
            say(f"Evaluating, in {total} steps.")
        elif 10 * done // total > 10 * (done - 1) // total:
            say(f"Evaluated {done} of {total}")

    found = evaluate(data, settings, say_each_tenth)
    return Computed(found, tuple(found["evaluation_design"]["notes"].item().splitlines()))
