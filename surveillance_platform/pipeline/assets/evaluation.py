"""False alarms and power on the study's own controls.

An evaluation takes minutes, so its tables are external assets, which "Materialize all" passes over. Only the
job `evaluate` makes them: `evaluation_trials` and `evaluation_design`, and from the trials,
`operating_characteristics`, `shared_operating_characteristics`, `class_operating_characteristics`,
`matched_power`, `signal_thresholds`, `estimation_error`, `time_to_signal` and `control_calibration`.
"""

from collections.abc import Iterator

import dagster as dg

from surveillance_platform.pipeline.metadata import table_metadata, table_spec
from surveillance_platform.pipeline.names import Names
from surveillance_platform.pipeline.resources import study_op
from surveillance_platform.pipeline.table_asset import STUDY_FOLDER
from surveillance_platform.report.publication import publish_report, publish_results
from surveillance_platform.store.steps import Rows, evaluation_step, run_step
from surveillance_platform.store.study_store import Store
from surveillance_platform.tables.evaluation import EVALUATION_DESIGN, EVALUATION_TABLES, EVALUATION_TRIALS


def evaluation(store: Store) -> Rows:
    from surveillance_platform.evaluation.run import evaluate

    def say_each_tenth(done: int, total: int) -> None:
        if done == 0:
            store.say(f"Evaluating, in {total} steps.")
        elif 10 * done // total > 10 * (done - 1) // total:
            store.say(f"Evaluated {done} of {total}")

    found = evaluate(store.input.data, store.settings, say_each_tenth)
    notes = tuple(found[EVALUATION_DESIGN.name]["notes"].item().splitlines())
    return Rows({table: found[table.name] for table in EVALUATION_TABLES}, notes)


def evaluation_assets(names: Names) -> list[dg.AssetSpec]:
    first = (EVALUATION_TRIALS, EVALUATION_DESIGN)
    return [
        table_spec(names, "evaluation", table, [STUDY_FOLDER if table in first else EVALUATION_TRIALS])
        for table in EVALUATION_TABLES
    ]


def evaluation_job(names: Names) -> dg.JobDefinition:
    @dg.op(name=names("evaluation"), required_resource_keys={names.resource}, pool=names.pool)
    @study_op(names, is_vital=False)
    def measure(
        context: dg.OpExecutionContext, store: Store
    ) -> Iterator[dg.AssetMaterialization | dg.Output]:
        step = evaluation_step(store.input.data.files, store.settings)
        if not store.is_current(step):
            store.write([run_step(step, evaluation, {"store": store})])
        for table in sorted(EVALUATION_TABLES, key=lambda table: table is not EVALUATION_TRIALS):
            metadata = table_metadata(store.warehouse, table, [None])[None]
            yield dg.AssetMaterialization(names.asset(table.name), metadata=metadata)
        yield dg.Output(None)

    @dg.op(
        name=names("publish_evaluation"),
        ins={"after": dg.In(dg.Nothing)},
        out={},
        required_resource_keys={names.resource},
        pool=names.pool,
    )
    @study_op(names)
    def publish(context: dg.OpExecutionContext, store: Store) -> tuple[()]:
        if store.is_summarised():
            publish_results(store.warehouse, store.say)
            publish_report(store.warehouse)
        else:
            store.say("The study itself is out of date, so its next run publishes the evaluation.")
        return ()

    @dg.job(
        name=names("evaluate"), description="Measure false alarms and power, and publish.", tags=names.tags
    )
    def job() -> None:
        publish(after=measure())

    return job
