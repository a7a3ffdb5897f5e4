"""SQLite and DuckDB files, opened read-only. Only stored values are read: a view is a program."""

import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import OTHER
from surveillance_platform.inputs.containers.frames import as_batch
from surveillance_platform.inputs.containers.raw import RawTable, unreadable_as
from surveillance_platform.inputs.issues import Issues

Tables = dict[tuple[str, ...], dict[str, str | None]]
"""For each table's path, the SQL that gives each of its columns; None for a generated one."""

_BATCH_ROWS = 2_000
_DUCKDB_SETTINGS = {
    "autoinstall_known_extensions": "false",
    "autoload_known_extensions": "false",
    "memory_limit": "1GB",
    "threads": "1",
    "temp_directory": "",
}


def _sqlite_tables(source: Path | bytes, label: str, issues: Issues) -> Iterator[RawTable]:
    with unreadable_as("SQLite", label):
        if isinstance(source, Path):
            _refuse_unfinished(source, ("-wal", "-journal"), label)
            connection = sqlite3.connect(f"{source.resolve().as_uri()}?mode=ro&immutable=1", uri=True)
        else:
            connection = sqlite3.connect(":memory:")
    with closing(connection):
        with unreadable_as("SQLite", label):
            if isinstance(source, bytes):
                # A database in memory cannot have a write-ahead log, which these two bytes may ask for.
                connection.deserialize(source[:18] + b"\1\1" + source[20:])
            connection.execute("PRAGMA trusted_schema = OFF")
            connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, limits.LINE_LENGTH.most)
            connection.text_factory = partial(bytes.decode, errors="replace")
            listing = connection.execute(
                "SELECT name, rootpage > 0 FROM sqlite_master "
                "WHERE type IN ('table', 'view') AND name NOT LIKE 'sqlite~_%' ESCAPE '~' ORDER BY name"
            ).fetchall()
            described = "SELECT name, hidden IN (0, 3) FROM pragma_table_xinfo(?)"
            tables: Tables = {
                (name,): {
                    column: _quoted(column) if has_values else None
                    for column, has_values in connection.execute(described, [name])
                }
                for name, is_stored in listing
                if is_stored
            }
        views = [name for name, is_stored in listing if not is_stored]
        yield from _tables(connection, tables, views, "SQLite", label, issues)


def _duckdb_tables(source: Path | bytes, label: str, issues: Issues) -> Iterator[RawTable]:
    import duckdb

    if not isinstance(source, Path):
        raise InputError(f"{label} is a DuckDB file, which cannot be read within an archive; unpack it")
    _refuse_unfinished(source, (".wal",), label)
    with unreadable_as("DuckDB", label):
        connection = duckdb.connect(str(source.resolve()), read_only=True, config={**_DUCKDB_SETTINGS})
    with closing(connection):
        with unreadable_as("DuckDB", label):
            connection.execute("SET enable_external_access = false")  # last, as it locks other settings
            listing = connection.execute(
                "SELECT schema_name, table_name, column_name, data_type, is_generated FROM duckdb_columns() "
                "SEMI JOIN duckdb_tables() USING (database_oid, table_oid) "
                "WHERE NOT internal ORDER BY schema_name, table_name, column_index"
            ).fetchall()
            views = connection.execute("SELECT view_name FROM duckdb_views() WHERE NOT internal").fetchall()
        tables: Tables = {}
        for schema, table, column, kind, is_generated in listing:
            name = _quoted(column)
            joined = f"array_to_string(list_transform({name}, lambda x: coalesce(x::VARCHAR, 'NA')), ';')"
            path = (table,) if schema == "main" else (schema, table)
            text = joined if kind.endswith("]") else f"{name}::VARCHAR"
            tables.setdefault(path, {})[column] = None if is_generated else text
        yield from _tables(connection, tables, [name for (name,) in views], "DuckDB", label, issues)


DATABASES = ((rb"SQLite format 3\0", _sqlite_tables), (rb".{8}DUCK..\0\0", _duckdb_tables))


def _refuse_unfinished(path: Path, suffixes: tuple[str, ...], label: str) -> None:
    for suffix in suffixes:
        log = path.resolve().with_name(path.resolve().name + suffix)
        if log.is_file() and log.stat().st_size:
            raise InputError(
                f"{label} has changes that are still in {log.name}; close the program that has it"
            )


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _tables(
    connection: Any,
    tables: Tables,
    views: list[str],
    kind: str,
    label: str,
    issues: Issues,
) -> Iterator[RawTable]:
    limits.ZIP_MEMBERS.check(len(tables), label)
    for view in views:
        issues.add("warning", f"{label}/{view}", None, "ignored: a view; store it as a table to have it read")
    for path, columns in tables.items():
        inner = "/".join([label, *path])
        limits.COLUMNS.check(len(columns), inner)
        batches = partial(_rows, connection, ".".join(map(_quoted, path)), columns, kind, inner, issues)
        yield RawTable(inner, list(columns), batches)


def _rows(
    connection: Any,
    table: str,
    columns: dict[str, str | None],
    kind: str,
    label: str,
    issues: Issues,
    wanted: Mapping[int, str],
) -> Iterator[pl.DataFrame]:
    first, texts_of = 1, list(columns.values())
    for at in (at for at in wanted if texts_of[at] is None):
        fault = f"column {at + 1} is generated, and nothing in a file is evaluated"
        way_out = "store its values, as CREATE TABLE ... AS SELECT does, or list it under [input] ignore"
        if not wanted[at].startswith(OTHER):
            raise InputError(f"{label}: {fault}; {way_out}")
        issues.add("warning", label, None, f"{fault}, so it is read as blank; {way_out}")
    with unreadable_as(kind, label):
        cursor = connection.execute(
            f"SELECT {', '.join(texts_of[at] or 'NULL' for at in wanted)} FROM {table}"
        )
        while rows := _fetch(cursor):
            texts = (
                [None if cell is None else str(cell) for cell in cells] for cells in zip(*rows, strict=True)
            )
            named = zip(wanted.values(), texts, strict=True)
            yield as_batch([pl.Series(name, cells, pl.String) for name, cells in named], first, label)
            first += len(rows)


def _fetch(cursor: Any) -> list[tuple[Any, ...]]:
    """The next rows: fewer if their cells are long."""
    rows: list[tuple[Any, ...]] = []
    size = 0
    while len(rows) < _BATCH_ROWS and size < limits.LINE_LENGTH.most and (row := cursor.fetchone()):
        rows.append(row)
        size += sum(len(cell) for cell in row if isinstance(cell, str | bytes))
    return rows
