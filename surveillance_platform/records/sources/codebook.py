"""Repeated text as numbers, so that each distinct cell is judged once."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import count

import polars as pl

from surveillance_platform.inputs.columns import ROW
from surveillance_platform.records.sources.table import RecordTable


@dataclass
class Codebook:
    """Dictionary-encodes a column of text, and keeps each value's first row and its count."""

    counter: Iterator[int] = field(default_factory=count)
    numbers: dict[str, int] = field(default_factory=dict)
    places: dict[str, tuple[str, int | None]] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)

    def encode(self, rows: pl.DataFrame, name: str, table: RecordTable) -> pl.Series:
        distinct = (
            rows.group_by(name, maintain_order=True).agg(pl.col(ROW).first(), pl.len()).drop_nulls(name)
        )
        for text, row, size in distinct.iter_rows():
            if text not in self.numbers:
                self.numbers[text], self.places[text] = next(self.counter), (table.label, row)
            self.counts[text] += size
        texts = distinct[name]
        numbers = pl.Series([self.numbers[text] for text in texts], dtype=pl.Int32)
        return rows[name].replace_strict(texts, numbers, default=None, return_dtype=pl.Int32)

    def rows_with(self, texts: Collection[str]) -> tuple[int | None, int]:
        """The first row that has one of these texts, and the number of such rows."""
        return self.places[min(texts, key=self.numbers.__getitem__)][1], sum(self.counts[t] for t in texts)
