"""Every use of an API that Dagster does not publish.

`pyproject.toml` caps Dagster at the minor version on which these are tested. `test_dagster_internals` has a
test of each, so a newer Dagster shows there what it changed.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args, get_type_hints

import dagster as dg
import sqlalchemy

DATA_VERSION_TAG = "dagster/data_version"
BUSY_SECONDS = 30


def range_tags(periods: Collection[int]) -> dict[str, str]:
    """The tags of one run for these periods, and any between them."""
    ends = {"start": str(min(periods)), "end": str(max(periods))}
    ranged = {f"dagster/asset_partition_range_{end}": key for end, key in ends.items()}
    return ranged if len(periods) > 1 else {"dagster/partition": ends["start"]}


def check_target(materialization: dg.EventLogRecord) -> Any:
    """What ties a check's evaluation to one partition's materialization. Without it, it shows as never run.

    Dagster exports its class only as the type of a parameter.
    """
    target = get_args(get_type_hints(dg.AssetCheckEvaluation.__new__)["target_materialization_data"])[0]
    return target(
        storage_id=materialization.storage_id,
        run_id=materialization.run_id,
        timestamp=materialization.timestamp,
    )


def silence_missing_outputs(context: dg.AssetExecutionContext) -> None:
    """Dagster does not count an evaluation as an output, and would log that its check was left out."""
    context.log.addFilter(lambda line: "did not yield or return expected" not in line.getMessage())


def latest_materialization_ids(instance: dg.DagsterInstance, key: dg.AssetKey) -> Mapping[str, int]:
    """By partition. The published API gives them only with their events, which are many and long."""
    return instance.get_latest_storage_id_by_partition(key, dg.DagsterEventType.ASSET_MATERIALIZATION)


def tag_run(instance: dg.DagsterInstance, run_id: str, tags: Mapping[str, str]) -> None:
    instance.add_run_tags(run_id, tags)


def fail_run(instance: dg.DagsterInstance, run: dg.DagsterRun, message: str) -> None:
    instance.report_run_failed(run, message)


def last_event_time(instance: dg.DagsterInstance, run_id: str) -> float:
    """0 if the run has logged nothing."""
    last = instance.get_records_for_run(run_id, limit=1, ascending=False).records
    return last[0].timestamp if last else 0


@contextmanager
def open_instance(home: Path) -> Iterator[dg.DagsterInstance]:
    """The instance in a folder other than `DAGSTER_HOME`."""
    with dg.DagsterInstance.from_config(str(home)) as instance, pooled_event_log(instance):
        yield instance


@contextmanager
def pooled_event_log(instance: dg.DagsterInstance) -> Iterator[None]:
    """Reuse connections to the event log, if it is a study's own. A user's instance is left as it is.

    Dagster's SQLite event log builds an engine, connects and compiles its SQL anew for each query, which
    costs a small study more than its fits. It has no setting for that, so this replaces the three methods by
    which it reaches its database. Should Dagster stop calling them, only the speed is lost.
    """
    storage: Any = instance.event_log_storage
    is_own = type(storage).__name__ == "ConsolidatedSqliteEventLogStorage" and (
        path := Path(storage.get_db_path())
    ).resolve().match(".surveil/dagster/*/*")
    if not is_own or "has_table" in vars(storage):  # the second, if it is pooled already
        yield
        return
    url = sqlalchemy.make_url(f"sqlite:///{path.as_posix()}")  # as Dagster spells it
    engine = sqlalchemy.create_engine(url, connect_args={"timeout": BUSY_SECONDS}, max_overflow=-1)
    sqlalchemy.event.listen(engine, "connect", _sync_at_checkpoints)
    tables, has_table = sqlalchemy.inspect(engine).get_table_names(), storage.has_table
    storage.index_connection = engine.begin
    storage.run_connection = lambda run_id: engine.begin()
    storage.has_table = lambda table_name: table_name in tables or has_table(table_name)
    try:
        yield
    finally:
        del storage.index_connection, storage.run_connection, storage.has_table
        engine.dispose()


def create_storages(home: Path) -> None:
    """Dagster makes each of an instance's databases only when it is first used."""
    with dg.DagsterInstance.from_config(str(home)) as instance:
        _ = instance.run_storage, instance.event_log_storage, instance.schedule_storage


def _sync_at_checkpoints(connection: Any, record: Any) -> None:
    """A power cut can then lose the last events, which the sensor makes good, but not damage the file."""
    connection.execute("PRAGMA synchronous = NORMAL")
