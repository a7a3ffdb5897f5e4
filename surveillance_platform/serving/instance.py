"""The Dagster instance that keeps a study's run history, at a path that Dagster can read."""

import json
import os
import re
import shutil
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_path

from surveillance_platform.errors import UsageError
from surveillance_platform.pipeline import dagster_internals
from surveillance_platform.store.files import replacing

_ESCAPE = re.compile(r"%[0-9A-Fa-f]{2}")
_MISREAD = re.compile(rf"{_ESCAPE.pattern}|[\[*]")


def plain_path(folder: Path) -> Path:
    """The folder itself, or a link to it in the user's cache if Dagster would read it as a glob or a URL."""
    if not _MISREAD.search(str(folder)):
        return folder
    link = user_cache_path() / "surveillance-platform" / "links" / sha256(bytes(folder)).hexdigest()[:16]
    with suppress(OSError):  # it is there already, or the system allows no links
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(folder, target_is_directory=True)
    if link.resolve() == folder.resolve() and not _MISREAD.search(str(link)):
        return link
    if _ESCAPE.search(str(folder)):
        raise UsageError(
            f"Dagster cannot work in {folder}, whose path has a %, and no link to it can be made in "
            f"{link.parent}; rename the folder"
        )
    return folder  # where Dagster runs with its own defaults


_CONFIGURATION = """\
# Written by surveil, which undoes any edit. To configure Dagster yourself, set DAGSTER_HOME.
telemetry:
  enabled: false
python_logs:
  python_log_level: INFO
nux:
  enabled: false
{event_log}compute_logs:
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
_EVENT_LOG = """\
event_log_storage:
  module: dagster.core.storage.event_log
  class: ConsolidatedSqliteEventLogStorage
  config:
    base_dir: {history}
"""


def instance_home(folder: Path) -> Path:
    """`DAGSTER_HOME` if it is set, and otherwise the study's own, which is made on first use."""
    own = folder / ".surveil" / "dagster"
    home = Path(os.environ.get("DAGSTER_HOME") or own).expanduser().resolve()
    if home == own.resolve():
        own.parent.mkdir(parents=True, exist_ok=True)
        return _prepared(plain_path(own.parent.resolve()) / own.name)
    if not home.is_dir():
        raise UsageError(f"DAGSTER_HOME is {home}, which is not a folder")
    return plain_path(home)


def _prepared(home: Path) -> Path:
    with FileLock(home.with_suffix(".lock")):
        if not home.exists():
            # Made aside and renamed, so that a kill leaves no half-made instance.
            partial = home.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            _configure(partial)
            dagster_internals.create_storages(partial)
            partial.rename(home)
        _configure(home)
    return home


def _configure(home: Path) -> None:
    path, configuration = home / "dagster.yaml", _configuration(home)
    if not path.is_file() or path.read_bytes() != configuration:
        with replacing(path) as partial:
            partial.write_bytes(configuration)


def _configuration(home: Path) -> bytes:
    """It holds an absolute path, and a study may have been moved since it was written.

    A history that was begun under Dagster's defaults has a file for each run, and carries on in that form.
    """
    history = home / "history"
    is_by_run = (history / "runs" / "index.db").exists() and not (history / "event_log.db").exists()
    event_log = _EVENT_LOG.format(history=json.dumps(str(history), ensure_ascii=False))
    return _CONFIGURATION.format(event_log="" if is_by_run else event_log).encode()
