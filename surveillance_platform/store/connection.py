"""Opening DuckDB files, and passing Polars frames in and out without PyArrow."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import duckdb
import polars as pl

from surveillance_platform.duck import SAFE_SESSION, ArrowStream
from surveillance_platform.errors import SurveillanceError, UsageError
from surveillance_platform.tables import Table

Connection = duckdb.DuckDBPyConnection
Key = TypeVar("Key")

ROWS_AT_ONCE = 50_000
"""Reading and sorting take three times a table's memory, so a longer one is read period by period."""


class StorageError(SurveillanceError):
    """Results cannot be read or written: the disk is full, say, or a file is damaged."""


class DamagedError(StorageError):
    """A published snapshot is there, but is not whole."""

    def __init__(self, path: Path, cause: Exception) -> None:
        super().__init__(
            f"{path} cannot be read, as it is damaged or cut short ({cause}). Put a whole copy in its place; "
            "or move it away, and `surveil run` publishes again from .surveil/. If that is lost too, the "
            "history of signals then starts afresh."
        )


def connect(path: Path, *, read_only: bool = False) -> Connection:
    """New files get the storage format that DuckDB 1.x clients can open.

    Within a process DuckDB gives out the database that is already open at a path, even if the file has since
    been replaced, but only under the same settings. So a reader's settings name the file, and it gets a
    `ConnectionException` in place of old rows.
    """
    check_path(path.parent)
    config: dict[str, Any] = {"storage_compatibility_version": "v1.0.0"}
    if read_only:
        status = path.stat()
        config["custom_user_agent"] = f"file-{status.st_ino}-{status.st_mtime_ns}"
    connection = duckdb.connect(path, read_only=read_only, config=config)
    connection.execute(SAFE_SESSION)
    return connection


def read_every_block(connection: Connection) -> None:
    """DuckDB opens a file that is cut short, and finds a block missing or changed only when it reads it."""
    for path in connection.execute("SELECT schema_name, table_name FROM duckdb_tables()").fetchall():
        name = ".".join('"' + part.replace('"', '""') + '"' for part in path)
        connection.execute(f"SELECT bit_xor(hash(COLUMNS(*))) FROM {name}").fetchall()


def check_path(folder: Path) -> None:
    """Refuse a folder that DuckDB would take for a URL, or cannot spell."""
    text = str(folder)
    if "?" in text or any("\ud800" <= character <= "\udfff" for character in text):
        raise UsageError(f"DuckDB cannot work in {text!a}: a path must be UTF-8, with no question mark")


def query_frame(
    connection: Connection, query: str, parameters: Sequence[Any] = (), **frames: pl.DataFrame
) -> pl.DataFrame:
    """The result of a query, which may also read `frames` by their names."""
    with _registered(connection, frames):
        return pl.DataFrame(connection.sql(query, params=list(parameters) or None))


def execute(connection: Connection, statement: str, **frames: pl.DataFrame) -> None:
    with _registered(connection, frames):
        connection.execute(statement)


@contextmanager
def _registered(connection: Connection, frames: Mapping[str, pl.DataFrame]) -> Iterator[None]:
    for name, frame in frames.items():
        connection.register(name, ArrowStream(frame))
    yield
    for name in frames:
        connection.unregister(name)


def select(connection: Connection, table: Table, period: int | None = None) -> pl.DataFrame:
    """A table's rows, for one period or for all, in the order of its key."""
    if period is None and table.partitioned:
        count = f'SELECT period_id, count(*) FROM "{table.name}" GROUP BY ALL ORDER BY ALL'
        sizes = dict(connection.execute(count).fetchall())
        if sum(sizes.values()) > ROWS_AT_ONCE:
            return pl.concat([select(connection, table, each) for each in sizes], rechunk=False)
    where = "" if period is None else f"WHERE period_id = {period:d}"
    return table.complete(query_frame(connection, f'FROM "{table.name}" {where}'))


def batches(sizes: Mapping[Key, int], most: int | None = None) -> list[list[Key]]:
    """The keys in order, in groups of at most so many rows. A key with more than that is a group alone."""
    groups: list[list[Key]] = []
    rows = 0
    for key, size in sizes.items():
        if not groups or rows + size > (most or ROWS_AT_ONCE):
            groups.append([])
            rows = 0
        groups[-1].append(key)
        rows += size
    return groups


def insert(connection: Connection, table: Table, rows: pl.DataFrame) -> None:
    """Append rows, matching columns by name."""
    if not rows.is_empty():
        execute(connection, f'INSERT INTO "{table.name}" BY NAME FROM incoming', incoming=rows)
