"""The chance that a growing count reaches a boundary at some look, by recursion over its distribution."""

import math

import numpy as np
from numba import njit

from surveillance_platform.inference.compiled import cached

# A count is followed this many SDs each way, plus as many events, which leaves out under 1e-12 of it.
_REACH = 7.5


@cached
def crossing_probabilities(
    steps: np.ndarray, shares: np.ndarray, boundary: np.ndarray, log_rate_ratios: np.ndarray
) -> np.ndarray:
    """For each log rate ratio, Pr(the cumulative count is at least `boundary` at some look).

    At a rate ratio of 1, a look adds Poisson(`steps`) events if `shares` is empty, and otherwise
    Binomial(`steps`, `shares`).
    """
    result = np.empty(len(log_rate_ratios))
    for index in range(len(result)):
        result[index] = _crossing_probability(steps, shares, boundary, math.exp(log_rate_ratios[index]))
    return result


@njit
def _crossing_probability(steps: np.ndarray, shares: np.ndarray, boundary: np.ndarray, ratio: float) -> float:
    looks = len(steps)
    chance = np.zeros(looks)  # of each binomial event; 0 for Poisson counts
    means = np.empty(looks)
    floors = np.empty(looks, np.int64)
    ceilings = np.empty(looks, np.int64)
    mean, variance, reachable = 0.0, 0.0, False
    for look in range(looks):
        if len(shares):
            chance[look] = shares[look] * ratio / (1 - shares[look] + shares[look] * ratio)
        means[look] = steps[look] * (chance[look] if len(shares) else ratio)
        mean += means[look]
        variance += means[look] * (1 - chance[look])
        floors[look], ceilings[look] = _span(mean, variance)
        if floors[look] >= boundary[look]:
            return 1.0
        reachable |= ceilings[look] >= boundary[look]
    if not reachable:
        return 0.0

    start, alive = 0, np.ones(1)  # Pr(count = start + i, and no crossing so far)
    for look in range(looks):
        least, added = _increment(means[look], chance[look], steps[look])
        floor = floors[look]
        following = np.zeros(min(ceilings[look] + 1, boundary[look]) - floor)
        for i in range(len(alive)):
            offset = start + i + least - floor
            first, end = max(0, -offset), min(len(added), len(following) - offset)
            if first < end:
                _add_scaled(following[offset + first : offset + end], added[first:end], alive[i])
        start, alive = floor, following
    return max(0.0, 1 - alive.sum())


@njit(fastmath=True)
def _add_scaled(total: np.ndarray, terms: np.ndarray, scale: float) -> None:
    for i in range(len(total)):
        total[i] += scale * terms[i]


@njit
def _span(mean: float, variance: float) -> tuple[int, int]:
    reach = _REACH * (math.sqrt(variance) + 1)
    return int(max(0.0, mean - reach)), int(mean + reach) + 1


@njit
def _increment(mean: float, chance: float, trials: float) -> tuple[int, np.ndarray]:
    """The least count that one look can plausibly add, and the probabilities from there upward."""
    if mean == 0 or chance >= 1:
        return int(mean + 0.5), np.ones(1)
    least, most = _span(mean, mean * (1 - chance))
    if chance > 0:
        most = min(most, int(trials))
    mode = int(mean)
    weights = np.ones(most - least + 1)
    for count in range(mode, most):
        weights[count + 1 - least] = weights[count - least] * _next_ratio(count, mean, chance, trials)
    for count in range(mode - 1, least - 1, -1):
        weights[count - least] = weights[count + 1 - least] / _next_ratio(count, mean, chance, trials)
    total = weights.sum()
    for i in range(len(weights)):
        weights[i] /= total
    return least, weights


@njit
def _next_ratio(count: int, mean: float, chance: float, trials: float) -> float:
    """Pr(count + 1) / Pr(count)."""
    return ((trials - count) * chance / (1 - chance) if chance > 0 else mean) / (count + 1)
