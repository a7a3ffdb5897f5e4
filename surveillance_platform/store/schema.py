"""The database's layout, made from the declarations, and its format version."""

from functools import cache
from hashlib import sha256
from pathlib import Path

import polars as pl
from polars.datatypes import DataTypeClass

from surveillance_platform.errors import UsageError
from surveillance_platform.store.connection import Connection
from surveillance_platform.tables import TABLES, Column, Table
from surveillance_platform.tables.views import VIEWS

FORMAT_VERSION = 2

CREATE_CATALOG = "CREATE TABLE meta.steps (period_id BIGINT, step VARCHAR, fingerprint VARCHAR)"
_BOOKKEEPING = f"""
    CREATE SCHEMA meta;
    CREATE TABLE meta.warehouse (format_version BIGINT, layout VARCHAR, revision VARCHAR);
    {CREATE_CATALOG};
"""
_SCALARS: dict[DataTypeClass, str] = {
    pl.String: "VARCHAR",
    pl.Int64: "BIGINT",
    pl.Float64: "DOUBLE",
    pl.Boolean: "BOOLEAN",
    pl.Date: "DATE",
    pl.Datetime: "TIMESTAMP",
}


class FormatError(UsageError):
    """The database has a format that this release cannot read."""


def sql_type(dtype: pl.DataType | DataTypeClass) -> str:
    """DuckDB's name for a column's type."""
    if isinstance(dtype, pl.List):
        return f"{sql_type(dtype.inner)}[]"
    if isinstance(dtype, pl.Struct):
        return f"STRUCT({', '.join(f'{field.name} {sql_type(field.dtype)}' for field in dtype.fields)})"
    return _SCALARS[dtype.base_type()]


def create(connection: Connection) -> None:
    """Lay out an empty database."""
    connection.execute(_BOOKKEEPING)
    connection.execute("INSERT INTO meta.warehouse VALUES (?, '', uuid())", [FORMAT_VERSION])


def check_format(connection: Connection, path: Path) -> int:
    """The database's format version, unless it is one that this release cannot know."""
    [(version,)] = connection.execute("SELECT format_version FROM meta.warehouse").fetchall()
    if version > FORMAT_VERSION:
        raise FormatError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade surveillance-platform. Nothing was changed"
        )
    return version


def is_current(connection: Connection) -> bool:
    """Whether the database has this release's format and declarations."""
    stored = connection.execute("SELECT format_version, layout FROM meta.warehouse").fetchall()
    return stored == [(FORMAT_VERSION, _layout_hash())]


def declare(connection: Connection) -> None:
    """Add the tables and columns that the database lacks, and mark it as of this release's format."""
    connection.execute(_new_columns(connection) + _layout())
    connection.execute(
        "UPDATE meta.warehouse SET format_version = ?, layout = ?, revision = uuid()",
        [FORMAT_VERSION, _layout_hash()],
    )


def _layout_hash() -> str:
    return sha256(_layout().encode()).hexdigest()


def _new_columns(connection: Connection) -> str:
    """Of the tables that exist."""
    query = (
        "SELECT table_name, list(column_name) FROM duckdb_columns() WHERE schema_name = 'main' GROUP BY ALL"
    )
    stored = dict(connection.execute(query).fetchall())
    return "".join(
        f'ALTER TABLE "{name}" ADD COLUMN {_column(column)};'
        for name, table in TABLES.items()
        for column in table.columns
        if name in stored and column.name not in stored[name]
    )


def _column(column: Column) -> str:
    return f'"{column.name}" {sql_type(column.dtype)}'


@cache
def _layout() -> str:
    statements = []
    for table in TABLES.values():
        statements.append(
            f'CREATE TABLE IF NOT EXISTS "{table.name}" ({", ".join(map(_column, table.columns))})'
        )
        statements += _comments("TABLE", table)
    for name, view in VIEWS.items():
        statements += [f'CREATE OR REPLACE VIEW "{name}" AS {view.query}', *_comments("VIEW", view.table)]
    return ";\n".join(statements)


def _comments(kind: str, table: Table) -> list[str]:
    subjects = {f'{kind} "{table.name}"': table.description} | {
        f'COLUMN "{table.name}"."{column.name}"': column.description for column in table.columns
    }
    return [f"COMMENT ON {subject} IS {_literal(text)}" for subject, text in subjects.items()]


def _literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
