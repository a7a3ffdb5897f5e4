"""The two loops of the case series: each case's days by cell, and the likelihood's sums over cases.

A cell is a band of age and a window, as `band * n_windows + window`. Window 0 is the risk window, and the
last is the baseline. A case has a row for each cell that it has days in, with those days by season.
"""

import math
from functools import partial

import numpy as np

from surveillance_platform.inference.compiled import cached

_compiled = partial(cached, nogil=True, error_model="numpy")


@_compiled
def tabulate(
    look: int,
    cutoff: int,
    events: np.ndarray,
    stretches: np.ndarray,
    stretch_starts: np.ndarray,
    windows: np.ndarray,
    window_starts: np.ndarray,
    days_before: np.ndarray,
    seasons: np.ndarray,
    origin: int,
    counts: np.ndarray,
    cases: np.ndarray,
    cells: np.ndarray,
    days: np.ndarray,
) -> int:
    """Fill the last four arrays for one pair at one look, and give the number of cases.

    `events` has rows of (person, day, since, until), in order of person. `stretches` has the unexposed days, as
    (band, first day, last day), and `windows` has those and (kind, since); a person's rows start at
    `*_starts[person]`. A window takes its days from the stretches that it overlaps. `days_before[day - origin]`
    has the days of each season before that day, and `seasons[day - origin]` its own.

    `counts` gets the events by band, window and season. `cases` gets (the end of its rows, its events, those in
    the risk window). Cases with the same days have the same terms but for their events, so are one row of it.
    """
    n_windows = counts.shape[1]
    row_of = np.full(counts.shape[0] * n_windows, -1)
    slots = np.full(2 * len(cases) + 1, -1, np.int32)
    n_cases = n_rows = at = 0
    while at < len(events):
        person, total, at_risk = events[at, 0], 0, 0
        own_stretches = range(stretch_starts[person], stretch_starts[person + 1])
        own_windows = range(window_starts[person], window_starts[person + 1])
        while at < len(events) and events[at, 0] == person:
            day, is_known = events[at, 1], events[at, 2] <= look < events[at, 3]
            at += 1
            if day > cutoff or not is_known:
                continue
            band, window = 0, -1
            for each in own_stretches:
                if stretches[each, 1] <= day <= stretches[each, 2]:
                    band, window = stretches[each, 0], n_windows - 1
            for each in own_windows:
                if windows[each, 1] <= day <= windows[each, 2] and windows[each, 4] <= look:
                    band, window = windows[each, 0], windows[each, 3]
            if window >= 0:
                counts[band, window, seasons[day - origin]] += 1
                total += 1
                at_risk += window == 0
        if total == 0:
            continue

        first_row = n_rows
        for each in own_stretches:
            cell, first = stretches[each, 0] * n_windows + n_windows - 1, stretches[each, 1] - origin
            last = min(stretches[each, 2], cutoff) - origin
            n_rows = _add_days(1.0, first, last, cell, n_rows, row_of, cells, days, days_before)
        for each in own_windows:
            band, kind = windows[each, 0], windows[each, 3]
            first, last = windows[each, 1] - origin, min(windows[each, 2], cutoff) - origin
            if windows[each, 4] > look:
                continue
            if kind >= 0:
                n_rows = _add_days(
                    1.0, first, last, band * n_windows + kind, n_rows, row_of, cells, days, days_before
                )
            for other in own_stretches:
                opens, closes = (
                    max(first, stretches[other, 1] - origin),
                    min(last, stretches[other, 2] - origin),
                )
                cell = band * n_windows + n_windows - 1
                n_rows = _add_days(-1.0, opens, closes, cell, n_rows, row_of, cells, days, days_before)
        for row in range(first_row, n_rows):
            row_of[cells[row]] = -1
        cases[n_cases, 0], cases[n_cases, 1], cases[n_cases, 2] = n_rows, 0, 0
        case = _first_alike(n_cases, cases, cells, days, slots)
        cases[case, 1] += total
        cases[case, 2] += at_risk
        n_cases, n_rows = (n_cases + 1, n_rows) if case == n_cases else (n_cases, first_row)
    return n_cases


@partial(_compiled, inline="always")
def _add_days(
    sign: float,
    first: int,
    last: int,
    cell: int,
    n_rows: int,
    row_of: np.ndarray,
    cells: np.ndarray,
    days: np.ndarray,
    days_before: np.ndarray,
) -> int:
    """Add these days to the case's row of this cell, which is made if need be. Gives the number of rows."""
    if first > last:
        return n_rows
    if row_of[cell] < 0:
        row_of[cell], cells[n_rows] = n_rows, cell
        days[n_rows] = 0
        n_rows += 1
    for season in range(days.shape[1]):
        days[row_of[cell], season] += sign * (days_before[last + 1, season] - days_before[first, season])
    return n_rows


@_compiled
def _first_alike(case: int, cases: np.ndarray, cells: np.ndarray, days: np.ndarray, slots: np.ndarray) -> int:
    """The first case with the same rows as this one, perhaps itself. `slots` is a hash table of cases."""
    start = cases[case - 1, 0] if case else 0
    size, code = cases[case, 0] - start, 0
    for row in range(start, start + size):
        code = code * 1_000_003 + cells[row]
        for season in range(days.shape[1]):
            code = code * 1_000_003 + int(days[row, season])
    slot = (code ^ (code >> 29)) % len(slots)
    while slots[slot] >= 0:
        other = slots[slot]
        other_start = cases[other - 1, 0] if other else 0
        is_alike = cases[other, 0] - other_start == size
        for row in range(size if is_alike else 0):
            is_alike &= cells[start + row] == cells[other_start + row]
            for season in range(days.shape[1]):
                is_alike &= days[start + row, season] == days[other_start + row, season]
        if is_alike:
            return other
        slot = (slot + 1) % len(slots)
    slots[slot] = case
    return case


@_compiled
def sum_cases(
    cases: np.ndarray,
    cells: np.ndarray,
    days: np.ndarray,
    rates: np.ndarray,
    n_windows: int,
    weighted_days: np.ndarray,
    squares: np.ndarray,
) -> float:
    """The sum over cases of N log D, where D is the sum of the case's days times their `rates`.

    `weighted_days` gets the sum of N days / D, by cell and season. Unless it is empty, the lower triangle of
    `squares` gets the sum of N p p', where p has the case's shares of D by window, then band, then season.
    """
    n_seasons, n_levels = days.shape[1], len(squares)
    shares, first_season = np.zeros(n_levels), n_levels - n_seasons
    result, start = 0.0, 0
    for case in range(len(cases)):
        stop, events, total = cases[case, 0], cases[case, 1], 0.0
        for row in range(start, stop):
            for season in range(n_seasons):
                total += days[row, season] * rates[cells[row], season]
        result += events * math.log(total)
        weight = events / total
        for row in range(start, stop):
            for season in range(n_seasons):
                weighted_days[cells[row], season] += weight * days[row, season]
        if n_levels:
            shares[:] = 0.0
            for row in range(start, stop):
                own = 0.0
                for season in range(n_seasons):
                    mass = days[row, season] * rates[cells[row], season]
                    shares[first_season + season] += mass
                    own += mass
                shares[cells[row] % n_windows] += own
                shares[n_windows + cells[row] // n_windows] += own
            for one in range(n_levels):
                if shares[one] > 0.0:
                    scaled = shares[one] * weight / total
                    for other in range(one + 1):
                        squares[one, other] += scaled * shares[other]
        start = stop
    return result
