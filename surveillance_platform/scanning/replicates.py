"""The largest statistic in each of many data sets that are simulated with no effect and no bias."""

import math
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import numba
import numpy as np

from surveillance_platform.inference.jit.kernels import cached
from surveillance_platform.inference.threads import in_threads
from surveillance_platform.inference.window_scan import window_llr
from surveillance_platform.inputs.study_data import UNLIMITED

_compiled = partial(cached, nogil=True, error_model="numpy")
_inlined = numba.njit(inline="always", error_model="numpy")
_llr = numba.njit(error_model="numpy")(window_llr)
_IN_A_JOB = 25  # replicates
_INVERTED = 30.0  # up to this mean, a count is drawn by adding up its chances


def simulate(
    kernel: Callable[..., None],
    arguments: tuple[Any, ...],
    replicates: int,
    seed: int,
    progress: Callable[[float], None],
) -> np.ndarray:
    """The maxima, in rising order. Each job has its own seed, so the number of threads changes nothing."""
    maxima, starts, done = np.zeros(replicates), range(0, replicates, _IN_A_JOB), count(1)

    def job(start: int) -> None:
        kernel(np.random.default_rng([seed, start]), maxima[start : start + _IN_A_JOB], *arguments)
        progress(next(done) / len(starts))

    in_threads(job, starts)
    return np.sort(maxima)


@_inlined
def _may_beat(cases: float, expected: float, total: float, best: float) -> bool:
    """The statistic is at most (c - e)^2 / (2 e (1 - c / C)), which spares nearly every logarithm."""
    excess = cases - expected
    return excess * abs(excess) * total > 2 * best * expected * (total - cases)


@_inlined
def _some_cases(random: np.random.Generator, mean: float, trials: float, none: float) -> int:
    """A binomial or Poisson count, given that it is not 0. `none` is the chance of that."""
    cases = 0
    if mean > _INVERTED or none < 1e-100:
        while not cases:
            cases = (
                random.poisson(mean) if trials >= UNLIMITED else random.binomial(int(trials), mean / trials)
            )
        return cases
    left, chance, odds = random.random() * (1 - none), none, mean / (trials - mean)
    while left >= 0 and chance > 0 and cases < trials:
        chance *= odds * (trials - cases) / (cases + 1)
        left, cases = left - chance, cases + 1
    return cases


@_inlined
def _add(sums: np.ndarray, above_starts: np.ndarray, above: np.ndarray, code: int, cases: int) -> None:
    for at in range(above_starts[code], above_starts[code + 1]):
        sums[above[at]] += cases


@_compiled
def count_maxima(
    random: np.random.Generator,
    maxima: np.ndarray,
    means: np.ndarray,
    trials: np.ndarray,
    total: int,
    above_starts: np.ndarray,
    above: np.ndarray,
    expected: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Draw each code's count, and add it to the nodes `above` it. The last two arrays are by node.

    With a `total`, the counts are multinomial: Poisson counts that fall short of it, and the rest dealt out.
    """
    means = means * max(0.0, 1 - 3 / math.sqrt(total)) if total else means
    none, reach = np.exp(trials * np.log1p(-means / trials)), np.cumsum(means + 1e-300)
    sums = np.zeros(len(expected))
    for replicate in range(len(maxima)):
        while True:
            # Most codes have no case. One random number says how many come before the next with one.
            drawn, all_none, bar = 0, 1.0, random.random()
            for code in range(len(means)):
                all_none *= none[code]
                if all_none < bar:
                    cases = _some_cases(random, means[code], trials[code], none[code])
                    _add(sums, above_starts, above, code, cases)
                    drawn, all_none, bar = drawn + cases, 1.0, random.random()
            if not total or drawn <= total:
                break
            sums[:] = 0
        for _ in range(total - drawn if total else 0):
            _add(sums, above_starts, above, np.searchsorted(reach, random.random() * reach[-1]), 1)
        best = 0.0
        for node in range(len(sums)):
            if (sums[node] >= 2) & _may_beat(sums[node], expected[node], totals[node], best):
                best = max(best, _llr(sums[node], expected[node], totals[node]))
            sums[node] = 0
        maxima[replicate] = best


@_compiled
def _top_window(
    so_far: np.ndarray, shares: np.ndarray, runs: np.ndarray, least: np.ndarray, total: float, best: float
) -> tuple[float, int]:
    """The first of the windows with the highest statistic, if that is over `best`.

    Windows are in order of length and then of start. Each row of `runs` has a length, and the place and
    number of its windows. A length is passed over if its most cases would not do at its `least` share.
    """
    top = runs[0, 1]
    for run in range(len(runs)):
        length, first, n_windows = runs[run, 0], runs[run, 1], runs[run, 2]
        later, most = so_far[length:], np.int32(0)
        for start in range(n_windows):
            most = max(most, np.int32(later[start] - so_far[start]))
        fewest = so_far[-1] * least[run]
        if most >= 2 and _may_beat(most, fewest, total, best) and _llr(float(most), fewest, total) > best:
            for start in range(n_windows):
                cases, expected = float(later[start] - so_far[start]), so_far[-1] * shares[first + start]
                if _may_beat(cases, expected, total, best):
                    llr = _llr(cases, expected, total)
                    if llr > best + 1e-9:
                        best, top = llr, first + start
    return best, top


@_compiled
def top_windows(
    so_far: np.ndarray, totals: np.ndarray, shares: np.ndarray, runs: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """Each node's most likely window. `so_far` has its cases before each day."""
    tops = np.zeros(len(so_far), np.int64)
    for node in range(len(so_far)):
        tops[node] = _top_window(so_far[node], shares, runs, least, totals[node], 0.0)[1]
    return tops


@_compiled
def day_maxima(
    random: np.random.Generator,
    maxima: np.ndarray,
    days: np.ndarray,
    n_days: int,
    is_uniform: bool,
    case_starts: np.ndarray,
    below_starts: np.ndarray,
    below: np.ndarray,
    ceilings: np.ndarray,
    totals: np.ndarray,
    shares: np.ndarray,
    runs: np.ndarray,
    least: np.ndarray,
) -> None:
    """Shuffle the `days` of the cases, which are in order of code; or else draw them uniformly.

    `ceilings` has the most that each node could reach, so that the small ones are soon passed over.
    """
    days, so_far = days.copy(), np.zeros(n_days + 1, np.int32)
    for replicate in range(len(maxima)):
        for case in range(len(days)):
            if is_uniform:
                days[case] = int(random.random() * n_days)
            else:
                other = int(random.random() * (case + 1))
                days[case], days[other] = days[other], days[case]
        best = 0.0
        for node in range(len(ceilings)):
            if ceilings[node] > best:
                so_far[:] = 0
                for at in range(below_starts[node], below_starts[node + 1]):
                    for case in range(case_starts[below[at]], case_starts[below[at] + 1]):
                        so_far[days[case] + 1] += 1
                for day in range(n_days):
                    so_far[day + 1] += so_far[day]
                best = _top_window(so_far, shares, runs, least, totals[node], best)[0]
        maxima[replicate] = best
