"""The chance that a growing count reaches a boundary at some look, by recursion over its distribution.

The last count is sufficient for the rate ratio r. So one recursion, at r, also serves a lower r * exp(-d):
a path that ends at n has its chance multiplied by exp(-d * n) / E[exp(-d * count)].
"""

import math

import numpy as np
from numba import njit

from surveillance_platform.inference.arrays import Floats, Integers
from surveillance_platform.inference.jit.kernels import cached

# A count is followed this many SDs each way, plus as many events, which leaves out under 1e-12 of it.
_REACH = 7.5
# The log of that factor is kept under the first, far from underflow; and d under their ratio.
_MOST_TILT, _SPARE_EVENTS = 500.0, 60.0
_step = njit(error_model="numpy", fastmath={"contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _crossing_probabilities(
    steps: Floats, shares: Floats, boundaries: Integers, points: Floats, weights: Floats, enough: float
) -> Floats:
    """For each row, Pr(the cumulative count is at least its boundary at some look).

    At a rate ratio of 1, a look adds Poisson(`steps`) events if `shares` has no columns, and otherwise
    Binomial(`steps`, `shares`). The log rate ratio is one of the rising `points`, by their `weights`.
    Where a quick upper bound is under `enough`, that is given. NaN in a row gives NaN.
    """
    result = np.empty(len(steps))
    moments = np.empty((points.shape[1], steps.shape[1], 2))
    for row in range(len(result)):
        most = 0.0
        for point in range(len(moments)):
            if weights[row, point] != 0:
                _fill_moments(moments[point], steps[row], shares[row], math.exp(points[row, point]))
                most += weights[row, point] * _upper_bound(moments[point], boundaries[row])
        result[row] = most
        if most >= enough:
            result[row] = _average(
                steps[row], shares[row], boundaries[row], points[row], weights[row], moments
            )
    return result


crossing_probabilities = cached(_crossing_probabilities, nogil=True, no_cfunc_wrapper=True)


@_step
def _average(
    steps: Floats, shares: Floats, boundary: Integers, points: Floats, weights: Floats, moments: Floats
) -> float:
    total, high = 0.0, len(points) - 1
    while high >= 0:
        low, looks = high, _open_looks(moments[high], boundary) if weights[high] > 0 else 0
        if looks < 0:
            total += weights[high]
        elif looks > 0:
            for point in range(high - 1, -1, -1):
                if weights[point] > 0:
                    floor = _span(moments[point, looks - 1, 0], moments[point, looks - 1, 1])[0]
                    tilt = (points[high] - points[point]) * (
                        moments[high, looks - 1, 0] - floor + _SPARE_EVENTS
                    )
                    if tilt > _MOST_TILT or _open_looks(moments[point], boundary) <= 0:
                        break
                    low = point
            ratio, least = math.exp(points[high]), math.exp(points[low])
            start, alive = _survivors(
                steps[:looks], shares, boundary, least, ratio, moments[low], moments[high]
            )
            for point in range(low, high + 1):
                drop = points[high] - points[point]
                if weights[point] > 0:
                    total += weights[point] * _crossed(start, alive, steps[:looks], shares, ratio, drop)
        high = low - 1
    return total


@_step
def _survivors(
    steps: Floats, shares: Floats, boundary: Integers, least: float, ratio: float, low: Floats, high: Floats
) -> tuple[int, Floats]:
    """At `ratio`, Pr(count = start + i, and no crossing), for counts that are plausible down to `least`."""
    start, alive = 0, np.empty(1)
    alive[0] = 1.0
    for look in range(len(steps)):
        fewest, added = _increment(steps, shares, look, least, ratio)
        floor, ceiling = _span(low[look, 0], low[look, 1])[0], _span(high[look, 0], high[look, 1])[1]
        following = np.empty(max(0, min(ceiling + 1, boundary[look]) - floor))
        for i in range(len(following)):
            following[i] = 0.0
        for i in range(len(added)):
            offset = start + fewest + i - floor
            first, end = max(0, -offset), min(len(alive), len(following) - offset)
            if first < end:
                _add_scaled(following[offset + first : offset + end], alive[first:end], added[i])
        start, alive = floor, following
    return start, alive


@_step
def _crossed(start: int, alive: Floats, steps: Floats, shares: Floats, ratio: float, drop: float) -> float:
    """From the `_survivors` at `ratio`: the chance of a crossing when its log is lower by `drop`."""
    factor, change = math.exp(-drop), math.expm1(-drop)
    log_scale, total = -drop * start, 0.0
    for look in range(len(steps)):
        rate = _rate(shares, look, ratio)[0]
        log_scale -= steps[look] * (math.log1p(rate * change) if len(shares) else rate * change)
    for i in range(len(alive) - 1, -1, -1):
        total = total * factor + alive[i]
    crossed = 1 - total * math.exp(log_scale)
    return 0.0 if crossed < 0 else crossed


@_step
def _fill_moments(moments: Floats, steps: Floats, shares: Floats, ratio: float) -> None:
    """The cumulative count's mean and variance at each look."""
    mean, variance = 0.0, 0.0
    for look in range(len(steps)):
        rate, spread = _rate(shares, look, ratio)
        mean, variance = mean + steps[look] * rate, variance + steps[look] * spread
        moments[look, 0], moments[look, 1] = mean, variance


@_step
def _upper_bound(moments: Floats, boundary: Integers) -> float:
    """An upper bound on the chance of a crossing: Bernstein's inequality, summed over the looks."""
    total = 0.0
    for look in range(len(boundary)):
        gap = boundary[look] - moments[look, 0]
        if gap <= 0 or total >= 1:
            return 1.0
        exponent = gap * gap / (2 * (moments[look, 1] + gap / 3))
        total += 1e-20 if exponent > 46 else math.exp(-exponent)
    return total


@_step
def _open_looks(moments: Floats, boundary: Integers) -> int:
    """The number of looks up to the last at which the count may cross, or -1 if it is sure to cross."""
    looks = 0
    for look in range(len(boundary)):
        floor, ceiling = _span(moments[look, 0], moments[look, 1])
        if floor >= boundary[look]:
            return -1
        if ceiling >= boundary[look]:
            looks = look + 1
    return looks


@_step
def _increment(steps: Floats, shares: Floats, look: int, least: float, ratio: float) -> tuple[int, Floats]:
    """The fewest events that a look can plausibly add at `least`, and the chances from there at `ratio`."""
    size, is_binomial = steps[look], len(shares) > 0
    (low, low_spread), (rate, spread) = _rate(shares, look, least), _rate(shares, look, ratio)
    fewest, most = _span(size * low, size * low_spread)[0], _span(size * rate, size * spread)[1]
    if is_binomial:
        most = min(most, int(size))
    mode = int(size * rate)
    if size * spread == 0:
        fewest = most = mode
    # Pr(count + 1) / Pr(count) is (top - slope * count) / (count + 1).
    slope = rate * rate / spread if is_binomial else 0.0
    top = size * (slope if is_binomial else rate)
    chances = np.empty(most - fewest + 1)
    chances[mode - fewest] = total = 1.0
    for count in range(mode, most):
        chances[count + 1 - fewest] = chances[count - fewest] * ((top - slope * count) / (count + 1))
        total += chances[count + 1 - fewest]
    for count in range(mode - 1, fewest - 1, -1):
        chances[count - fewest] = chances[count + 1 - fewest] * ((count + 1) / (top - slope * count))
        total += chances[count - fewest]
    for i in range(len(chances)):
        chances[i] /= total
    return fewest, chances


@_step
def _rate(shares: Floats, look: int, ratio: float) -> tuple[float, float]:
    """The mean and variance of the count that one unit of a look's step adds."""
    if not len(shares):
        return ratio, ratio
    exposed, other = shares[look] * ratio, 1 - shares[look]
    chance = exposed / (exposed + other)
    return chance, chance * other / (exposed + other)


@_step
def _span(mean: float, variance: float) -> tuple[int, int]:
    reach = _REACH * (math.sqrt(variance) + 1)
    return int(max(0.0, min(mean - reach, 9e18))), int(min(mean + reach, 9e18)) + 1


@_step
def _add_scaled(total: Floats, terms: Floats, scale: float) -> None:
    for i in range(len(total)):
        total[i] += scale * terms[i]
