"""The rows of a SQLite or DuckDB table, whole columns at a time, in batches of a bounded size.

Each reader takes the SQL of the table, and of each column by the name that it is to have.
"""

import sqlite3
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.containers.raw import as_text
from surveillance_platform.inputs.containers.sqlite_dates import StoredDates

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
