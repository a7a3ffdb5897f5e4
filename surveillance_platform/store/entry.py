"""The unit of storage: one table's rows for one period."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from surveillance_platform.tables import Table

Fingerprints = dict[str, str]
"""For each computation that has rows in an entry, a hash of all that they depend on."""

Catalog = dict[tuple[str, int | None], Fingerprints]
"""What is stored, by table name and period."""


@dataclass(frozen=True)
class Tail:
    """A table's rows from period `since` on, or all if that is None. Each piece is made as it is stored."""

    since: int | None
    pieces: Iterable[pl.DataFrame]


@dataclass(frozen=True)
class Entry:
    """`period` is None for a table over all periods. `fits` holds the rows to append to that table.

    A `tail` is written in place of `rows`.
    """

    table: Table
    period: int | None
    rows: pl.DataFrame
    fingerprints: Fingerprints
    fits: list[dict[str, Any]] = field(default_factory=list)
    tail: Tail | None = None
