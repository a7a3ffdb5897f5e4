"""The parsed tables of one file, which is the unit that the parse cache stores."""

from dataclasses import dataclass, field, replace

import polars as pl

from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.layouts import DATA_KINDS


@dataclass(frozen=True)
class Part:
    """One table's kept rows: ids as text, numbers as floats, each row with its file and number."""

    label: str
    kind: str
    rows: pl.DataFrame
    holds: tuple[str, ...]
    # The heading of each column of the table, by its name in `rows`.
    headings: dict[str, str] = field(default_factory=dict)
    # The headings that were given no meaning.
    unused: tuple[str, ...] = ()
    # Whether it is an OHDSI table of estimates, which is dropped if the export also has profiles.
    is_summary: bool = False

    @property
    def is_data(self) -> bool:
        return self.kind in DATA_KINDS

    @property
    def folder(self) -> str:
        return self.label.rpartition("/")[0]

    def has(self, *columns: str) -> bool:
        return {*columns} <= {*self.rows.columns}

    def with_columns(self, **columns: pl.Expr | str) -> "Part":
        return replace(self, rows=self.rows.with_columns(**columns))


@dataclass
class Contents:
    parts: list[Part] = field(default_factory=list)
    issues: Issues = field(default_factory=Issues)
    # The values found in each column that `where` filters on.
    seen: dict[str, set[str]] = field(default_factory=dict)
    # Every exposure in the tables that `where` filtered, including those that it dropped.
    exposures: set[str] = field(default_factory=set)
    # The bytes and cells kept so far, which have limits.
    size: int = 0
    cells: int = 0
