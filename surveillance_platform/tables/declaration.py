"""How a table is declared, and the columns that many tables share."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

TEXT = pl.String()
INTEGER = pl.Int64()
NUMBER = pl.Float64()
BOOLEAN = pl.Boolean()
NUMBERS = pl.List(NUMBER)
DECIMALS = 6  # of stored draws and quantiles


@dataclass(frozen=True)
class Column:
    name: str
    dtype: pl.DataType
    description: str


@dataclass(frozen=True)
class Table:
    """A table, with one row for each value of its `key` columns."""

    name: str
    description: str
    key: tuple[Column, ...]
    values: tuple[Column, ...]
    partitioned: bool = True

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.key + self.values

    @property
    def schema(self) -> pl.Schema:
        return self._empty.schema

    @cached_property
    def _empty(self) -> pl.DataFrame:
        return pl.DataFrame(schema={column.name: column.dtype for column in self.columns})

    @cached_property
    def _nulls(self) -> dict[str, pl.Series]:
        return {column.name: pl.Series(column.name, [None], column.dtype) for column in self.columns}

    def empty(self) -> pl.DataFrame:
        return self._empty.clone()

    def conform(self, frame: pl.DataFrame, is_sorted: bool = False) -> pl.DataFrame:
        """The frame with exactly these columns and types, sorted by the key. A missing column is an error."""
        columns = ((frame.get_column(column.name), column.dtype) for column in self.columns)
        typed = pl.DataFrame([each if each.dtype == dtype else each.cast(dtype) for each, dtype in columns])
        key = [] if is_sorted or len(typed) < 2 else [column.name for column in self.key]
        return typed.sort(key, maintain_order=True) if key else typed

    def complete(self, frame: pl.DataFrame, is_sorted: bool = False) -> pl.DataFrame:
        """As `conform`, with nulls for the columns that the frame lacks."""
        present = set(frame.columns)
        absent = [
            null.new_from_index(0, len(frame)) for name, null in self._nulls.items() if name not in present
        ]
        return self.conform(frame.hstack(absent), is_sorted)


PERIOD = Column("period_id", INTEGER, "Data is cumulative up to this period.")
DATABASE = Column("database_id", TEXT, "The database, when databases are pooled; otherwise null.")
EXPOSURE = Column("exposure_id", TEXT, "The vaccine or drug.")
EXPOSURE_CLASS = Column(
    "exposure_class", TEXT, "The class of the exposure in this period; null if none is known."
)
OUTCOME = Column("outcome_id", TEXT, "The outcome.")
PAIR_EXPOSURE = Column(
    "pair_exposure_id",
    TEXT,
    "`exposure_id` without its analysis. Rows that share it and an outcome are analyses of one pair.",
)
ANALYSIS = pl.col(EXPOSURE.name).str.strip_prefix(pl.col(PAIR_EXPOSURE.name))
"""The end of a comparison's id, which names its analysis. It is empty if there is only one."""
PAIR = [EXPOSURE.name, OUTCOME.name]
LOOK = [PERIOD.name, *PAIR]
"""The columns that identify a pair, and a pair at one period."""
MODEL = Column("model", TEXT, "`factor` or `pairwise`.")
CHAIN = Column("chain", INTEGER, "The chain, from 0.")
DRAW = Column("draw", INTEGER, "The draw's place in its chain, from 0.")
DIAGNOSTICS = (
    Column("ess_bulk", NUMBER, "Bulk effective sample size; the least over this row's quantities."),
    Column("ess_tail", NUMBER, "Tail effective sample size; the least over this row's quantities."),
    Column(
        "rhat",
        NUMBER,
        "Split R-hat of ranks, or of binned draws in a large fit; the worst over this row's quantities.",
    ),
)


def summary_columns(prefix: str, meaning: str) -> tuple[Column, ...]:
    """The five columns that summarise one quantity's posterior."""
    return (
        Column(f"{prefix}_mean", NUMBER, f"Posterior mean of {prefix}, {meaning}."),
        Column(f"{prefix}_sd", NUMBER, f"Posterior SD of {prefix}."),
        Column(f"{prefix}_median", NUMBER, f"Posterior median of {prefix}."),
        Column(f"{prefix}_lower", NUMBER, f"2.5% quantile of {prefix}."),
        Column(f"{prefix}_upper", NUMBER, f"97.5% quantile of {prefix}."),
    )
