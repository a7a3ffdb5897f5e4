"""What a run is given: the study's store, and an IO manager that reads from it. And how its ops fail."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass
from typing import Any

import dagster as dg
import polars as pl

from surveillance_platform.alerts.health import noting_failure
from surveillance_platform.alerts.notifier import notifying
from surveillance_platform.errors import NotReadyError, SettingsError, SurveillanceError, UsageError
from surveillance_platform.pipeline.dagster_internals import pooled_event_log, tag_run
from surveillance_platform.pipeline.names import (
    CAUSE_TAG,
    READ_RECORDS,
    RECORD_SUMMARY,
    UNATTENDED_TAG,
    Names,
)
from surveillance_platform.pipeline.run_history import observe
from surveillance_platform.store.locks import run_lock, run_marker
from surveillance_platform.store.study_files import wait_until_settled
from surveillance_platform.store.study_store import Store
from surveillance_platform.study import Study
from surveillance_platform.study.folder import SETTINGS_FILE
from surveillance_platform.tables import TABLES
from surveillance_platform.tables.views import VIEWS


@dataclass
class StudyResource:
    """What the ops of one run share: the store, and the `error` of the first of them to fail."""

    store: Store
    error: Exception | None = None


def study_op(
    names: Names, is_vital: bool = True
) -> Callable[[Callable[..., Iterable[Any]]], Callable[..., Any]]:
    """Make an op's function from `body(context, store)`, which yields its events.

    A known error fails the op with its one-line cause, and the run's other ops then do nothing, so that one
    step is to blame. If the op `is_vital`, the study is marked as failing.
    """

    def decorate(body: Callable[..., Iterable[Any]]) -> Callable[..., Any]:
        def op(context: Any) -> Iterator[Any]:
            resource = getattr(context.resources, names.resource)
            if resource.error:
                return
            try:
                with noting_failure(names.folder) if is_vital else nullcontext():
                    yield from body(context, resource.store)
                return
            except Exception as error:
                resource.error = error
                if not isinstance(error, SurveillanceError | OSError):
                    raise
            # Outside the handler, or Dagster would show the stack of every error behind this one.
            cause = str(resource.error)
            context.log.error(cause)
            tag_run(context.instance, context.run.run_id, {CAUSE_TAG: cause.partition("\n")[0][:255]})
            raise dg.Failure(cause, allow_retries=False)

        del op.__annotations__["context"]  # Dagster takes only its own classes there
        return op

    return decorate


def is_left_to_a_later_run(context: dg.AssetExecutionContext, store: Store) -> bool:
    """Unattended, nothing is published while a period is stale: one may land after the run is asked for."""
    is_early = UNATTENDED_TAG in context.run.tags and bool(store.stale_periods())
    if is_early:
        context.log.info("Left to a later run, as some periods are still to be fitted.")
    return is_early


def check_schedule(study: Study) -> Study:
    """Refuse a cron expression that Dagster would."""
    cron = study.settings.schedule.cron
    try:
        dg.ScheduleDefinition(cron_schedule=cron, job_name="any")
    except dg.DagsterInvalidDefinitionError:
        raise SettingsError(
            f'{study.folder / SETTINGS_FILE}: [schedule] cron cannot hold "{cron}": '
            'it must be a cron expression of five fields, such as "0 2 * * *"'
        ) from None
    return study


class WarehouseIOManager(dg.IOManager):
    """Gives stored tables, as Polars frames, to assets of a user's own.

    The study's ops commit to the warehouse themselves, since an IO manager would be handed a whole
    backfill's rows at once.
    """

    def __init__(self, store: Store) -> None:
        self.store = store

    def handle_output(self, context: dg.OutputContext, obj: object) -> None:
        raise UsageError("the warehouse holds the study's own tables; give this asset another IO manager")

    def load_input(self, context: dg.InputContext) -> pl.DataFrame:
        name, warehouse = context.asset_key.path[-1], self.store.warehouse
        table = VIEWS[name].table if name in VIEWS else TABLES[name]
        if not table.partitioned:
            return warehouse.read(table)
        periods = sorted(map(int, context.asset_partition_keys))
        for period in periods:
            steps = [step for step in self.store.input.steps.get(period, ()) if table in step.tables]
            if not steps or not self.store.is_current(*steps):
                raise NotReadyError(f"{name} of period {period} is missing or stale; materialize it first")
        return pl.concat([table.empty(), *(warehouse.read(table, period) for period in periods)])


def study_resources(names: Names) -> dict[str, Any]:
    """A study's two resources, by key."""

    @dg.resource(description=f"The study in {names.folder}. It holds the study's run lock.")
    def store(context: dg.InitResourceContext) -> Iterator[StudyResource]:
        assert context.run is not None and context.log is not None and context.instance is not None
        tag_run(context.instance, context.run.run_id, names.tags)
        with (
            run_marker(names.folder, context.run.run_id),
            run_lock(names.folder, context.log.info),
            notifying(names.folder, context.log.warning),
            pooled_event_log(context.instance),
        ):
            if UNATTENDED_TAG in context.run.tags:
                with noting_failure(names.folder):
                    wait_until_settled(names.folder)
            asks_to_read = names.asset(RECORD_SUMMARY) in (context.run.asset_selection or ())
            asks_to_read |= context.run.job_name == names(READ_RECORDS)
            opened = Store(
                names.folder, context.log.info, "now" if asks_to_read else "if_changed", check_schedule
            )
            with closing(opened):
                observe(context.instance, names, opened)
                yield StudyResource(opened)

    @dg.io_manager(required_resource_keys={names.resource}, description="The study's DuckDB warehouse.")
    def warehouse(context: dg.InitResourceContext) -> WarehouseIOManager:
        return WarehouseIOManager(getattr(context.resources, names.resource).store)

    return {names.resource: store, names("warehouse"): warehouse}
