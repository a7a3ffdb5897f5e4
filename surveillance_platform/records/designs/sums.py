"""One of the workspace's tables of totals, as arrays that each look adds up in its own way."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from surveillance_platform.records.workspace import Workspace

EPOCH = date(1970, 1, 1)


def day_number(day: date) -> int:
    return (day - EPOCH).days


@dataclass(frozen=True)
class Sums:
    """A table of totals as integer arrays. `n` is each row's count, and days are numbered from `EPOCH`."""

    columns: dict[str, np.ndarray]

    @classmethod
    def of(cls, workspace: Workspace, query: str) -> "Sums":
        """The query's rows, once those that differ only in `n` are added up."""
        rows = workspace.sql(
            f"SELECT * EXCLUDE n, sum(n)::BIGINT AS n FROM ({query}) GROUP BY ALL ORDER BY ALL"
        )
        return cls({column.name: column.cast(int).to_numpy() for column in rows})

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def where(self, is_kept: np.ndarray) -> "Sums":
        return Sums({name: column[is_kept] for name, column in self.columns.items()})

    def known_at(self, look: int) -> "Sums":
        until = self.columns.get("until", look + 1)
        return self.where((self["since"] <= look) & (look < until))

    def tally(
        self, shape: tuple[int, ...], *places: np.ndarray, each: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """The sum of `n` times `each`, at each place of an array of this shape."""
        flat = np.bincount(np.ravel_multi_index(places, shape), self["n"] * each, int(np.prod(shape)))
        return flat.astype(float).reshape(shape)
