"""Each series' moments, quantiles, split R-hat and effective sample size (Vehtari and others, 2021).

These are exact, from one sort of all its draws; `tally.py` approximates them when draws are too many to hold.
A draw is sorted as a 64-bit key: its high half orders as the draw does, and its low half is the draw's index.
Indices are unsigned, and ties are found by arithmetic, because a bounds check or a mispredicted branch would
cost more than the rest of each loop.
"""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from surveillance_platform.inference.arrays import Floats, Singles
from surveillance_platform.inference.jit.intrinsics import flat
from surveillance_platform.inference.jit.kernels import inline, kernel, reduction, step
from surveillance_platform.inference.threads import in_threads

MAX_RHAT, MIN_ESS = 1.01, 400.0

Keys = NDArray[np.uint64]
Counts = NDArray[np.uint32]
_HALF, _SIGN, _ONE = np.uint64(32), np.uint32(2**31), np.uint64(1)
_DIGIT_BITS = 11
_DIGIT = np.uint64(2**_DIGIT_BITS - 1)
COUNTS_SHAPE = 3, 2**_DIGIT_BITS

_N_STATISTICS = 6
_BLOCK_BYTES = 2**22


@reduction
def _total(values: Singles) -> float:
    result = np.float32(0.0)
    for index in range(len(values)):
        result += values[index]
    return float(result)


@reduction
def _lagged_products(values: Singles, lag: int) -> float:
    result, later = np.float32(0.0), values[lag:]
    for index in range(len(later)):
        result += values[index] * later[index]
    return float(result)


@step
def _autocovariance(halves: Singles, lag: int) -> float:
    result = 0.0
    for half in range(len(halves)):
        result += _lagged_products(halves[half], lag)
    return result / halves.size


@step
def _centre(halves: Singles) -> tuple[float, float]:
    """Subtract each half chain's mean. Returns the within-chain variance and the estimated total variance."""
    n_halves, length = halves.shape
    sum_of_means = sum_of_squares = 0.0
    for half in range(n_halves):
        values = halves[half]
        mean = _total(values) / length
        sum_of_means, sum_of_squares = sum_of_means + mean, sum_of_squares + mean**2
        for index in range(length):
            values[index] -= np.float32(mean)
    between = (sum_of_squares - sum_of_means**2 / n_halves) / (n_halves - 1)
    spread = _autocovariance(halves, 0)
    return spread * length / (length - 1), spread + between


@step
def _effective_size(halves: Singles, within: float, whole: float) -> float:
    """The ESS of centred half chains, by Geyer's initial monotone sequence. NaN if they never move."""
    if not whole > 0.0:
        return math.nan
    even, odd = 1.0, 1.0 - (within - _autocovariance(halves, 1)) / whole
    lag, least, time = 2, math.inf, -1.0
    while lag < halves.shape[1] - 2 and even + odd > 0.0:
        least = min(least, even + odd)
        time += 2.0 * least
        even = 1.0 - (within - _autocovariance(halves, lag)) / whole
        odd = 1.0 - (within - _autocovariance(halves, lag + 1)) / whole
        lag += 2
    time += even if even > 0.0 or even + odd >= 0.0 else 0.0
    return halves.size / max(time, 1.0 / math.log10(halves.size))


@inline
def _key(value: np.float32, place: int) -> np.uint64:
    bits = np.float32(value).view(np.int32)
    return np.uint64(np.uint32(bits) ^ (np.uint32(bits >> 31) | _SIGN)) << _HALF | np.uint64(place)


@inline
def _value(key: np.uint64) -> float:
    bits = np.int32(key >> _HALF)
    return np.float64(np.int32(bits ^ (~(bits >> 31) | -(2**31))).view(np.float32))


@inline
def _digit(key: np.uint64, position: int) -> np.uint64:
    return key >> np.uint64(32 + _DIGIT_BITS * position) & _DIGIT


@step
def _scatter(source: Keys, position: int, counts: Counts, out: Keys) -> None:
    start = np.uint32(0)
    for digit in range(len(counts)):
        counts[digit], start = start, start + counts[digit]
    for index in range(len(source)):
        digit_value = _digit(source[index], position)
        out[counts[digit_value]] = source[index]
        counts[digit_value] += 1


@step
def _sort_draws(values: Singles, counts: Counts, spare: Keys, keys: Keys) -> None:
    """Fill `keys`, by a radix sort. NumPy's sort takes several times as long on some processors."""
    for position in range(len(counts)):
        for digit in range(counts.shape[1]):
            counts[position, digit] = 0
    for place in range(len(values)):
        spare[place] = _key(values[place], place)
    for place in range(len(values)):
        for position in range(COUNTS_SHAPE[0]):
            counts[position, _digit(spare[place], position)] += 1
    for position in range(len(counts)):
        _scatter(keys if position % 2 else spare, position, counts[position], spare if position % 2 else keys)


@step
def _quantile(keys: Keys, level: float) -> float:
    position = level * (len(keys) - 1)
    below = min(int(position), len(keys) - 2)
    lower = _value(keys[below])
    return lower + (position - below) * (_value(keys[below + 1]) - lower)


