"""A table as it is being read: its layout, and what its columns were called."""

from dataclasses import dataclass

import polars as pl

from surveillance_platform.inputs.columns import Headings, other
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.layouts import Layout


@dataclass
class TableSource:
    table: RawTable
    layout: Layout
    headings: Headings
    # The heading of each column, by its name in the rows.
    written: dict[str, str]
    issues: Issues

    @property
    def label(self) -> str:
        return self.table.label

    def set_aside(self, rows: pl.DataFrame, *names: str) -> pl.DataFrame:
        """Treat these columns as unrecognised after all."""
        for name in filter(rows.columns.__contains__, names):
            heading = self.written.pop(name)
            self.written[other(heading)] = heading
            text = pl.col(name).cast(pl.String).fill_null("").alias(other(heading))
            rows = rows.with_columns(text).drop(name)
        return rows
