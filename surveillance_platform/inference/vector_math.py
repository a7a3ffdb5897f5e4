"""Elementary functions with no branches or library calls, so that loops over them vectorise."""

import math

import numpy as np

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.intrinsics import polynomial
from surveillance_platform.inference.jit.kernels import inline, reduction, step

_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

# Taylor coefficients, highest power first.
_EXP = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH = tuple(2 / power for power in range(19, 0, -2))
_SINE = tuple((-1) ** half / math.factorial(2 * half + 1) for half in range(8, -1, -1))
_COSINE = tuple((-1) ** half / math.factorial(2 * half) for half in range(8, -1, -1))


@inline
def exp(x: float) -> float:
    """exp(x) to about 1e-15, with x held to [-600, 600] so that a product with a count stays finite."""
    x = -600.0 if x < -600.0 else x
    x = 600.0 if x > 600.0 else x
    rounded = x * (1 / math.log(2)) + _ROUNDER
    power = rounded - _ROUNDER
    rest = x - power * _LOG2_HIGH - power * _LOG2_LOW
    two_to_power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return polynomial(_EXP, rest) * two_to_power


@inline
def log(x: float) -> float:
    """log(x) to about 1e-15, for positive, finite, normal x."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (power << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return np.int32(power) * math.log(2) + ratio * polynomial(_ATANH, ratio * ratio)


@inline
def log_ratio(top: float, bottom: float) -> float:
    """As `log` of top / bottom, with one division fewer."""
    bits = np.float64(top).view(np.int64)
    power = (bits - np.float64(bottom).view(np.int64) + 2**51) >> 52
    near = np.int64(bits - (power << 52)).view(np.float64)
    ratio = (near - bottom) / (near + bottom)
    return np.int32(power) * math.log(2) + ratio * polynomial(_ATANH, ratio * ratio)


@inline
def softplus(x: float) -> float:
    """log(1 + exp(x)), accurate relative to its size even where that is tiny."""
    small = exp(-abs(x))
    rounded = 1.0 + small
    return (x if x > 0.0 else 0.0) + log(rounded) + (small - (rounded - 1.0)) / rounded


@inline
def unit_circle(turn: float) -> tuple[float, float]:
    """The cosine and sine of `turn` full turns, for turn in [-1/2, 1/2]."""
    half_angle = math.pi * turn
    square = half_angle * half_angle
    cosine, sine = polynomial(_COSINE, square), half_angle * polynomial(_SINE, square)
    return cosine * cosine - sine * sine, 2.0 * sine * cosine


@inline
def copy(values: Floats, out: Floats) -> None:
    for index in range(len(values)):
        out[index] = values[index]


@step
def exponentiate(values: Floats, out: Floats) -> None:
    for index in range(len(values)):
        out[index] = exp(values[index])


@reduction
def total(values: Floats) -> float:
    result = 0.0
    for index in range(len(values)):
        result += values[index]
    return result


@reduction
def dot(first: Floats, second: Floats) -> float:
    result = 0.0
    for index in range(len(first)):
        result += first[index] * second[index]
    return result


@reduction
def weighted_dot(weights: Floats, first: Floats, second: Floats) -> float:
    result = 0.0
    for index in range(len(first)):
        result += weights[index] * first[index] * second[index]
    return result
