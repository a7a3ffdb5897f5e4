"""SQLite and DuckDB files, opened read-only. Only stored values are read: a view is a program."""

import re
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import OTHER
from surveillance_platform.inputs.containers.database_rows import duckdb_rows, sqlite_rows, sqlite_text
from surveillance_platform.inputs.containers.frames import as_batch
from surveillance_platform.inputs.containers.raw import RawTable, as_text, unreadable_as
from surveillance_platform.inputs.containers.zones import NO_ZONE
from surveillance_platform.inputs.issues import Issues

Tables = dict[str, tuple[str, dict[str, str | None]]]
"""By each table's name, its SQL, and the SQL that gives each of its columns; None for a generated one."""
Reader = Callable[[str, Mapping[str, str], str], Iterator[pl.DataFrame]]

# The types that Polars takes as they are. A FLOAT is not among them: as text, it keeps the digits typed.
_DUCKDB_PLAIN = r"U?(TINYINT|SMALLINT|INTEGER|BIGINT)|DOUBLE|VARCHAR|DATE|TIMESTAMP( WITH TIME ZONE)?"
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
            connection.text_factory = partial(as_text, separator=" ")
            listing = connection.execute(
                "SELECT name, rootpage > 0 FROM sqlite_master "
                "WHERE type IN ('table', 'view') AND name NOT LIKE 'sqlite~_%' ESCAPE '~' ORDER BY name"
            ).fetchall()
            described = "SELECT name, hidden IN (0, 3) FROM pragma_table_xinfo(?)"
            tables: Tables = {}
            for name in (name for name, is_stored in listing if is_stored):
                found = connection.execute(described, [name])
                columns = {each: sqlite_text(_quoted(each)) if is_kept else None for each, is_kept in found}
                tables[name] = _quoted(name), columns
        views = [name for name, is_stored in listing if not is_stored]
        connection.text_factory = bytes
        yield from _tables(partial(sqlite_rows, connection), tables, views, "SQLite", label, issues)


def _duckdb_tables(source: Path | bytes, label: str, issues: Issues) -> Iterator[RawTable]:
    import duckdb

    if not isinstance(source, Path):
        raise InputError(f"{label} is a DuckDB file, which cannot be read within an archive; unpack it")
    _refuse_unfinished(source, (".wal",), label)
    with unreadable_as("DuckDB", label):
        connection = duckdb.connect(str(source.resolve()), read_only=True, config={**_DUCKDB_SETTINGS})
    with closing(connection):
        with unreadable_as("DuckDB", label):
            connection.execute(f"SET TimeZone = '{NO_ZONE}'")  # a TIMESTAMPTZ stores none
            connection.execute("SET enable_external_access = false")  # last, as it locks other settings
            listing = connection.execute(
                "SELECT database_name, schema_name, table_name, column_name, data_type, is_generated "
                "FROM duckdb_columns() SEMI JOIN duckdb_tables() USING (database_oid, table_oid) "
                "WHERE NOT internal ORDER BY schema_name, table_name, column_index"
            ).fetchall()
            views = connection.execute("SELECT view_name FROM duckdb_views() WHERE NOT internal").fetchall()
        tables: Tables = {}
        for database, schema, table, column, kind, is_generated in listing:
            name = table if schema == "main" else f"{schema}/{table}"
            # The database is named too, as it has the name of its file, which may also be that of a schema.
            _, columns = tables.setdefault(name, (".".join(map(_quoted, (database, schema, table))), {}))
            columns[column] = None if is_generated else _duckdb_column(f"c{len(columns)}", kind)
        for name, (table, columns) in tables.items():  # under our own names, no column can hide `rowid`
            tables[name] = f"{table} AS t({', '.join(f'c{at}' for at in range(len(columns)))})", columns
        read = partial(duckdb_rows, connection)
        yield from _tables(read, tables, [name for (name,) in views], "DuckDB", label, issues)


def _duckdb_column(name: str, kind: str) -> str:
    if kind.endswith("]"):
        return f"array_to_string(list_transform({name}, lambda x: coalesce(x::VARCHAR, 'NA')), ';')"
    if re.fullmatch(_DUCKDB_PLAIN, kind):
        return name
    return f"{name}::TIMESTAMP" if kind.startswith("TIMESTAMP_") else f"{name}::VARCHAR"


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
    read: Reader, tables: Tables, views: list[str], kind: str, label: str, issues: Issues
) -> Iterator[RawTable]:
    limits.ZIP_MEMBERS.check(len(tables), label)
    for view in views:
        issues.add("warning", f"{label}/{view}", None, "ignored: a view; store it as a table to have it read")
    for name, (table, columns) in tables.items():
        inner = f"{label}/{name}"
        limits.COLUMNS.check(len(columns), inner)
        yield RawTable(inner, list(columns), partial(_rows, read, table, columns, kind, inner, issues))


def _rows(
    read: Reader,
    table: str,
    columns: dict[str, str | None],
    kind: str,
    label: str,
    issues: Issues,
    wanted: Mapping[int, str],
) -> Iterator[pl.DataFrame]:
    first, sql_of = 1, list(columns.values())
    for at in (at for at in wanted if sql_of[at] is None):
        fault = f"column {at + 1} is generated, and nothing in a file is evaluated"
        way_out = "store its values, as CREATE TABLE ... AS SELECT does, or list it under [input] ignore"
        if not wanted[at].startswith(OTHER):
            raise InputError(f"{label}: {fault}; {way_out}")
        issues.add("warning", label, None, f"{fault}, so it is read as blank; {way_out}")
    with unreadable_as(kind, label):
        for rows in read(table, {name: sql_of[at] or "''" for at, name in wanted.items()}, label):
            yield as_batch(rows.get_columns(), first, label)
            first += rows.height
