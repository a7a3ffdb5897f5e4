"""The days and events of each kind of window, over all people, as one look knows them.

Time is in slots: a day each where claims may still be late, and a calendar month each before that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surveillance_platform.records.designs.completeness import Completeness, completeness_at
from surveillance_platform.records.looks import Look
from surveillance_platform.records.workspace import Sums, Workspace, day_number

# Why days were left out: they were not, another dose's day, its risk window, or their dose has no comparison.
KEPT, ON_DOSE_DAY, EXPOSED, ALONE = range(4)
_LEFT_OUT = "coalesce(list_position(['dose day', 'exposed', 'nothing to compare'], left_out::VARCHAR), 0)"
_QUERIES = {
    "window_changes": f"SELECT * REPLACE ({_LEFT_OUT} AS left_out, numbered(day) AS day)",
    "window_counts": f"SELECT * REPLACE ({_LEFT_OUT} AS left_out)",
    "delays": "SELECT * REPLACE (coalesce(delay, -1) AS delay, coalesce(numbered(day), 0) AS day)",
    "baseline_changes": "SELECT * REPLACE (numbered(day) AS day)",
    "baseline_counts": "SELECT * REPLACE (numbered(month) AS month)",
    "washout_changes": "SELECT * REPLACE (numbered(month) AS month)",
    "lost_days": "SELECT * REPLACE (numbered(first_day) AS first_day, numbered(last_day) AS last_day)",
    **dict.fromkeys(("last_days", "people_counts", "case_counts"), "SELECT *"),
}


@dataclass(frozen=True)
class Margins:
    """The totals as known at the look with this `number`. Arrays by pair are by exposure, then outcome."""

    totals: dict[str, Sums]
    number: int
    look: Look
    shape: tuple[int, int]

    def known(self, table: str) -> Sums:
        return self.totals[table].known_at(self.number)

    @cached_property
    def completeness(self) -> Completeness:
        return completeness_at(self.totals["delays"], self.number, self.look, self.shape[1])

    @cached_property
    def edges(self) -> np.ndarray:
        """The first day of each slot, and then the day after the cutoff."""
        oldest, end = self.completeness.oldest, day_number(self.look.cutoff) + 1
        changes = (self.totals[name]["day"] for name in ("window_changes", "baseline_changes"))
        first = min(days.min(initial=oldest - 1) for days in changes)
        return np.append(_month_starts(np.arange(first, oldest)), np.arange(oldest, end + 1))

    @cached_property
    def months(self) -> np.ndarray:
        """The first day of each month that has a slot."""
        return _month_starts(self.edges[:-1])

    def by_month(self, by_slot: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_slot, np.searchsorted(self.edges, self.months), axis=-1)

    def complete_days(self, days: np.ndarray) -> np.ndarray:
        """Sum rows of days by slot, weighting each day by its completeness. By row and outcome."""
        older, recent = np.split(days, [days.shape[1] - self.completeness.n_days], axis=1)
        return older.sum(axis=1, keepdims=True) + recent @ self.completeness.shares.T

    def days(self, kind: int, left_out: Sequence[int] = (KEPT,), elapsed: bool = False) -> np.ndarray:
        """A window's days by exposure and slot. With `elapsed`, only of doses whose windows have ended."""
        rows = self._chosen("window_changes", kind, left_out, elapsed)
        days = days_between(self.edges, rows, rows["exposure"] + 1, self.shape[0] + 1)
        return days[1:] + days[0]  # history is every exposure's

    def events(self, kind: int, left_out: Sequence[int] = (KEPT,), elapsed: bool = False) -> np.ndarray:
        """A window's events, by pair."""
        rows = self._chosen("window_counts", kind, left_out, elapsed)
        events = rows.tally((self.shape[0] + 1, self.shape[1]), rows["exposure"] + 1, rows["outcome"])
        return events[1:] + events[0]

    @cached_property
    def baseline_days(self) -> np.ndarray:
        """Everyone's unexposed days, as one row by slot."""
        changes = self.totals["baseline_changes"]
        return days_between(self.edges, changes, np.zeros_like(changes["day"]), 1)

    def _chosen(self, table: str, kind: int, left_out: Sequence[int], elapsed: bool) -> Sums:
        rows = self.totals[table]
        rows = rows.where((rows["kind"] == kind) & np.isin(rows["left_out"], left_out)).known_at(self.number)
        return rows.where(rows["elapsed"] <= self.number) if elapsed else rows


def days_between(edges: np.ndarray, changes: Sums, rows: np.ndarray, n_rows: int) -> np.ndarray:
    """Person-days by row and by interval between `edges`, from the daily changes in head count."""
    places = rows, np.searchsorted(edges, changes["day"], side="right")
    people, arrivals = (
        changes.tally((n_rows, len(edges) + 1), *places, each=each).cumsum(axis=1)[:, :-1]
        for each in (1.0, changes["day"])
    )
    return np.diff(people * edges - arrivals)


def margins_by_look(workspace: Workspace, looks: Sequence[Look], shape: tuple[int, int]) -> list[Margins]:
    totals = {name: Sums.of(workspace, f"{query} FROM {name}") for name, query in _QUERIES.items()}
    return [Margins(totals, number, look, shape) for number, look in enumerate(looks)]


def _month_starts(days: np.ndarray) -> np.ndarray:
    """The first day of each month that has any of these days."""
    return np.unique(days.astype("datetime64[D]").astype("datetime64[M]")).astype("datetime64[D]").astype(int)
