"""`@table_asset`, which declares an asset of every study. `ops` makes a `multi_asset` of it for each one."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import polars as pl

from surveillance_platform.store.steps import Rows
from surveillance_platform.store.study_store import Store
from surveillance_platform.tables import TABLES, Table

STUDY_FOLDER, PERIOD_INPUT = "study_folder", "period_input"
"""The two assets that the user provides, and no op makes."""

Lineage = Mapping[str, Sequence[str]]
"""From patterns of columns (the first match counts) to patterns of `table.column`; `{}` is the same name."""


@dataclass(frozen=True)
class Check:
    """An asset check. It warns of the `failing` rows, which an SQL condition or a function finds."""

    table: Table
    name: str
    description: str
    failing: str | Callable[[Store], pl.DataFrame]


def converged(table: Table) -> Check:
    return Check(table, "converged", "The sampler converged for every row.", "status = 'not_converged'")


@dataclass
class table_asset:
    """An op, named for the function that it decorates, with an asset for each table in `outs`.

    As with `@dagster.asset`, an argument that is named for a table is a dependency, and is given that
    table's rows. If the tables are partitioned, the function is called for one period at a time, and may run
    on a Dask worker. It may also ask for `settings` and its `step`. One that asks for the `store` runs here,
    and lists what it reads in `deps`. It returns its `Rows`, or None if it has stored them itself.

    `byproducts` are further tables of the same op, each drawn under the tables that it goes with. These
    must lead back to all that the op reads, since a backfill launches an asset once its own parents are made.
    `figure(store, period)` draws the first of `outs`.
    """

    outs: Sequence[Table]
    deps: Sequence[Table | str] = ()
    byproducts: Mapping[Table, Sequence[Table | str]] = field(default_factory=dict)
    checks: Sequence[Check] = ()
    column_lineage: Lineage | None = None
    figure: Callable[[Store, int], str | None] | None = None

    def __call__(self, compute: Callable[..., Rows | None]) -> Self:
        self.compute, self.name, self.group = compute, compute.__name__, compute.__module__.rpartition(".")[2]
        self.arguments = list(inspect.signature(compute).parameters)
        named = [TABLES.get(name, name) for name in self.arguments if name in (*TABLES, PERIOD_INPUT)]
        self.parents = dict.fromkeys(self.outs, (*named, *self.deps)) | dict(self.byproducts)
        return self

    def after(self, table: Table) -> "table_asset":
        """A copy with one more dependency."""
        return replace(self, deps=[*self.deps, table])(self.compute)

    @property
    def is_partitioned(self) -> bool:
        return next(iter(self.parents)).partitioned

    @property
    def upstream(self) -> set[Table]:
        """The tables of other ops that this one depends on."""
        every = {
            parent for parents in self.parents.values() for parent in parents if isinstance(parent, Table)
        }
        return every - self.parents.keys()
