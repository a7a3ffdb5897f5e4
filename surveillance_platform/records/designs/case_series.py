"""The case series of every pair at every look, from the views of `sccs_cases.sql`."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numba
import numpy as np
import polars as pl

from surveillance_platform.records.designs.case_kernels import tabulate
from surveillance_platform.records.designs.case_profile import Cases, case_profile, comparison
from surveillance_platform.records.designs.diagnostics import crowded_dose_days, n_seasons, seasons_of
from surveillance_platform.records.designs.margins import Margins
from surveillance_platform.records.designs.profiles import Profile
from surveillance_platform.records.windows import DOSE_DAY, age_bands
from surveillance_platform.records.workspace import Workspace, day_number
from surveillance_platform.study.records_settings import RecordsSettings

_KIND = 3  # its column among a window's


@dataclass(frozen=True)
class _ByPerson:
    rows: np.ndarray
    starts: np.ndarray


@dataclass(frozen=True)
class _Intervals:
    """One batch's. They are held until every batch is read, so `rows` has the smallest type that fits."""

    people: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, rows: pl.DataFrame) -> "_Intervals":
        small = pl.DataFrame([column.shrink_dtype() for column in rows.drop("person").cast(pl.Int32)])
        return cls(rows["person"].cast(pl.Int32).to_numpy(writable=True), small.to_numpy(order="c"))


class CaseSeries:
    """Collects the intervals and events of each batch, as arrays of whole numbers, and then fits them."""

    def __init__(self, settings: RecordsSettings) -> None:
        self._settings, self._n_people = settings, 0
        self._stretches: list[_Intervals] = []
        self._windows: dict[int, list[_Intervals]] = defaultdict(list)
        self._events: dict[int, list[np.ndarray]] = defaultdict(list)

    def collect(self, workspace: Workspace) -> None:
        self._n_people += workspace.sql("SELECT count(*) FROM people").item()
        self._stretches.append(_Intervals.of(workspace.sql("FROM case_stretches ORDER BY ALL")))
        for exposure, rows in _by_first_column(workspace, "case_windows"):
            self._windows[exposure].append(_Intervals.of(rows))
        for outcome, rows in _by_first_column(workspace, "case_events"):
            self._events[outcome].append(rows.cast(pl.Int32).to_numpy(order="c"))

    def profiles(self, looks: Sequence[Margins]) -> Iterator[Profile]:
        """The profile at each look of every pair that has a case with days at risk."""
        if not self._events or not self._windows:
            return
        n_people, origin = self._n_people, int(looks[-1].edges[0])
        seasons = seasons_of(self._settings, np.arange(origin, day_number(looks[-1].look.cutoff) + 1))
        shape = (age_bands(self._settings).height, len(self._settings.windows) + 1, n_seasons(self._settings))
        crowded = [crowded_dose_days(margins) for margins in looks]
        series = _Series(looks, crowded, _by_person(self._stretches, n_people), origin, seasons, shape)
        self._stretches.clear()
        pool = ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)
        try:
            for exposure in sorted(self._windows):
                fit = partial(series.fit, exposure, _by_person(self._windows.pop(exposure), n_people))
                for profiles in pool.map(fit, self._events, self._events.values()):
                    yield from profiles
        finally:
            pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class _Series:
    """What all pairs share: each day's season from `origin` on, and the `shape` of their `counts`."""

    looks: Sequence[Margins]
    crowded_dose_days: Sequence[np.ndarray]
    stretches: _ByPerson
    origin: int
    seasons: np.ndarray
    shape: tuple[int, int, int]

    def fit(
        self, exposure: int, windows: _ByPerson, outcome: int, batches: list[np.ndarray]
    ) -> list[Profile]:
        """Fit one pair at every look. Each fit starts from the one before, so later data cannot change it."""
        events = np.concatenate(batches)
        people = np.unique(events[:, 0])
        stretches, windows = (_of(people, each) for each in (self.stretches, windows))
        events[:, 0] = np.searchsorted(people, events[:, 0])
        most, is_dose_day = len(stretches.rows) + len(windows.rows), windows.rows[:, _KIND] == DOSE_DAY
        cases, cells = np.empty((len(people), 3), np.int32), np.empty(most, np.int32)
        days, profiles = np.empty((most, self.shape[2]), np.float32), []
        logs = None
        intervals = (stretches.rows, stretches.starts, windows.rows, windows.starts)
        for margins, crowded in zip(self.looks, self.crowded_dose_days, strict=True):
            look = margins.number
            windows.rows[is_dose_day, _KIND] = -1 if crowded[exposure, outcome] else self.shape[1] - 1
            calendar = self._days_before(margins, outcome), self.seasons, self.origin
            counts, cutoff = np.zeros(self.shape), day_number(margins.look.cutoff)
            n_cases = tabulate(look, cutoff, events, *intervals, *calendar, counts, cases, cells, days)
            n_rows = cases[n_cases - 1, 0] if n_cases else 0
            if (cells[:n_rows] % self.shape[1] == 0).any():
                data = Cases(counts, cases[:n_cases], cells[:n_rows], days[:n_rows])
                others, from_others, logs = comparison(data, logs)
                expected, *curves = case_profile(data, logs)
                sizes = counts[:, 0].sum(), expected, others, from_others
                profiles.append(Profile(look, exposure, outcome, *sizes, *curves))
        return profiles

    def _days_before(self, margins: Margins, outcome: int) -> np.ndarray:
        """By day and season: the days before it, each weighted by its completeness."""
        late, marks = margins.completeness, np.zeros((len(self.seasons) + 1, self.shape[2]))
        shares = np.append(1.0, late.shares[outcome])
        days = np.arange(len(self.seasons))
        marks[days + 1, self.seasons] = shares[(days + self.origin - late.oldest + 1).clip(0, late.n_days)]
        return marks.cumsum(axis=0)


def _by_first_column(workspace: Workspace, view: str) -> Iterator[tuple[int, pl.DataFrame]]:
    rows = workspace.sql(f"FROM {view} ORDER BY ALL")
    for (key,), own in rows.partition_by(rows.columns[0], as_dict=True, include_key=False).items():
        yield key, own


def _by_person(batches: list[_Intervals], n_people: int) -> _ByPerson:
    people = np.concatenate([batch.people for batch in batches])
    starts = np.searchsorted(people, np.arange(n_people + 1, dtype=np.int32)).astype(np.int32)
    return _ByPerson(np.concatenate([batch.rows for batch in batches], dtype=np.int32), starts)


def _of(people: np.ndarray, everyone: _ByPerson) -> _ByPerson:
    """These people's rows, renumbered from 0 and contiguous in memory."""
    firsts = everyone.starts[people]
    sizes = everyone.starts[people + 1] - firsts
    starts = np.append(0, sizes.cumsum()).astype(np.int32)
    return _ByPerson(everyone.rows[np.repeat(firsts - starts[:-1], sizes) + np.arange(starts[-1])], starts)
