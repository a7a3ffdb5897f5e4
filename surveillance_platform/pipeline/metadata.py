"""What an asset tells of itself in the Dagster UI."""

import math
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import dagster as dg
import polars as pl

from surveillance_platform.hashes import code_hash
from surveillance_platform.pipeline.names import Names
from surveillance_platform.pipeline.table_asset import Lineage
from surveillance_platform.report.number_text import listed
from surveillance_platform.report.results import Results
from surveillance_platform.store import Warehouse
from surveillance_platform.store.schema import sql_type
from surveillance_platform.store.study_store import Store
from surveillance_platform.tables import TABLES, Table

PREVIEW_ROWS = 5
PERIODS_AT_ONCE = 24
_PARTITION_ROWS = "dagster/partition_row_count"
_PLOTTED = {
    "worst_rhat": ("max", "rhat"),
    "least_ess_bulk": ("min", "ess_bulk"),
    "least_ess_tail": ("min", "ess_tail"),
    "fewest_controls": ("min", "n_controls"),
    "controls": ("sum", "n_controls"),
    "highest_prob_theta_positive": ("max", "prob_theta_positive"),
    "included_pairs": ("sum", "included"),
    "active": ("sum", "active"),
}
"""The numbers that Dagster plots across partitions, each an SQL aggregate of a column."""


def table_spec(
    names: Names, group: str, table: Table, parents: Sequence[Table | str], lineage: Lineage | None = None
) -> dg.AssetSpec:
    columns = [dg.TableColumn(c.name, sql_type(c.dtype), c.description) for c in table.columns]
    metadata = {"dagster/column_schema": dg.TableSchema(columns), "dagster/table_name": table.name}
    return dg.AssetSpec(
        names.asset(table.name),
        deps=[names.asset(parent if isinstance(parent, str) else parent.name) for parent in parents],
        description=table.description,
        group_name=names(group),
        kinds={"duckdb"},
        metadata=metadata | ({"dagster/column_lineage": _lineage(names, table, lineage)} if lineage else {}),
        partitions_def=names.partitions if table.partitioned else None,
        code_version=code_hash()[:12],
        skippable=True,
    ).with_io_manager_key(names("warehouse"))


def _lineage(names: Names, table: Table, lineage: Lineage) -> dg.TableColumnLineage:
    deps = {}
    for column in table.schema:
        sources = next(sources for pattern, sources in lineage.items() if fnmatchcase(column, pattern))
        deps[column] = [
            dg.TableColumnDep(names.asset(parent), upstream)
            for parent, pattern in (source.format(column).split(".") for source in sources)
            for upstream in TABLES[parent].schema
            if fnmatchcase(upstream, pattern)
        ]
    return dg.TableColumnLineage(deps)


def table_metadata(
    warehouse: Warehouse, table: Table, periods: Sequence[int | None]
) -> dict[int | None, dict[str, Any]]:
    """For each period, or under None for the whole table: a row count, a preview, and the plotted numbers."""
    count = _PARTITION_ROWS if table.partitioned else "dagster/row_count"
    numbers = {count: "count(*)"}
    for name, (function, column) in _PLOTTED.items():
        if column in table.schema:
            numbers[name] = (
                f"{function}({column})::{'DOUBLE' if table.schema[column].is_float() else 'BIGINT'}"
            )
    summary = ", ".join(f'{aggregate} AS "{name}"' for name, aggregate in numbers.items())
    if not table.partitioned:
        [totals] = warehouse.query(f"SELECT {summary} FROM {table.name}").to_dicts()
        return {None: _metadata(totals, warehouse.query(f"FROM {table.name} LIMIT {PREVIEW_ROWS}"))}
    metadata: dict[int | None, dict[str, Any]] = {}
    for start in range(0, len(periods), PERIODS_AT_ONCE):
        metadata |= _by_period(warehouse, table, periods[start : start + PERIODS_AT_ONCE], summary)
        warehouse.limit_memory()
    return metadata


def _by_period(
    warehouse: Warehouse, table: Table, periods: Sequence[int | None], summary: str
) -> dict[int | None, dict[str, Any]]:
    by_period = f"FROM {table.name} WHERE period_id IN ({', '.join(map(str, periods))}) GROUP BY period_id"
    found = warehouse.query(f"SELECT period_id, {summary} {by_period}").rows_by_key(
        "period_id", named=True, unique=True
    )
    firsts = warehouse.query(
        f"FROM {table.name} WHERE period_id BETWEEN {periods[0]} AND {periods[-1]} "
        f"AND rowid IN (SELECT unnest(min(rowid, {PREVIEW_ROWS})) {by_period}) ORDER BY rowid"
    )
    return {p: _metadata(found.get(p, {_PARTITION_ROWS: 0}), firsts.filter(period_id=p)) for p in periods}


def _metadata(numbers: Mapping[str, float | None], rows: pl.DataFrame) -> dict[str, Any]:
    finite = {name: round(x, 4) for name, x in numbers.items() if x is not None and math.isfinite(x)}
    return {**finite, **({"preview": preview(rows)} if len(rows) else {})}


def check_report(failing: pl.DataFrame, store: Store) -> tuple[str | None, dict[str, Any]]:
    """A check's description, which names the pairs or the exposures that fail it, and its metadata."""
    description = None
    if len(failing) and "exposure_id" in failing:
        named = Results(with_names({"rows": failing}, store), store.settings).named(failing)
        words = [kind for kind in ("outcome", "exposure") if f"{kind}_id" in failing]
        subject = pl.concat_str(words, separator=" with ").alias("pair" if len(words) > 1 else "exposure")
        failing = named.select(subject, *failing.columns)
        # The UI reads a description as Markdown.
        escaped = failing[:, 0].unique(maintain_order=True).str.replace_all(r"[\\`*_\[\]<>&~#|]", r"\$0")
        description = listed(escaped, 10)
    return description, {"count": len(failing), **({"rows": preview(failing, 50)} if len(failing) else {})}


def with_names(tables: Mapping[str, pl.DataFrame], store: Store) -> dict[str, pl.DataFrame]:
    """These tables, and the names that the input gives now."""
    data = store.input.data
    return {**tables, "exposure_names": data.exposure_names, "outcome_names": data.outcome_names}


def figure_metadata(draw: Callable[[], str | None], context: dg.AssetExecutionContext) -> dict[str, Any]:
    try:
        return {"figure": dg.MetadataValue.md(markdown)} if (markdown := draw()) else {}
    except Exception as error:  # a picture that cannot be drawn must not hold back a signal
        context.log.warning(f"A figure could not be drawn: {error!r}")
        return {"figure_error": repr(error)}


def preview(rows: pl.DataFrame, limit: int = PREVIEW_ROWS) -> dg.MetadataValue:
    """A table and not Markdown, so that an id or a name stays text."""
    records = [{name: _cell(value) for name, value in row.items()} for row in rows.head(limit).to_dicts()]
    schema = dg.TableSchema([dg.TableColumn(name, sql_type(dtype)) for name, dtype in rows.schema.items()])
    return dg.MetadataValue.table([dg.TableRecord(record) for record in records], schema)


def _cell(value: Any) -> str | int | float | bool | None:
    if isinstance(value, float):
        return float(f"{value:.4g}") if math.isfinite(value) else str(value)
    if isinstance(value, list):
        return f"{len(value)} values"
    return value if value is None or isinstance(value, int) else str(value)[:200]
