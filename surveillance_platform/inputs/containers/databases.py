"""SQLite and DuckDB files, opened read-only and read by whole columns, in batches of a bounded size.

Only stored values are read. A view or a generated column is code, and is never run.
"""

import re
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import OTHER
from surveillance_platform.inputs.containers.days import NO_ZONE
from surveillance_platform.inputs.containers.frames import as_batch
from surveillance_platform.inputs.containers.raw import RawTable, as_text, unreadable_as
from surveillance_platform.inputs.containers.sqlite_dates import StoredDates
from surveillance_platform.inputs.issues import Issues

BATCH_BYTES = 8 * 2**20
_CELL_BYTES = 16  # beside its text
_SEPARATOR = "\x1f\x1e\x1f\x1d"
# Runs of rows that fill a batch. A file may store a long text once, so they are measured before being read.
_DUCKDB_RUNS = """
    SELECT min(first), max(last), sum(size) FROM (
        SELECT min(rowid) AS first, max(rowid) AS last, sum({size}) AS size,
            sum(sum({size})) OVER (ORDER BY min(rowid)) // {most} AS run
        FROM {table} GROUP BY rowid // 256
    ) GROUP BY run ORDER BY run
"""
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


def duckdb_rows(
    connection: Any, table: str, columns: Mapping[str, str], label: str
) -> Iterator[pl.DataFrame]:
    query = f"SELECT {', '.join(columns.values())} FROM {table}"
    kinds = zip(columns.values(), connection.sql(query).types, strict=True)
    sizes = (f"coalesce(strlen({column}), 0)" for column, kind in kinds if kind == "VARCHAR")
    size = " + ".join([str(_CELL_BYTES * len(columns)), *sizes])
    runs = connection.execute(_DUCKDB_RUNS.format(size=size, table=table, most=BATCH_BYTES)).fetchall()
    for first, last, run_size in runs:
        limits.TEXT_AT_ONCE.check(run_size, label)
        rows = pl.DataFrame(connection.sql(f"{query} WHERE rowid BETWEEN {first} AND {last}"))
        rows.columns = list(columns)
        yield rows


def sqlite_text(column: str) -> str:
    """SQL for a cell as text. Numbers sort before text, and text before blobs. `quote` keeps every digit."""
    whole = f"CAST({column} AS INTEGER)"
    return (
        f"CASE WHEN {column} >= '' COLLATE BINARY THEN iif({column} >= x'' COLLATE BINARY, hex({column}), "
        f"{column}) WHEN {column} = {whole} COLLATE BINARY THEN {whole} WHEN {column} IS NULL THEN '' "
        f"ELSE quote({column}) END"
    )


def sqlite_rows(
    connection: sqlite3.Connection, table: str, columns: Mapping[str, str], label: str
) -> Iterator[pl.DataFrame]:
    """Read batches. SQLite concatenates each column, which avoids a Python object for every row."""
    dates = StoredDates()
    for height, joined in _sqlite_pages(connection, table, list(columns.values())):
        texts = [pl.Series([as_text(each, _SEPARATOR)]).str.split(_SEPARATOR).explode() for each in joined]
        if any(len(cells) != height for cells in texts):
            raise InputError(f"{label} holds control characters; the file is damaged, or is not text")
        yield dates.read(
            pl.DataFrame(dict(zip(columns, texts, strict=True))).select(pl.all().replace("", None))
        )


def _sqlite_pages(
    connection: sqlite3.Connection, table: str, columns: list[str]
) -> Iterator[tuple[int, list[bytes]]]:
    """Each batch's row count and concatenated columns. Its size in bytes sets the next row count."""
    named = ", ".join(f"{column} AS c{at}" for at, column in enumerate(columns))
    joined = ", ".join(f"group_concat(c{at}, ?)" for at in range(len(columns)))
    start, most = _first_rowid(connection, table), 1000
    has_rowids, start = start is not None, start or 0
    while start is not None:
        if has_rowids:
            following = f"SELECT _rowid_ FROM {table} WHERE _rowid_ >= ? ORDER BY 1 LIMIT 1 OFFSET ?"
            [end] = connection.execute(following, [start, most]).fetchone() or [None]
            page = f"NOT INDEXED WHERE _rowid_ BETWEEN {start} AND {2**63 - 1 if end is None else end - 1}"
        else:
            end, page = start + most, f"LIMIT {most} OFFSET {start}"
        query = f"SELECT count(*), {joined} FROM (SELECT {named} FROM {table} {page})"
        try:
            height, *texts = connection.execute(query, [_SEPARATOR] * len(columns)).fetchone()
        except sqlite3.DataError:  # past the connection's limit on the length of a text
            if most == 1:
                raise
            most = max(1, most // 8)
            continue
        if not height:
            return
        texts = [text or b"" for text in texts]
        yield height, texts
        size = sum(len(text) + height * _CELL_BYTES for text in texts)
        start, most = end, max(1, height * BATCH_BYTES // size)


def _first_rowid(connection: sqlite3.Connection, table: str) -> int | None:
    """None for a table WITHOUT ROWID, or with a column of that name."""
    names = connection.execute(f"SELECT * FROM {table} LIMIT 0").description
    if any(name.lower() == "_rowid_" for name, *_ in names):
        return None
    try:
        return int(connection.execute(f"SELECT min(_rowid_) FROM {table}").fetchone()[0] or 0)
    except sqlite3.OperationalError:
        return None


def _sqlite_tables(source: Path | bytes, label: str, issues: Issues) -> Iterator[RawTable]:
    with unreadable_as("SQLite", label):
        if isinstance(source, Path):
            _refuse_unfinished(source, ("-wal", "-journal"), label)
            # SQLite refuses a host in a URI, so the server of a shared drive goes in the path.
            uri = re.sub(r"^file://(?!/)", "file:////", source.resolve().as_uri())
            connection = sqlite3.connect(f"{uri}?mode=ro&immutable=1", uri=True)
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
