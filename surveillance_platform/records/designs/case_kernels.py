"""The two loops of the case series: each case's days by cell, and the likelihood's sums over cases.

A cell is a band of age and a window, as `band * n_windows + window`. Window 0 is the risk window, and the
last is the baseline. A case has a row for each cell that it has days in, with those days by season.
"""

import math
from functools import partial

import numpy as np

from surveillance_platform.inference.jit.kernels import cached

_compiled = partial(cached, nogil=True, error_model="numpy")
_inlined = partial(_compiled, inline="always")
_KINDS, _DAYS = 2**8, 2**20  # more than there can be
_ROUNDING = 1e-5  # what is left of weighted days, in single precision, once all are taken away again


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

    `events` has rows of (person, day, since, until), in order of person. `stretches` has the unexposed days,
    as (band, first day, last day), and `windows` has those and (kind, since); a person's rows start at
    `*_starts[person]`. A window takes its days from the stretches that it overlaps. Days are looked up from
    `origin`: `days_before` has the days of each season before a day, and `seasons` has the day's own.

    `counts` gets the events by band, window and season. `cases` gets (the end of its rows, its events, those
    in the risk window). Cases with the same intervals differ only in their events, so share a row of it.
    """
    n_windows = counts.shape[1]
    row_of = np.full(counts.shape[0] * n_windows, -1)
    slots = np.full(2 * len(cases) + 1, -1, np.int32)
    # Each distinct case's intervals, as one number each, and where its own end.
    keys, key_ends = np.empty(len(stretches) + len(windows), np.int64), np.zeros(len(cases) + 1, np.int64)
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

        end = key_ends[n_cases]
        for each in own_stretches:
            if stretches[each, 1] <= cutoff:
                last = min(stretches[each, 2], cutoff)
                keys[end] = _key(stretches[each, 0], -2, stretches[each, 1] - origin, last - origin)
                end += 1
        for each in own_windows:
            if windows[each, 1] <= cutoff and windows[each, 4] <= look:
                last = min(windows[each, 2], cutoff)
                keys[end] = _key(windows[each, 0], windows[each, 3], windows[each, 1] - origin, last - origin)
                end += 1
        key_ends[n_cases + 1] = end
        case = _first_alike(n_cases, keys, key_ends, slots)
        if case == n_cases:
            n_rows = _add_case(keys, key_ends[case], end, n_windows, n_rows, row_of, cells, days, days_before)
            cases[case, 0], cases[case, 1], cases[case, 2] = n_rows, 0, 0
            n_cases += 1
        cases[case, 1] += total
        cases[case, 2] += at_risk
    return n_cases


@_inlined
def _key(band: int, kind: int, first: int, last: int) -> int:
    """An interval as one number. A stretch has the kind -2."""
    return ((band * _KINDS + kind + 2) * _DAYS + first) * _DAYS + last


@_inlined
def _interval(key: int) -> tuple[int, int, int, int]:
    cell, span = divmod(key, _DAYS * _DAYS)
    return cell // _KINDS, cell % _KINDS - 2, span // _DAYS, span % _DAYS


@_inlined
def _first_alike(case: int, keys: np.ndarray, key_ends: np.ndarray, slots: np.ndarray) -> int:
    """The first case with the same keys as this one, perhaps itself. `slots` is a hash table of cases."""
    start, size, code = key_ends[case], key_ends[case + 1] - key_ends[case], 0
    for each in range(size):
        code = code * 1_000_003 + keys[start + each]
    slot = (code ^ (code >> 29)) % len(slots)
    while slots[slot] >= 0:
        other = key_ends[slots[slot]]
        is_alike = key_ends[slots[slot] + 1] - other == size
        for each in range(size if is_alike else 0):
            is_alike &= keys[start + each] == keys[other + each]
        if is_alike:
            break
        slot = (slot + 1) % len(slots)
    if slots[slot] < 0:
        slots[slot] = case
    return slots[slot]


@_inlined
def _add_case(
    keys: np.ndarray,
    start: int,
    end: int,
    n_windows: int,
    n_rows: int,
    row_of: np.ndarray,
    cells: np.ndarray,
    days: np.ndarray,
    days_before: np.ndarray,
) -> int:
    """Add the rows of the case with these keys, and give the number of rows."""
    first_row = n_rows
    for each in range(start, end):
        band, kind, first, last = _interval(keys[each])
        baseline = band * n_windows + n_windows - 1
        if kind != -1:
            cell = baseline if kind < 0 else band * n_windows + kind
            if row_of[cell] < 0:
                row_of[cell], cells[n_rows] = n_rows, cell
                for season in range(days.shape[1]):
                    days[n_rows, season] = 0.0
                n_rows += 1
            _add_days(1.0, first, last, row_of[cell], days, days_before)
        for other in range(start, start if kind == -2 else each):
            _, other_kind, opens, closes = _interval(keys[other])
            if other_kind == -2 and opens <= last and first <= closes:
                _add_days(-1.0, max(first, opens), min(last, closes), row_of[baseline], days, days_before)
    for row in range(first_row, n_rows):
        row_of[cells[row]] = -1
    return n_rows


@_inlined
def _add_days(
    sign: float, first: int, last: int, row: int, days: np.ndarray, days_before: np.ndarray
) -> None:
    own, start, stop = np.uint64(row), np.uint64(first), np.uint64(last + 1)
    for season in range(days.shape[1]):
        moved = days_before[stop, season] - days_before[start, season]
        total = days[own, season] + sign * moved
        days[own, season] = total if total > _ROUNDING * moved else 0.0


@_compiled
def sum_cases(
    cases: np.ndarray,
    cells: np.ndarray,
    days: np.ndarray,
    cell_rates: np.ndarray,
    season_rates: np.ndarray,
    levels: np.ndarray,
    weighted_days: np.ndarray,
    shares: np.ndarray,
) -> float:
    """The sum over cases of N log D, where D is the sum of the case's days times their two rates.

    `weighted_days` gets the sum of N days / D, by cell and season. Unless it is empty, `shares` gets each
    case's shares of D by window, then band, then season, times the root of N. `levels` has the places there
    of each cell's window and band.
    """
    n_seasons, first_season = len(season_rates), np.uint64(shares.shape[1] - len(season_rates))
    result, start = 0.0, np.uint64(0)  # an unsigned index is not checked for its sign, which is much faster
    for case in range(len(cases)):
        stop, events, total = np.uint64(cases[case, 0]), cases[case, 1], 0.0
        for row in range(start, stop):
            mass = 0.0
            for season in range(n_seasons):
                mass += days[row, season] * season_rates[season]
            total += mass * cell_rates[cells[row]]
        result += events * math.log(total)
        weight, scale = events / total, math.sqrt(events) / total
        for row in range(start, stop):
            cell = np.uint64(cells[row])
            for season in range(n_seasons):
                weighted_days[cell, season] += weight * days[row, season]
            if len(shares):
                rate, mass = cell_rates[cell] * scale, 0.0
                for season in range(np.uint64(n_seasons)):
                    part = days[row, season] * season_rates[season] * rate
                    shares[case, first_season + season] += part
                    mass += part
                shares[case, levels[cell, 0]] += mass
                shares[case, levels[cell, 1]] += mass
        start = stop
    return result
