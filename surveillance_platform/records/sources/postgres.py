"""A CDM in PostgreSQL, read in one read-only transaction. Its address appears in no message."""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from surveillance_platform.errors import InputError, SettingsError, SurveillanceError
from surveillance_platform.inputs.columns import ROW
from surveillance_platform.inputs.containers.days import with_days
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.record_layouts import CDM, VISITS, RecordLayout, cdm_layout
from surveillance_platform.records.sources.table import Keep, RecordTable
from surveillance_platform.study import Settings
from surveillance_platform.study.records_settings import RecordsSettings

CONNECT_SECONDS = 15
_BLOCK_BYTES = 2**23
# `current_schemas` leaves out a schema that the user may not use. That must be an error, not a silent gap.
_COLUMNS = r"""
    SELECT nspname, relname,
        array_agg(attname::text ORDER BY attnum), array_agg(typcategory::text ORDER BY attnum)
    FROM pg_catalog.pg_class
    JOIN pg_catalog.pg_namespace ON relnamespace = pg_namespace.oid
    JOIN pg_catalog.pg_attribute ON attrelid = pg_class.oid
    JOIN pg_catalog.pg_type ON atttypid = pg_type.oid
    WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND attnum > 0 AND NOT attisdropped AND (
        lower(nspname || '.' || relname) = ANY(%(names)s)
        OR lower(relname) = ANY(%(names)s) AND (
            nspname = ANY(current_schemas(false)) OR lower(nspname) = ANY(%(schemas)s)
            OR nspname = ANY(regexp_split_to_array(current_setting('search_path'), '[\s",]+'))
        )
    )
    GROUP BY nspname, relname ORDER BY nspname, relname
"""
_FINITE = """
    CASE {0}::text WHEN 'infinity' THEN '9999-12-31' WHEN '-infinity' THEN '0001-01-01' ELSE {0}::text END
"""
_NUMBER, _DATE = "N", "D"  # categories of type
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


class _Relation(NamedTuple):
    schema: str
    name: str
    header: list[str]
    types: list[str]


class ServerError(SurveillanceError):
    """The server of the records cannot be read."""


@contextmanager
def server_tables(settings: Settings) -> Iterator[list[RecordTable]]:
    """The tables of the CDM in every schema of the `search_path`, and any that the settings name."""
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
    with _without_secrets(f"PostgreSQL at {records.source}"):
        address = re.sub(r"^postgres(ql)?\+\w+://", "postgresql://", address)
        given = psycopg.conninfo.conninfo_to_dict(address)
        connection = psycopg.connect(address, connect_timeout=given.get("connect_timeout", CONNECT_SECONDS))
    try:
        with _without_secrets(f"PostgreSQL at {records.source}"):
            connection.read_only = True
            connection.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
            connection.execute("SET LOCAL DateStyle = ISO")
            connection.execute("SET LOCAL client_encoding = UTF8")
            listing = connection.execute(_COLUMNS, _sought(records)).fetchall()
        if not listing:
            raise InputError(
                f"PostgreSQL at {records.source} shows no table of the CDM. Name its schemas in the address, "
                "like ?options=-csearch_path%3Dcdm,vocabulary"
            )
        relations = [_Relation(*row) for row in listing]
        yield list(_tables(connection, relations, records.source, settings.input.time_zone))
    finally:
        connection.close()


def _sought(records: RecordsSettings) -> dict[str, list[str]]:
    """The table and schema names to look for, including the definitions of any named cohort table."""
    said = [name.lower() for name in (*(records.exposure_table or ()), *(records.outcome_table or ()))]
    definitions = [f"{name}_definition" for name in said]
    definitions += [f"{name.rpartition('.')[0]}.cohort_definition" for name in said]
    return {"names": [*CDM, *said, *definitions], "schemas": [*map(str.lower, records.cdm_schema or ())]}


