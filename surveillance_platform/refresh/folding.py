"""Work that goes through the periods in order, and resumes from the last state that is still true."""

from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate
from typing import Any

import polars as pl

from surveillance_platform.refresh.steps import Frames, digest, fingerprint
from surveillance_platform.refresh.stored import Stored

ROWS_AT_ONCE = 20_000
"""Smaller periods are taken together, up to so many rows."""


class Fold:
    """Each saved state is named by a hash of the code, the `settings` and the `versions` of its periods.

    So one that is lost, damaged or out of date is not found, and costs only time.
    """

    def __init__(self, stored: Stored, name: str, versions: Mapping[int, str], *settings: Any) -> None:
        self._stored, self._name, self._done = stored, name, 0
        self.periods = list(versions)
        self.keys = list(accumulate(versions.items(), digest, initial=fingerprint(*settings)))[1:]

    def resume(self, most: int | None = None) -> dict[str, pl.DataFrame]:
        """The latest state that was saved, after `most` periods or fewer. Empty if there is none."""
        saved = self._stored.carried_keys(self._name)
        for done, key in reversed(list(enumerate(self.keys[:most], start=1))):
            if key in saved and (found := self._stored.carried(self._name, key)) is not None:
                self._done = done
                return found
        return {}

    def batches(
        self, state: Callable[[], Frames], table: str, pairs: int | None = None
    ) -> Iterator[list[int]]:
        """The periods still to do, sized by their rows in `table`, or by so many `pairs` if that is less.

        `state` must take in each batch before the next is asked for.
        """
        kept = {key for done, key in enumerate(self.keys, start=1) if _is_kept(done, len(self.keys))}
        for batch in self._split(self.periods[self._done :], table, pairs):
            yield batch
            self._done += len(batch)
            if (key := self.keys[self._done - 1]) in kept:
                self._stored.carry(self._name, key, state())
        self._stored.drop_carried(self._name, but=kept)

    def reduce(
        self,
        step: Callable[[pl.DataFrame, list[int]], pl.DataFrame],
        start: pl.DataFrame,
        table: str,
        pairs: int | None = None,
    ) -> pl.DataFrame:
        """For a state that is one frame: `step(state, periods)`, over all the `batches`."""
        state = self.resume() or {"rows": start}
        for periods in self.batches(lambda: state, table, pairs):
            state["rows"] = step(state["rows"], periods)
        return state["rows"]

    def _split(self, periods: list[int], table: str, pairs: int | None) -> list[list[int]]:
        if len(periods) < 2:
            return [periods] if periods else []
        count = f'SELECT period_id, count(*) FROM "{table}" WHERE period_id >= {periods[0]:d} GROUP BY ALL'
        sizes, rows = dict(self._stored.query(count).rows()), 0
        batches: list[list[int]] = [[]]
        for period in periods:
            size = min(sizes.get(period, 0), pairs or ROWS_AT_ONCE)
            if batches[-1] and rows + size > ROWS_AT_ONCE:
                batches, rows = [*batches, []], 0
            batches[-1].append(period)
            rows += size
        return batches


def _is_kept(done: int, total: int) -> bool:
    """The last two states, and ever fewer before them, since recent periods are the most often revised."""
    return total - done < 2 * (done & -done)
