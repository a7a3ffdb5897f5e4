"""The case series of every pair at every look, from the views of `sccs_cases.sql`."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any

import numba
import numpy as np
import polars as pl

from surveillance_platform.records.cleaning import age_bands
from surveillance_platform.records.designs.case_kernels import tabulate
from surveillance_platform.records.designs.case_profile import Cases, case_profile, comparison
from surveillance_platform.records.designs.profile import Profile
from surveillance_platform.records.looks import Look
from surveillance_platform.records.workspace import Workspace
from surveillance_platform.study.records_settings import RecordsSettings

_MONTHS_IN = {"month": 1, "quarter": 3, None: 12}
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class _ByPerson:
    rows: np.ndarray
    starts: np.ndarray


class CaseSeries:
    """Collects the intervals and events of each batch, as arrays of whole numbers, and then fits them."""

    def __init__(self, settings: RecordsSettings) -> None:
        self._settings = settings
        self._stretches: list[np.ndarray] = []
        self._windows: dict[int, list[np.ndarray]] = defaultdict(list)
        self._events: dict[int, list[np.ndarray]] = defaultdict(list)
        self.time_ratios: list[tuple[int, int, float | None]] = []
        """By look and exposure, once the profiles are made."""

    def collect(self, workspace: Workspace) -> None:
        self._stretches.append(_array(workspace.sql("FROM case_stretches ORDER BY ALL")))
        for view, arrays in (("case_windows", self._windows), ("case_events", self._events)):
            rows = workspace.sql(f"FROM {view} ORDER BY ALL")
            for (key,), own in rows.partition_by(rows.columns[0], as_dict=True, include_key=False).items():
                arrays[key].append(_array(own))

    def profiles(self, looks: Sequence[Look]) -> Iterator[Profile]:
        """Of each pair with a case who has days at risk."""
        if not self._events:
            return
        n_people = 1 + max(int(rows[-1, 0]) for rows in self._stretches if len(rows))
        settings, stretches = self._settings, _by_person(self._stretches, n_people)
        cutoffs, origin = [(look.cutoff - _EPOCH).days for look in looks], int(stretches.rows[:, 1].min())
        days_before = _days_before(origin, cutoffs[-1], _MONTHS_IN[settings.season])
        shape = (age_bands(settings).height, len(settings.windows) + 1, days_before.shape[1])
        pool = ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)
        try:
            for exposure in sorted(self._windows):
                windows = _by_person(self._windows.pop(exposure), n_people)
                self.time_ratios += [
                    (look, exposure, _time_ratio(stretches, windows, look, cutoff))
                    for look, cutoff in enumerate(cutoffs)
                ]
                fit = partial(_over_looks, cutoffs, stretches, windows, days_before, origin, shape)
                for outcome, fits in zip(self._events, pool.map(fit, self._events.values()), strict=True):
                    yield from (Profile(look, exposure, outcome, *rest) for look, rest in fits.items())
        finally:
            pool.shutdown(cancel_futures=True)


def _array(rows: pl.DataFrame) -> np.ndarray:
    return rows.cast(pl.Int32).to_numpy(order="c")


def _by_person(batches: list[np.ndarray], n_people: int) -> _ByPerson:
    people = np.concatenate([rows[:, 0] for rows in batches])
    starts = np.searchsorted(people, np.arange(n_people + 1, dtype=np.int32)).astype(np.int32)
    return _ByPerson(np.concatenate([rows[:, 1:] for rows in batches]), starts)


def _days_before(first: int, last: int, months_in_season: int) -> np.ndarray:
    months = np.arange(first, last + 1).astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12
    marks = np.eye(12 // months_in_season, dtype=np.int32)[months // months_in_season]
    return np.vstack([marks[:1] * 0, marks.cumsum(axis=0, dtype=np.int32)])


def _time_ratio(stretches: _ByPerson, windows: _ByPerson, look: int, cutoff: int) -> float | None:
    """The days at risk over the other days, of everyone who has days at risk."""

    def days(of: _ByPerson, is_counted: np.ndarray | bool) -> np.ndarray:
        lengths = np.maximum(np.minimum(of.rows[:, 2], cutoff) + 1 - of.rows[:, 1], 0) * is_counted
        return np.diff(np.append(0, lengths.cumsum(dtype=np.int64))[of.starts])

    kind, is_known = windows.rows[:, 3], windows.rows[:, 4] <= look
    risk = days(windows, is_known & (kind == 0))
    other = (days(stretches, True) - risk - days(windows, is_known & (kind < 0)))[risk > 0].sum()
    return risk.sum() / other if other else None


def _over_looks(
    cutoffs: list[int],
    stretches: _ByPerson,
    windows: _ByPerson,
    days_before: np.ndarray,
    origin: int,
    shape: tuple[int, int, int],
    batches: list[np.ndarray],
) -> dict[int, tuple[Any, ...]]:
    """Each look is fitted from nothing, so that later data cannot move an earlier look by a rounding."""
    events = np.concatenate(batches)
    people = np.unique(events[:, 0])
    own = [_of(people, each) for each in (stretches, windows)]
    events = np.column_stack([np.searchsorted(people, events[:, 0]).astype(np.int32), events[:, 1:]])
    most = sum(len(each.rows) for each in own)
    cases, cells = np.empty((len(people), 3), np.int32), np.empty(most, np.int32)
    days, fits = np.empty((most, shape[2]), np.float32), {}
    intervals = (own[0].rows, own[0].starts, own[1].rows, own[1].starts)
    for look, cutoff in enumerate(cutoffs):
        counts = np.zeros(shape)
        n_cases = tabulate(look, cutoff, events, *intervals, days_before, origin, counts, cases, cells, days)
        n_rows = cases[n_cases - 1, 0] if n_cases else 0
        if (cells[:n_rows] % shape[1] == 0).any():
            data = Cases(counts, cases[:n_cases], cells[:n_rows], days[:n_rows])
            expected, *curves = case_profile(data)
            fits[look] = (counts[:, 0].sum(), expected, *comparison(data), *curves)
    return fits


def _of(people: np.ndarray, everyone: _ByPerson) -> _ByPerson:
    """These people's rows alone, numbered from 0, where each pass over them finds them side by side."""
    firsts = everyone.starts[people]
    sizes = everyone.starts[people + 1] - firsts
    starts = np.append(0, sizes.cumsum()).astype(np.int32)
    return _ByPerson(everyone.rows[np.repeat(firsts - starts[:-1], sizes) + np.arange(starts[-1])], starts)