def _tables(
    connection: Any, relations: list[_Relation], source: str, zone: str | None
) -> Iterator[RecordTable]:
    """The relations that are tables of the CDM. An unrelated namesake in another schema is skipped."""
    layouts = [cdm_layout(relation.header, is_in_cdm=True) for relation in relations]
    usable = {relation.name.lower() for relation, found in zip(relations, layouts, strict=True) if found}
    for relation, found in zip(relations, layouts, strict=True):
        label, name = f"{source}/{relation.schema}/{relation.name}", relation.name.lower()
        if found:
            layout = RecordLayout(*found)
            yield RecordTable(
                label, relation.header, layout, partial(_fetch, connection, relation, layout, label, zone)
            )
        elif name not in (*usable, VISITS) and not name.endswith("_definition"):
            needed = CDM.get(name, CDM["cohort"])[0].values()
            raise InputError(f"{label} is no table of the CDM: it needs the columns {', '.join(needed)}")


def _query(relation: _Relation, layout: RecordLayout, wanted: Mapping[int, str], keep: Keep) -> Any:
    """A COPY of the wanted columns. It filters on `code` and the source concept if both are numeric."""
    from psycopg import sql

    columns = [sql.Identifier(heading) for heading in relation.header]
    cells = (sql.SQL(_FINITE if relation.types[at] == _DATE else "{0}").format(columns[at]) for at in wanted)
    table = sql.Identifier(relation.schema, relation.name)
    query = sql.SQL("SELECT {} FROM {}").format(sql.SQL(", ").join(cells), table)
    places = [at for name in (keep[0], "source") for at in layout.columns.get(name, ())] if keep else []
    if keep and all(relation.types[at] == _NUMBER for at in places):
        tests = (sql.SQL("{} = ANY({}::bigint[])").format(columns[at], _array(keep[1])) for at in places)
        query += sql.SQL(" WHERE ") + sql.SQL(" OR ").join(tests)
    return sql.SQL("COPY ({}) TO STDOUT CSV").format(query)


def _fetch(
    connection: Any,
    relation: _Relation,
    layout: RecordLayout,
    label: str,
    zone: str | None,
    wanted: Mapping[int, str],
    keep: Keep,
) -> Iterator[pl.DataFrame]:
    """Stream columns from the server. Timestamps become days by the same rule as in files."""
    rows = partial(_copy, connection, _query(relation, layout, wanted, keep), label)
    return with_days(RawTable(label, relation.header, rows), Issues(), zone).batches(wanted)


def _copy(connection: Any, query: Any, label: str, wanted: Mapping[int, str]) -> Iterator[pl.DataFrame]:
    """Run a COPY and parse it in blocks. A server's rows have no order, so they get no row numbers."""

    def parsed(block: bytearray) -> pl.DataFrame:
        rows = pl.read_csv(bytes(block), has_header=False, schema=dict.fromkeys(wanted.values(), pl.String))
        return rows.with_columns(pl.lit(None, pl.Int64).alias(ROW))

    block = bytearray()
    # A caller that stops early cancels the copy. The savepoint keeps that from ending the transaction.
    with _without_secrets(label), connection.transaction(), connection.cursor().copy(query) as copy:
        for row in copy:
            block += row
            if len(block) > _BLOCK_BYTES:
                yield parsed(block)
                block.clear()
    if block:
        yield parsed(block)


def _array(ids: Collection[str]) -> str:
    """A PostgreSQL array of the ids that are whole numbers. No other id can be a concept's."""
    whole = (each for each in sorted(ids) if re.fullmatch(r"\d{1,18}", each, re.ASCII))
    return "{" + ",".join(whole) + "}"


@contextmanager
def _without_secrets(what: str) -> Iterator[None]:
    import psycopg

    try:
        yield
    except (psycopg.Error, UnicodeError) as error:
        causes = (cause for words, cause in _CAUSES.items() if re.search(words, str(error), re.IGNORECASE))
        cause = next(causes, f"the driver raised {type(error).__name__}")
        raise ServerError(f"{what} cannot be read: {cause}") from None
