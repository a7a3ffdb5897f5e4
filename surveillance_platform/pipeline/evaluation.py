"""The evaluation as a stage. It takes minutes, so only its own job runs it."""

from surveillance_platform.evaluation.provenance import provenance
from surveillance_platform.inputs import StudyData
from surveillance_platform.pipeline.progress import say
from surveillance_platform.pipeline.stage import Computed, Frames, Overview, Stage, Task, fingerprint
from surveillance_platform.study import Settings
from surveillance_platform.tables.evaluation import EVALUATION_TABLES


def _tasks(overview: Overview) -> list[Task]:
    data, settings = overview.plan.data, overview.plan.settings
    return [Task("evaluation", fingerprint(provenance(data.files, settings)), _evaluate, (data, settings))]


def _evaluate(frames: Frames, data: StudyData, settings: Settings) -> Computed:
    from surveillance_platform.evaluation.run import evaluate

    tables = evaluate(data, settings, _say_each_tenth)
    return Computed(tables, tuple(tables["evaluation_design"]["notes"].item().splitlines()))


def _say_each_tenth(done: int, total: int) -> None:
    if done == 0:
        say(f"Evaluating, in {total} steps.")
    elif 10 * done // total > 10 * (done - 1) // total:
        say(f"Evaluated {done} of {total}")


EVALUATION = Stage("evaluation", "evaluation", (), EVALUATION_TABLES, _tasks, from_files=True)
