"""A CDM in PostgreSQL, read in one read-only transaction. Its address appears in no message."""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import polars as pl

from surveillance_platform.errors import InputError, SettingsError, SurveillanceError
from surveillance_platform.inputs.cdm_layouts import CDM
from surveillance_platform.inputs.columns import ROW, Headings
from surveillance_platform.inputs.record_layouts import recognise_records
from surveillance_platform.records.sources.table import Keep, RecordTable
from surveillance_platform.study import Settings

CONNECT_SECONDS = 15
_BLOCK_BYTES = 2**23
_COLUMNS = """
    SELECT relname, array_agg(attname::text ORDER BY attnum)
    FROM pg_catalog.pg_class JOIN pg_catalog.pg_attribute ON attrelid = pg_class.oid
    WHERE lower(relname) = ANY(%s) AND relkind IN ('r', 'p', 'v', 'm', 'f') AND attnum > 0
        AND NOT attisdropped AND pg_catalog.pg_table_is_visible(pg_class.oid)
    GROUP BY relname ORDER BY relname
"""
# The driver's messages name the host and the user, and may quote a value. They are told apart by these words.
_CAUSES = {
    "password|authentication|pg_hba|role .* does not exist": "it refused the user or the password",
    "database .* does not exist": "it has no such database",
    "permission denied": "the user may not read it; grant SELECT",
    "timeout|timed out": "it did not answer in time",
    "refused|resolve|translate|no such file|unreachable": "no server answers there",
    'missing "="|invalid .*(uri|option|dsn|token)': "that is no address like postgresql://USER@HOST/DATABASE",
    "closed|terminat|lost": "the connection was lost",
}


class ServerError(SurveillanceError):
    """The server of the records cannot be read."""


@contextmanager
def server_tables(settings: Settings) -> Iterator[list[RecordTable]]:
    """The tables of the CDM on the connection's `search_path`, and any that the settings name."""
    records = settings.records
    try:
        import psycopg
    except ImportError:
        raise SettingsError(
            "a source in PostgreSQL needs a driver: install surveillance-platform with its `postgres` extra"
        ) from None
    if not (address := os.environ.get(records.variable or "")):
        raise SettingsError(
            f"[records] source is {records.source}, and that environment variable is not set. Set it to an "
            "address like postgresql://USER@HOST/DATABASE"
        )
    with _discreet(f"PostgreSQL at {records.source}"):
        address = re.sub(r"^postgres(ql)?\+\w+://", "postgresql://", address)
        given = psycopg.conninfo.conninfo_to_dict(address)
        connection = psycopg.connect(address, connect_timeout=given.get("connect_timeout", CONNECT_SECONDS))
    try:
        with _discreet(f"PostgreSQL at {records.source}"):
            connection.read_only = True
            connection.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
            connection.execute("SET LOCAL DateStyle = ISO")
            connection.execute("SET LOCAL client_encoding = UTF8")
            names = [*CDM, *filter(None, (records.exposure_table, records.outcome_table))]
            listing = connection.execute(_COLUMNS, [[name.lower() for name in names]]).fetchall()
        if not listing:
            raise InputError(
                f"PostgreSQL at {records.source} shows no table of the CDM. Name its schemas in the address, "
                "like ?options=-csearch_path%3Dcdm,vocabulary"
            )
        yield [_table(connection, name, header, settings) for name, header in listing]
    finally:
        connection.close()


def _table(connection: Any, name: str, header: list[str], settings: Settings) -> RecordTable:
    label, layout = f"{settings.records.source}/{name}", recognise_records(header, Headings(settings.input))
    if layout is None or layout.kind not in CDM:
        needed = CDM.get(name.lower(), CDM["cohort"])[0].values()
        raise InputError(f"{label} is no table of the CDM: it needs the columns {', '.join(needed)}")
    return RecordTable(label, header, layout, partial(_fetch, connection, name, header, label))


def _fetch(
    connection: Any, table: str, header: list[str], label: str, wanted: Mapping[int, str], keep: Keep
) -> Iterator[pl.DataFrame]:
    """A table on a server has no order, so its rows have no numbers."""
    from psycopg import sql

    columns = {name: sql.Identifier(header[at]) for at, name in wanted.items()}
    query = sql.SQL("SELECT {} FROM {}").format(sql.SQL(", ").join(columns.values()), sql.Identifier(table))
    if keep:
        query += sql.SQL(" WHERE {} = ANY({}::bigint[])").format(columns[keep[0]], _array(keep[1]))

    def parsed(block: bytearray) -> pl.DataFrame:
        rows = pl.read_csv(bytes(block), has_header=False, schema=dict.fromkeys(columns, pl.String))
        return rows.with_columns(pl.lit(None, pl.Int64).alias(ROW))

    block = bytearray()
    with _discreet(label), connection.cursor().copy(sql.SQL("COPY ({}) TO STDOUT CSV").format(query)) as copy:
        for row in copy:
            block += row
            if len(block) > _BLOCK_BYTES:
                yield parsed(block)
                block.clear()
    if block:
        yield parsed(block)


def _array(ids: Collection[str]) -> str:
    """An id that is no whole number can be of no concept."""
    whole = (each for each in sorted(ids) if re.fullmatch(r"\d{1,18}", each, re.ASCII))
    return "{" + ",".join(whole) + "}"


@contextmanager
def _discreet(what: str) -> Iterator[None]:
    import psycopg

    try:
        yield
    except (psycopg.Error, UnicodeError) as error:
        causes = (cause for words, cause in _CAUSES.items() if re.search(words, str(error), re.IGNORECASE))
        cause = next(causes, f"the driver raised {type(error).__name__}")
        raise ServerError(f"{what} cannot be read: {cause}") from None
