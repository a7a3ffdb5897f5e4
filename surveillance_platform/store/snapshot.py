"""Reading `results.duckdb`, the published snapshot."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import polars as pl

from surveillance_platform.errors import UsageError
from surveillance_platform.escapes import quoted
from surveillance_platform.store import schema
from surveillance_platform.store.connection import (
    Connection,
    DamagedError,
    StorageError,
    connect,
    read_every_block,
    select,
)
from surveillance_platform.store.files import log_of
from surveillance_platform.store.migrations import upgrade
from surveillance_platform.store.placement import copy_snapshot, newest_snapshot
from surveillance_platform.study import Settings
from surveillance_platform.study.folder import SETTINGS_FILE
from surveillance_platform.study.validation import stored_settings
from surveillance_platform.tables import TABLES
from surveillance_platform.tables.views import VIEWS


@contextmanager
def open_results(folder: str | os.PathLike[str]) -> Iterator[Connection]:
    """A read-only connection to a study's published tables. It needs no valid `study.toml`.

    What an earlier release published is read through an upgraded copy, and the file is left as it is.
    """
    path = Path(folder) / "results.duckdb"
    if not newest_snapshot(path.parent).is_file():
        if not (Path(folder) / SETTINGS_FILE).is_file():
            raise UsageError(f"{folder} is not a study: it has no {SETTINGS_FILE}")
        raise UsageError(f"{path} does not exist yet; `surveil run {quoted(folder)}` makes it")
    with ExitStack() as stack:
        try:
            connection = stack.enter_context(_open_untouched(path, stack))
            schema.check_format(connection, path)
            is_current = schema.is_current(connection)
        except duckdb.Error as error:
            raise DamagedError(path, error) from None
        connection = connection if is_current else stack.enter_context(_open_upgraded(path, stack))
        try:
            yield connection
        except duckdb.Error:
            _require_whole(connection, path)
            raise


def read_table(connection: Connection, name: str) -> pl.DataFrame:
    """A declared table or view, in the order of its key. The connection is one from `open_results`."""
    schema.check_format(connection, Path("results.duckdb"))
    if not schema.is_current(connection):
        raise schema.FormatError(
            f"{name} is in the format of an earlier release; open it with `open_results`"
        )
    try:
        return select(connection, VIEWS[name].table if name in VIEWS else TABLES[name])
    except duckdb.CatalogException:
        raise StorageError(f"results.duckdb has lost {name}; `surveil run` publishes it again") from None


def published_settings(connection: Connection) -> Settings:
    """The settings that the results were published under, whatever `study.toml` now says."""
    text = read_table(connection, "study_settings")["settings"].item()
    return stored_settings(json.loads(text), "study_settings")


def _require_whole(connection: Connection, path: Path) -> None:
    """DuckDB's errors do not say whether the file or the query is at fault."""
    try:
        read_every_block(connection)
    except duckdb.OutOfMemoryException:
        pass
    except duckdb.Error as error:
        raise DamagedError(path, error) from None


def _open_untouched(path: Path, stack: ExitStack) -> Connection:
    """The file itself, or else a copy.

    A copy is read if a client has opened the file for writing, which locks it or leaves a log; if this
    process still has an earlier file open at that path; and if a newer snapshot waits, which must stay free.
    """
    if newest_snapshot(path.parent) == path and not log_of(path.resolve()).exists():
        try:
            return connect(path.resolve(), read_only=True)
        except (duckdb.IOException, duckdb.ConnectionException):
            pass
    return connect(_scratch_copy(path, stack), read_only=True)


def _open_upgraded(path: Path, stack: ExitStack) -> Connection:
    copy = _scratch_copy(path, stack)
    try:
        with connect(copy) as connection:
            upgrade(connection, path)
        return connect(copy, read_only=True)
    except duckdb.Error as error:
        # No DamagedError, on which a run would set the file aside.
        raise schema.FormatError(
            f"{path} is from an earlier release, and a copy of it in {copy.parents[1]} could not be "
            f"upgraded. Nothing was changed. Is that disk full? {error}"
        ) from None


def _scratch_copy(path: Path, stack: ExitStack) -> Path:
    scratch = stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))
    return copy_snapshot(path.parent, Path(scratch) / path.name)
