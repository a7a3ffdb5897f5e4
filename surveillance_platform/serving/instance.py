"""The Dagster instance that keeps a study's run history."""

import json
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import dagster as dg
from filelock import FileLock

from surveillance_platform.errors import UsageError
from surveillance_platform.warehouse.files import replacing

_CONFIGURATION = """\
# Written by surveil, which undoes any edit. To configure Dagster yourself, set DAGSTER_HOME.
telemetry:
  enabled: false
python_logs:
  python_log_level: INFO
nux:
  enabled: false
event_log_storage:
  module: dagster.core.storage.event_log
  class: ConsolidatedSqliteEventLogStorage
  config:
    base_dir: {history}
compute_logs:
  module: dagster.core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager
run_coordinator:
  module: dagster.core.run_coordinator
  class: QueuedRunCoordinator
  config:
    dequeue_interval_seconds: 1
concurrency:
  runs:
    max_concurrent_runs: 4
  pools:
    granularity: run
    default_limit: 1
retention:
  sensor:
    purge_after_days:
      skipped: 1
"""


def instance_home(folder: Path) -> Path:
    """`DAGSTER_HOME` if it is set, and otherwise the study's own, which is made on first use."""
    own = folder / ".surveil" / "dagster"
    home = Path(os.environ.get("DAGSTER_HOME") or own).expanduser().resolve()
    if home == own.resolve():
        return _prepared(own)
    if not home.is_dir():
        raise UsageError(f"DAGSTER_HOME is {home}, which is not a folder")
    return home


@contextmanager
def open_instance(home: Path) -> Iterator[dg.DagsterInstance]:
    with _event_log_kept_open(home), dg.DagsterInstance.from_config(str(home)) as instance:
        yield instance


@contextmanager
def _event_log_kept_open(home: Path) -> Iterator[None]:
    """Hold an idle connection to a study's own event log. It blocks no reader and no writer.

    Dagster connects anew for each query. When the last connection closes, SQLite empties its write-ahead log
    into the database and deletes it, and the next query has to make another.
    """
    path = home / "history" / "event_log.db"
    with ExitStack() as stack:
        with suppress(sqlite3.Error):  # there is none, or Dagster will say what is wrong with it
            connection = sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", uri=True)
            stack.enter_context(closing(connection)).execute("PRAGMA schema_version").fetchall()
        yield


def _prepared(home: Path) -> Path:
    with FileLock(home.with_suffix(".lock")):
        if not home.exists():
            # Made aside and renamed, so that a kill leaves no half-made instance.
            partial = home.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            _configure(partial)
            with open_instance(partial) as instance:
                _ = instance.run_storage, instance.event_log_storage, instance.schedule_storage
            partial.rename(home)
        _configure(home)
    return home


def _configure(home: Path) -> None:
    """The file holds an absolute path, and a study may have been moved since it was written."""
    history = json.dumps(str(home / "history"), ensure_ascii=False)
    content = _CONFIGURATION.format(history=history).encode()
    path = home / "dagster.yaml"
    if not path.exists() or path.read_bytes() != content:
        with replacing(path) as partial:
            partial.write_bytes(content)
