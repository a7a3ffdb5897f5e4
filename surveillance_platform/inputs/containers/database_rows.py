"""The rows of a SQLite or DuckDB table, whole columns at a time, in batches of a bounded size.

Each reader takes the SQL of the table, and of each column by the name that it is to have.
"""

import sqlite3
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.containers.sqlite_dates import StoredDates
from surveillance_platform.inputs.containers.text import as_text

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
    """SQL for a cell as text. A plain cast would round a number to 15 digits."""
    return (
        f"CASE typeof({column}) WHEN 'text' THEN {column} WHEN 'integer' THEN {column} WHEN 'real' THEN "
        f"CASE WHEN {column} = CAST({column} AS INTEGER) THEN CAST({column} AS INTEGER) "
        f"WHEN {column} = CAST(CAST({column} AS TEXT) AS REAL) THEN {column} ELSE quote({column}) END "
        f"ELSE hex({column}) END"
    )


def sqlite_rows(
    connection: sqlite3.Connection, table: str, columns: Mapping[str, str], label: str
) -> Iterator[pl.DataFrame]:
    """SQLite joins each column's cells, which spares making a Python object of every row."""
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
    joined = ", ".join(f"group_concat({column}, :separator)" for column in columns)
    try:
        connection.execute(f"SELECT _rowid_ FROM {table} LIMIT 0")
        last, rows = (
            "max(_rowid_)",
            f"_rowid_, * FROM {table} WHERE _rowid_ > :last ORDER BY _rowid_ LIMIT :most",
        )
    except sqlite3.OperationalError:  # a table WITHOUT ROWID
        last, rows = "NULL", f"* FROM {table} LIMIT :most OFFSET :done"
    query = f"SELECT count(*), {last}, {joined} FROM (SELECT {rows})"
    page: dict[str, Any] = {"separator": _SEPARATOR, "last": float("-inf"), "done": 0, "most": 1000}
    while True:
        try:
            [(height, page["last"], *texts)] = connection.execute(query, page).fetchall()
        except sqlite3.DataError:  # past the connection's limit on the length of a text
            if page["most"] == 1:
                raise
            page["most"] = max(1, page["most"] // 8)
            continue
        if not height:
            return
        texts = [text or b"" for text in texts]
        yield height, texts
        size = sum(len(text) + height * _CELL_BYTES for text in texts)
        page |= {"done": page["done"] + height, "most": max(1, height * BATCH_BYTES // size)}