@lru_cache(maxsize=4)
def _normal_scores(size: int) -> Singles:
    """Blom's score of each whole and half rank."""
    levels = (np.arange(size) / 2 + 0.625) / (size + 0.25)
    lower = np.array(list(map(NormalDist().inv_cdf, levels.tolist())), np.float32)
    return np.concatenate([lower, -lower[-2::-1]])


@step
def _rank_normalise(keys: Keys, scores: Singles, spare: Keys, out: Singles) -> None:
    """Replace each draw by the normal score of its rank. Tied draws share their mean rank."""
    first, previous = np.uint64(0), keys[0] >> _HALF
    for index in range(len(keys)):
        first = max(first, np.uint64(index) * np.uint64(keys[index] >> _HALF != previous))
        spare[index], previous = first, keys[index] >> _HALF
    rank = np.uint64(len(keys))
    last = rank - _ONE
    for _ in range(len(keys)):
        rank -= _ONE
        last -= (last - rank) * np.uint64(spare[rank] != first)
        first = spare[rank]
        out[np.uint32(keys[rank])] = scores[first + last]


@step
def _fold(keys: Keys, median: float, folded: Keys) -> None:
    """Sort by distance from the median, by merging the two sides from their far ends. Overwrites `keys`."""
    for index in range(len(keys)):
        keys[index] = _key(np.float32(abs(_value(keys[index]) - median)), int(np.uint32(keys[index])))
    low, high, rank = np.uint64(0), np.uint64(len(keys) - 1), np.uint64(len(keys))
    for _ in range(len(keys)):
        rank -= _ONE
        folded[rank], takes_low = max(keys[low], keys[high]), np.uint64(keys[low] > keys[high])
        low, high = low + takes_low, high - _ONE + takes_low


class Summary(NamedTuple):
    """Arrays over series."""

    mean: Floats
    sd: Floats
    prob_positive: Floats
    ess_bulk: Floats
    ess_tail: Floats
    rhat: Floats
    quantiles: Floats  # series, level

    @property
    def converged(self) -> NDArray[np.bool_]:
        return (self.rhat < MAX_RHAT) & (self.ess_bulk > MIN_ESS) & (self.ess_tail > MIN_ESS)

    def take(self, series: slice | NDArray[np.int64]) -> "Summary":
        return Summary(*(values[series] for values in self))


@reduction
def _moments(values: Singles, around: float) -> tuple[float, float, float]:
    first = second = positive = 0.0
    for index in range(len(values)):
        first += values[index] - around
        second += (values[index] - around) ** 2
        positive += 1.0 if values[index] > 0.0 else 0.0
    size = len(values)
    return around + first / size, math.sqrt((second - first**2 / size) / (size - 1)), positive / size


@step
def _tail_size(values: Singles, cut: float, halves: Singles) -> float:
    indicator = flat(halves)
    for index in range(len(values)):
        indicator[index] = 1.0 if values[index] <= cut else 0.0
    within, whole = _centre(halves)
    return _effective_size(halves, within, whole)


@kernel
def _describe(
    draws: Singles,
    scores: Singles,
    levels: Floats,
    halves: Singles,
    work: Keys,
    counts: Counts,
    table: Floats,
) -> None:
    """Write each series' statistics to `table`, in the order of `Summary`."""
    keys, spare = work[0], work[1]
    for series in range(len(draws)):
        values, out = draws[series], table[series]
        _sort_draws(values, counts, spare, keys)
        for index in range(len(levels)):
            out[_N_STATISTICS + index] = _quantile(keys, levels[index])
        median = _quantile(keys, 0.5)
        out[0], out[1], out[2] = _moments(values, median)
        _rank_normalise(keys, scores, spare, flat(halves))
        within, whole = _centre(halves)
        out[3] = _effective_size(halves, within, whole)
        lower = _tail_size(values, _quantile(keys, 0.05), halves)
        upper = _tail_size(values, _quantile(keys, 0.95), halves)
        out[4] = lower if lower < upper or math.isnan(lower) else upper
        _fold(keys, median, spare)
        _rank_normalise(spare, scores, keys, flat(halves))
        folded_within, folded_whole = _centre(halves)
        out[5] = math.sqrt(max(whole / within, folded_whole / folded_within))


def _describe_block(draws: Singles, levels: Floats) -> Floats:
    n_series, n_chains, n_draws = draws.shape
    length = n_draws // 2
    if n_draws % 2:
        draws = np.delete(draws, length, axis=2)
    halves = np.empty((2 * n_chains, length), np.float32)
    table = np.empty((n_series, _N_STATISTICS + len(levels)))
    work, counts = np.empty((2, halves.size), np.uint64), np.empty(COUNTS_SHAPE, np.uint32)
    _describe(draws.reshape(n_series, -1), _normal_scores(halves.size), levels, halves, work, counts, table)
    return table


def summarise(draws: Singles, levels: Floats) -> Summary:
    """Summarise draws given as (series, chain, draw). Chains of odd length lose their middle draw."""
    size = max(1, _BLOCK_BYTES // draws[0].nbytes)
    blocks = [draws[first : first + size] for first in range(0, len(draws), size)]
    table = np.concatenate(in_threads(lambda block: _describe_block(block, levels), blocks))
    return Summary._make([*table[:, :_N_STATISTICS].T, table[:, _N_STATISTICS:]])
