"""Random numbers, made many at a time.

NumPy's generators give compiled code one number per call, which would take most of a sweep. SplitMix64
(Steele, Lea and Flood, 2014) is a function of a counter, so a loop over it vectorises.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from surveillance_platform.inference.arrays import Arena, Floats, Integers
from surveillance_platform.inference.jit.intrinsics import part
from surveillance_platform.inference.jit.kernels import inline, step
from surveillance_platform.inference.vector_math import exp, log, log_ratio, unit_circle

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ONE_BITS = np.float64(1.0).view(np.uint64)
_BATCH = 1024


class Stream(NamedTuple):
    """A chain's random number generator, with buffers of variates that are not yet used."""

    counter: NDArray[np.uint64]
    normals: Floats
    exponentials: Floats
    logistics: Floats
    used: Integers  # of each of those three


def new_stream(seed: np.random.SeedSequence, most_at_once: int, arena: Arena | None = None) -> Stream:
    full = (arena or Arena()).full
    size = 2 * (most_at_once // 2) + _BATCH
    counter, used = full(1).view(np.uint64), full(3).view(np.int64)
    counter[:], used[:] = seed.generate_state(1, np.uint64), (size, size, _BATCH)
    return Stream(counter, full(size), full(size), full(_BATCH), used)


@inline
def uniform_at(counter: np.uint64, offset: int) -> float:
    """The number in the open interval (0, 1) that comes `offset` places after this value of the counter."""
    bits = counter + np.uint64(offset + 1) * _INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return np.uint64((bits >> np.uint64(12)) | _ONE_BITS).view(np.float64) - (1.0 - 2.0**-53)


@inline
def reserve(stream: Stream, count: int) -> np.uint64:
    """Advance the counter by `count`, and return its old value for `uniform_at`."""
    counter: np.uint64 = stream.counter[0]
    stream.counter[0] += np.uint64(count) * _INCREMENT
    return counter


@step
def _restock_normals(stream: Stream) -> None:
    """Replace the used normals, by the Box-Muller transform."""
    half = (stream.used[0] + 1) // 2
    counter = reserve(stream, 2 * half)
    first, second = stream.normals[:half], stream.normals[half:]
    for index in range(half):
        first[index] = math.sqrt(-2.0 * log(uniform_at(counter, index)))
    for index in range(half):
        cosine, sine = unit_circle(uniform_at(counter, half + index) - 0.5)
        second[index] = first[index] * sine
        first[index] *= cosine
    stream.used[0] = 0


@step
def _restock_exponentials(stream: Stream) -> None:
    counter, count = reserve(stream, stream.used[1]), stream.used[1]
    for index in range(count):
        stream.exponentials[index] = -log(uniform_at(counter, index))
    stream.used[1] = 0


@step
def _restock_logistics(stream: Stream) -> None:
    counter, count = reserve(stream, stream.used[2]), stream.used[2]
    for index in range(count):
        uniform = uniform_at(counter, index)
        stream.logistics[index] = log_ratio(uniform, 1.0 - uniform)
    stream.used[2] = 0


@inline
def _take_logistics(stream: Stream, count: int) -> int:
    if stream.used[2] + count > len(stream.logistics):
        _restock_logistics(stream)
    stream.used[2] += count
    return stream.used[2] - count


@inline
def _take_normals(stream: Stream, count: int) -> int:
    if stream.used[0] + count > len(stream.normals):
        _restock_normals(stream)
    stream.used[0] += count
    return stream.used[0] - count


@inline
def _take_exponentials(stream: Stream, count: int) -> int:
    if stream.used[1] + count > len(stream.exponentials):
        _restock_exponentials(stream)
    stream.used[1] += count
    return stream.used[1] - count


@numba.njit(inline="always")
def normals(stream: Stream, count: int) -> Floats:
    """The next standard normals. The view lasts only until more normals are taken."""
    return part(stream.normals, _take_normals(stream, count), count)


@numba.njit(inline="always")
def exponentials(stream: Stream, count: int) -> Floats:
    """The next standard exponentials. The view lasts only until more exponentials are taken."""
    return part(stream.exponentials, _take_exponentials(stream, count), count)


@inline
def normal(stream: Stream) -> float:
    return stream.normals[_take_normals(stream, 1)]


@inline
def exponential(stream: Stream) -> float:
    return stream.exponentials[_take_exponentials(stream, 1)]


@inline
def accepts(stream: Stream, log_acceptance: float) -> bool:
    """True with probability min(1, exp(log_acceptance)); False for NaN."""
    return log_acceptance + exponential(stream) > 0.0


@inline
def logistic(stream: Stream) -> float:
    """A standard logistic variate: nearly normal, with the heavier tails that a proposal needs."""
    return stream.logistics[_take_logistics(stream, 1)]


@inline
def logistic_log_ratio(score: float, other: float) -> float:
    """The standard logistic log density at `score`, less that at `other`."""
    return abs(other) - abs(score) + 2.0 * log_ratio(1.0 + exp(-abs(other)), 1.0 + exp(-abs(score)))


@step
def fill_chi_squared(stream: Stream, df: int, out: Floats) -> None:
    """Each -2 log(uniform) has two degrees of freedom, and a squared normal variate has one."""
    for index in range(len(out)):
        out[index] = 1.0
    for _ in range(df // 2):
        counter = reserve(stream, len(out))
        for index in range(len(out)):
            out[index] *= uniform_at(counter, index)
    for index in range(len(out)):
        out[index] = -2.0 * log(out[index])
    noise = normals(stream, len(out) * (df % 2))
    for index in range(len(noise)):
        out[index] += noise[index] * noise[index]


@step
def gamma(stream: Stream, shape: float) -> float:
    """A gamma variate of scale 1, by the method of Marsaglia and Tsang (2000)."""
    boost = math.exp(-exponential(stream) / shape) if shape < 1.0 else 1.0
    offset = shape + 2 / 3 if shape < 1.0 else shape - 1 / 3
    while True:
        noise = normal(stream)
        cube = (1.0 + noise / math.sqrt(9.0 * offset)) ** 3
        if cube > 0.0 and accepts(stream, 0.5 * noise**2 + offset * (1.0 - cube + math.log(cube))):
            return boost * offset * cube
