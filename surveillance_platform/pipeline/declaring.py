"""`@table_assets`: Dagster's `multi_asset` for tables of the warehouse, before there is a study to name."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import polars as pl

from surveillance_platform.refresh.steps import Frames, Step, Task
from surveillance_platform.refresh.store import Store
from surveillance_platform.tables import Table

STUDY_FOLDER, PERIOD_INPUT = "study_folder", "period_input"
"""The two assets that are observed, and not made."""

Lineage = Mapping[str, Sequence[str]]
"""From patterns of columns (the first match counts) to patterns of `table.column`; `{}` is the same name."""


@dataclass(frozen=True)
class Check:
    """An asset check. It warns if `find(rows, store)` gives any rows of `table`."""

    table: Table
    name: str
    description: str
    find: Callable[[pl.DataFrame, Store], pl.DataFrame]


def converged(table: Table) -> Check:
    description = "The sampler converged for every row."
    return Check(table, "converged", description, lambda rows, store: rows.filter(status="not_converged"))


@dataclass
class table_assets:
    """An asset for each table, in the group of its file. The function lists the tasks that make them.

    A task is given the tables in `deps` and no others, so the graph cannot leave out anything that is read.
    `byproducts` are further tables from the same tasks, each drawn under the tables that it goes with.
    `figure(store, period, frames)` draws the first of `outs`. `recorded` is as in `Step`.
    """

    outs: Sequence[Table]
    deps: Sequence[Table | str]
    byproducts: Mapping[Table, Sequence[Table | str]] = field(default_factory=dict)
    checks: Sequence[Check] = ()
    column_lineage: Mapping[Table, Lineage] = field(default_factory=dict)
    figure: Callable[[Store, int, Frames], str | None] | None = None
    recorded: bool = True

    def __call__(self, tasks: Callable[..., list[Task]]) -> Self:
        self.name, self.group = tasks.__name__, tasks.__module__.rpartition(".")[2]
        # A table may read its own earlier rows, and is no parent for that.
        upstream = [dep for dep in self.deps if dep not in self.byproducts]
        self.parents = {**dict.fromkeys(self.outs, upstream), **self.byproducts}
        reads = tuple(dep for dep in self.deps if isinstance(dep, Table))
        self.step = Step(reads, tuple(self.parents), tasks, self.recorded)
        return self
