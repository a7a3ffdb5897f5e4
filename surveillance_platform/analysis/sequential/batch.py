"""Consecutive periods of `calibrated_scores`, with each pair's running state from the periods before."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveillance_platform.inference.arrays import Floats, Integers
from surveillance_platform.tables import PAIR

_IDS = [*PAIR, "pair_exposure_id"]


class Batch:
    """`rows` must be in order of period. `before` is the previous batch's `state_frame`, if there is one.

    Pairs are numbered in the order of their ids, so that no sum depends on how periods were batched. Each
    state variable is an array with a number for each pair, which is NaN until it is first set.
    """

    def __init__(self, rows: pl.DataFrame, before: pl.DataFrame | None = None) -> None:
        defaults = {"pair_exposure_id": pl.col("exposure_id"), "effective_analyses": pl.lit(1.0)}
        self.rows = rows = rows.with_columns(
            (pl.coalesce(name, default) if name in rows.columns else default).alias(name)
            for name, default in defaults.items()
        )
        ids = pl.concat(each.select(_IDS) for each in (rows, before) if each is not None)
        exposures, outcomes = (_numbered(ids[name]) for name in PAIR)
        n_outcomes = outcomes.max(initial=0) + 1
        _, firsts, numbers = np.unique(
            exposures * n_outcomes + outcomes, return_index=True, return_inverse=True
        )
        self.ids, self.exposure_of = ids[firsts], exposures[firsts]
        # One number for all the analyses of a pair.
        self.analyses_of = _numbered(self.ids["pair_exposure_id"]) * n_outcomes + outcomes[firsts]
        self.pairs = numbers[: len(rows)]
        self._starts = np.unique(rows["period_id"].to_numpy(), return_index=True)[1]
        self._state: dict[str, Floats] = {}
        for column in () if before is None else before.drop(_IDS):
            self.state(column.name)[numbers[len(rows) :]] = column.to_numpy()

    def __getitem__(self, column: str) -> Floats:
        return self.rows[column].cast(pl.Float64).to_numpy()

    def periods(self, chosen: NDArray[np.bool_] | None = None) -> Iterator[tuple[Integers, Integers]]:
        """For each period that has `chosen` rows: their indices, and the numbers of their pairs."""
        rows = np.arange(len(self.rows)) if chosen is None else np.flatnonzero(chosen)
        for start, end in pairwise([*np.searchsorted(rows, self._starts), len(rows)]):
            if start < end:
                yield rows[start:end], self.pairs[rows[start:end]]

    def state(self, name: str) -> Floats:
        """The state variable of this name, which callers update in place from period to period."""
        if name not in self._state:
            self._state[name] = np.full(len(self.ids), np.nan)
        return self._state[name]

    def running(self, name: str, values: Floats, update: Callable[[Floats, Floats], Floats]) -> Floats:
        """For each row, the result of folding `update(so_far, value)` over its pair's rows up to that one."""
        state, found = self.state(name), np.empty(len(values))
        for rows, pairs in self.periods():
            state[pairs] = found[rows] = update(state[pairs], values[rows])
        return found

    def previous(self, name: str, values: Floats) -> Floats:
        """For each row, its pair's latest value before it that is not NaN."""
        state, found = self.state(name), np.empty(len(values))
        for rows, pairs in self.periods():
            found[rows] = state[pairs]
            state[pairs] = latest(state[pairs], values[rows])
        return found

    def state_frame(self) -> pl.DataFrame:
        return self.ids.with_columns(pl.Series(name, values) for name, values in self._state.items())


def _numbered(ids: pl.Series) -> Integers:
    return ids.rank("dense").to_numpy().astype(np.int64) - 1


def latest(so_far: Floats, now: Floats) -> Floats:
    return np.where(np.isnan(now), so_far, now)
