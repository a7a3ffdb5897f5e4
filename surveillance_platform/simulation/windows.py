"""Patients' exposure windows, and the person-days that they add up to."""

from dataclasses import dataclass

import numpy as np

from surveillance_platform.errors import UsageError

_TRIES_AT_ONE_LENGTH = 200
_TRIES = 2_000


@dataclass(frozen=True)
class Windows:
    """By patient, then exposure: the first day exposed, from 0, and the day after the last.

    Both are 0 for an exposure that the patient does not have.
    """

    start: np.ndarray
    end: np.ndarray

    def person_days(self, first_day: int, end_day: int) -> tuple[np.ndarray, np.ndarray]:
        """Each set of simultaneous exposures in those days, as a row of booleans, and its person-days."""
        day = np.arange(first_day, end_day)[:, None, None]
        exposed = ((self.start <= day) & (day < self.end)).reshape(-1, self.start.shape[1])
        return np.unique(exposed[exposed.any(axis=1)], axis=0, return_counts=True)


def draw_windows(
    random: np.random.Generator, patients: int, exposures: int, days: int, shortest: int, longest: int
) -> Windows:
    """Give each patient from one to all of the exposures. Windows may overlap, but none contains another."""
    how_many = random.integers(1, exposures, patients, endpoint=True)
    has = random.permuted(np.arange(exposures) < how_many[:, None], axis=1)
    start, end = np.zeros((2, patients, exposures), dtype=np.int64)
    for exposure in range(exposures):
        waiting = np.flatnonzero(has[:, exposure])
        length = random.integers(shortest, longest, patients, endpoint=True)
        for attempt in range(_TRIES):
            if attempt >= _TRIES_AT_ONE_LENGTH:
                length[waiting] = random.integers(shortest, longest, len(waiting), endpoint=True)
            first = random.integers(0, days - length[waiting], endpoint=True)
            after = first + length[waiting]
            # One window contains another unless it both starts and ends on the same side of it.
            sides = (first[:, None] - start[waiting]) * (after[:, None] - end[waiting])
            fits = ((sides > 0) | (end[waiting] == 0)).all(axis=1)
            start[waiting[fits], exposure], end[waiting[fits], exposure] = first[fits], after[fits]
            waiting = waiting[~fits]
            if not len(waiting):
                break
        else:
            raise UsageError(
                f"{days} days cannot hold {exposures} windows of {shortest} to {longest} days "
                "with none inside another; raise --days"
            )
    return Windows(start, end)
