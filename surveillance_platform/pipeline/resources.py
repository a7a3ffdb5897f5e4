"""What a run is given: the study's store, and an IO manager that reads from it."""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import dagster as dg
import polars as pl

from surveillance_platform.alerts.health import noting_failure
from surveillance_platform.alerts.notifier import attended
from surveillance_platform.errors import SettingsError, UsageError
from surveillance_platform.pipeline.assets import OF_A_PERIOD, OVER_ALL_PERIODS
from surveillance_platform.pipeline.naming import READ_RECORDS, RECORD_SUMMARY, UNATTENDED_TAG, Names
from surveillance_platform.pipeline.record import observe
from surveillance_platform.records.reading import When
from surveillance_platform.refresh.plan import load_plan
from surveillance_platform.refresh.store import Store
from surveillance_platform.refresh.watching import wait_until_settled
from surveillance_platform.store.locks import alive, turn
from surveillance_platform.study import Study, load_study
from surveillance_platform.study.folder import SETTINGS_FILE
from surveillance_platform.tables import TABLES
from surveillance_platform.tables.views import VIEWS


def open_store(
    folder: Path, say: Callable[[str], None] = lambda line: None, reads_records: When = "now"
) -> closing[Store]:
    steps = [each.step for each in (*OF_A_PERIOD, *OVER_ALL_PERIODS)]
    return closing(Store(lambda: load_plan(check_schedule(load_study(folder)), reads_records), steps, say))


def check_schedule(study: Study) -> Study:
    """Dagster is the judge of a cron expression."""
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
    """Gives stored tables to any asset that asks for one, as a Polars frame."""

    def __init__(self, store: Store) -> None:
        self.store = store

    def handle_output(self, context: dg.OutputContext, obj: object) -> None:
        raise UsageError("the warehouse holds the study's own tables; give this asset another IO manager")

    def load_input(self, context: dg.InputContext) -> pl.DataFrame:
        name = context.asset_key.path[-1]
        table = VIEWS[name].table if name in VIEWS else TABLES[name]
        if not table.partitioned:
            return self.store.read([table])[name]
        periods = sorted(map(int, context.asset_partition_keys))
        return pl.concat([table.empty(), *(self.store.read([table], period)[name] for period in periods)])


def study_resources(names: Names) -> dict[str, Any]:
    """A study's two resources, by key."""

    @dg.resource(description=f"The study in {names.folder}. Its runs take turns.")
    def store(context: dg.InitResourceContext) -> Iterator[Store]:
        assert context.run is not None and context.log is not None and context.instance is not None
        context.instance.add_run_tags(context.run.run_id, names.tags)
        with (
            alive(names.folder, context.run.run_id),
            turn(names.folder, context.log.info),
            attended(names.folder, context.log.warning),
        ):
            if UNATTENDED_TAG in context.run.tags:
                with noting_failure(names.folder):
                    wait_until_settled(names.folder)
            asks_to_read = names.asset(RECORD_SUMMARY) in (context.run.asset_selection or ())
            asks_to_read |= context.run.job_name == names(READ_RECORDS)
            with open_store(
                names.folder, context.log.info, "now" if asks_to_read else "if_changed"
            ) as opened:
                observe(context.instance, names, opened)
                yield opened

    @dg.io_manager(required_resource_keys={names("store")}, description="The study's DuckDB warehouse.")
    def warehouse(context: dg.InitResourceContext) -> WarehouseIOManager:
        return WarehouseIOManager(getattr(context.resources, names("store")))

    return {names("store"): store, names("warehouse"): warehouse}


def store_of(context: dg.AssetExecutionContext, names: Names) -> Store:
    return getattr(context.resources, names("store"))


def is_left_to_a_later_run(context: dg.AssetExecutionContext, store: Store) -> bool:
    """Unattended, nothing is published while a period is stale: one may land after the run is asked for."""
    is_early = UNATTENDED_TAG in context.run.tags and bool(store.stale_periods())
    if is_early:
        context.log.info("Left to a later run, as some periods are still to be fitted.")
    return is_early
