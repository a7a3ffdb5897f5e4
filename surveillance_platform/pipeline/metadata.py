"""What an asset tells of itself in the Dagster UI."""

import math
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from typing import Any

import dagster as dg
import polars as pl

from surveillance_platform.analysis.compute import code_hash
from surveillance_platform.pipeline.declaring import Lineage
from surveillance_platform.pipeline.naming import Names
from surveillance_platform.refresh.receipts import FIRST_ROWS, Receipt
from surveillance_platform.store.schema import sql_type
from surveillance_platform.tables import TABLES, Table

_PLOTTED = {
    "worst_rhat": pl.col("rhat").max(),
    "least_ess_bulk": pl.col("ess_bulk").min(),
    "least_ess_tail": pl.col("ess_tail").min(),
    "fewest_controls": pl.col("n_controls").min(),
    "controls": pl.col("n_controls").sum(),
    "highest_prob_theta_positive": pl.col("prob_theta_positive").max(),
    "included_pairs": pl.col("included").sum(),
    "active": pl.col("active").sum(),
}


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


def entry_metadata(entry: Receipt, is_reused: bool) -> dict[str, Any]:
    metadata = rows_metadata(entry.table, entry.rows, entry.size) | {"reused": is_reused}
    if entry.fits:
        metadata["seconds"] = round(sum(fit["seconds"] for fit in entry.fits), 3)
    if notes := [fit["notes"] for fit in entry.fits if fit["notes"]]:
        metadata["notes"] = "\n".join(notes)
    return metadata


def figure_metadata(draw: Callable[[], str | None], context: dg.AssetExecutionContext) -> dict[str, Any]:
    try:
        return {"figure": dg.MetadataValue.md(markdown)} if (markdown := draw()) else {}
    except Exception as error:  # a picture that cannot be drawn must not hold back a signal
        context.log.warning(f"A figure could not be drawn: {error!r}")
        return {"figure_error": repr(error)}


def rows_metadata(table: Table, rows: pl.DataFrame, size: int) -> dict[str, Any]:
    """A count, a preview, and the numbers that Dagster plots across partitions."""
    numbers = rows.select(**{k: e for k, e in _PLOTTED.items() if e.meta.root_names()[0] in rows.columns})
    return {
        "dagster/partition_row_count" if table.partitioned else "dagster/row_count": size,
        **{name: round(x, 4) for row in numbers.to_dicts() for name, x in row.items() if _is_finite(x)},
        **({"preview": preview(rows)} if rows.height else {}),
    }


def preview(rows: pl.DataFrame, limit: int = FIRST_ROWS) -> dg.MetadataValue:
    """A table and not Markdown, so that an id or a name stays text."""
    records = [{name: _cell(value) for name, value in row.items()} for row in rows.head(limit).to_dicts()]
    schema = dg.TableSchema([dg.TableColumn(name, sql_type(dtype)) for name, dtype in rows.schema.items()])
    return dg.MetadataValue.table([dg.TableRecord(record) for record in records], schema)


def _is_finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def _cell(value: Any) -> str | int | float | bool | None:
    if isinstance(value, float):
        return float(f"{value:.4g}") if math.isfinite(value) else str(value)
    if isinstance(value, list):
        return f"{len(value)} values"
    return value if value is None or isinstance(value, int) else str(value)[:200]
