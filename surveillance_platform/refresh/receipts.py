"""What is told of an entry once it is committed. It holds only the rows that checks and previews read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from surveillance_platform.store import Entry, Fingerprints, Warehouse
from surveillance_platform.tables import Table
from surveillance_platform.tables.bias import BIAS_DRAWS
from surveillance_platform.tables.declaration import PERIOD
from surveillance_platform.tables.effects import EFFECT_DRAWS, EFFECT_QUANTILES
from surveillance_platform.tables.inputs import LIKELIHOOD_GRID

FIRST_ROWS = 5
LONG_TABLES = (BIAS_DRAWS, EFFECT_DRAWS, EFFECT_QUANTILES, LIKELIHOOD_GRID)


@dataclass(frozen=True)
class Receipt:
    """`size` counts all its rows. `rows` has only the first of a table of draws, quantiles or grids, and only
    the latest period's of a table over all periods that is keyed by them."""

    table: Table
    period: int | None
    fingerprints: Fingerprints
    fits: Sequence[dict[str, Any]]
    size: int
    rows: pl.DataFrame


def receipt_for(entry: Entry) -> Receipt:
    rows = entry.rows
    if entry.table in LONG_TABLES:
        rows = pl.DataFrame(rows.head(FIRST_ROWS).to_dicts(), rows.schema)  # a slice would keep all in memory
    elif _spans_periods(entry.table):
        rows = rows.filter(pl.col("period_id") == pl.col("period_id").max())
    return Receipt(entry.table, entry.period, entry.fingerprints, entry.fits, entry.rows.height, rows)


def stored_receipt(
    warehouse: Warehouse,
    table: Table,
    period: int | None,
    fingerprints: Fingerprints,
    fits: Sequence[dict[str, Any]] = (),
) -> Receipt:
    own = f'"{table.name}"' + ("" if period is None else f" WHERE period_id = {period:d}")
    if table in LONG_TABLES:
        rows = warehouse.query(f"FROM {own} LIMIT {FIRST_ROWS}")
    elif _spans_periods(table):
        rows = warehouse.query(f"FROM {own} WHERE period_id = (SELECT max(period_id) FROM {own})")
    else:
        rows = warehouse.read([table], period)[table.name]
        return Receipt(table, period, fingerprints, fits, rows.height, rows)
    size = warehouse.query(f"SELECT count(*) FROM {own}").item()
    return Receipt(table, period, fingerprints, fits, size, table.conform(rows))


def _spans_periods(table: Table) -> bool:
    return not table.partitioned and len(table.key) > 1 and table.key[0] == PERIOD
