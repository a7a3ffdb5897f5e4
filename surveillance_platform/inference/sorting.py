"""Sorting draws, and what follows from their order: quantiles and normal scores.

A draw is sorted as a key: its high half orders as the draw does, and its low half is the draw's place.
Indices are unsigned, and ties are found by arithmetic, because a check or a mispredicted branch would cost
more than the rest of each loop.
"""

from functools import lru_cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from surveillance_platform.inference.compiled import Singles, inline, step

Keys = NDArray[np.uint64]
Counts = NDArray[np.uint32]
_HALF, _SIGN, _ONE = np.uint64(32), np.uint32(2**31), np.uint64(1)
_DIGIT_BITS = 11
_DIGIT = np.uint64(2**_DIGIT_BITS - 1)
COUNTS_SHAPE = 3, 2**_DIGIT_BITS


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
def sort_draws(values: Singles, counts: Counts, spare: Keys, keys: Keys) -> None:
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
def quantile(keys: Keys, level: float) -> float:
    position = level * (len(keys) - 1)
    below = min(int(position), len(keys) - 2)
    lower = _value(keys[below])
    return lower + (position - below) * (_value(keys[below + 1]) - lower)


@lru_cache(maxsize=4)
def normal_scores(size: int) -> Singles:
    """Blom's score of each whole and half rank."""
    levels = (np.arange(size) / 2 + 0.625) / (size + 0.25)
    lower = np.array(list(map(NormalDist().inv_cdf, levels.tolist())), np.float32)
    return np.concatenate([lower, -lower[-2::-1]])


@step
def rank_normalise(keys: Keys, scores: Singles, spare: Keys, out: Singles) -> None:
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
def fold(keys: Keys, median: float, folded: Keys) -> None:
    """Sort by distance from the median, by merging the two sides from their far ends. Spoils `keys`."""
    for index in range(len(keys)):
        keys[index] = _key(np.float32(abs(_value(keys[index]) - median)), int(np.uint32(keys[index])))
    low, high, rank = np.uint64(0), np.uint64(len(keys) - 1), np.uint64(len(keys))
    for _ in range(len(keys)):
        rank -= _ONE
        folded[rank], takes_low = max(keys[low], keys[high]), np.uint64(keys[low] > keys[high])
        low, high = low + takes_low, high - _ONE + takes_low
