"""Consecutive periods of `calibrated_scores`, and what is remembered of each pair from those before."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveillance_platform.inference.compiled import Floats, Integers

PAIR = ["exposure_id", "outcome_id"]


class Batch:
    """`rows` is in order of period. `before` is what the batch before `remembered`, if there was one.

    Pairs are numbered in the order of their ids, so that no sum depends on how periods were batched.
    Everything remembered is a number for each pair, and NaN until there is one.
    """

    def __init__(self, rows: pl.DataFrame, before: pl.DataFrame | None = None) -> None:
        self.rows = rows
        ids = rows.select(PAIR) if before is None else pl.concat([rows.select(PAIR), before.select(PAIR)])
        exposures, outcomes = (ids[name].rank("dense").to_numpy().astype(np.int64) - 1 for name in PAIR)
        keys = exposures * (outcomes.max(initial=0) + 1) + outcomes
        _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
        self.ids, self.exposure_of, self.outcome_of = ids[firsts], exposures[firsts], outcomes[firsts]
        self.pairs = numbers[: len(rows)]
        self._starts = np.unique(rows["period_id"].to_numpy(), return_index=True)[1]
        self._memory: dict[str, Floats] = {}
        for column in () if before is None else before.drop(PAIR):
            self.memory(column.name)[numbers[len(rows) :]] = column.to_numpy()

    def __getitem__(self, column: str) -> Floats:
        return self.rows[column].cast(pl.Float64).to_numpy()

    def periods(self, chosen: NDArray[np.bool_] | None = None) -> Iterator[tuple[Integers, Integers]]:
        """The `chosen` rows of each period that has any, and their pairs."""
        rows = np.arange(len(self.rows)) if chosen is None else np.flatnonzero(chosen)
        for start, end in pairwise([*np.searchsorted(rows, self._starts), len(rows)]):
            if start < end:
                yield rows[start:end], self.pairs[rows[start:end]]

    def memory(self, name: str) -> Floats:
        """To be changed in place, as the periods go by."""
        if name not in self._memory:
            self._memory[name] = np.full(len(self.ids), np.nan)
        return self._memory[name]

    def running(self, name: str, values: Floats, update: Callable[[Floats, Floats], Floats]) -> Floats:
        """For each row, `update(so_far, value)` over its pair's rows until then."""
        memory, found = self.memory(name), np.empty(len(values))
        for rows, pairs in self.periods():
            memory[pairs] = found[rows] = update(memory[pairs], values[rows])
        return found

    def previous(self, name: str, values: Floats) -> Floats:
        """For each row, its pair's latest value before it that is not NaN."""
        memory, found = self.memory(name), np.empty(len(values))
        for rows, pairs in self.periods():
            found[rows] = memory[pairs]
            memory[pairs] = latest(memory[pairs], values[rows])
        return found

    def remembered(self) -> pl.DataFrame:
        return self.ids.with_columns(pl.Series(name, values) for name, values in self._memory.items())


def latest(so_far: Floats, now: Floats) -> Floats:
    return np.where(np.isnan(now), so_far, now)
