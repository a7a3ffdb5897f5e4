"""What the calibrated test learns from simulated negative controls, as their counts grow.

Learning is too slow to repeat for every simulated study and look. So the controls grow up a ladder of sizes,
which all looks and pairs share. At each rung the sets of controls are sorted by a quick estimate of how
much bias they show, and cut into equal groups. The test learns from the middle set of each group.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from surveillance_platform.analysis.sequential.curves import GRID
from surveillance_platform.analysis.sequential.null_bias import MU_SD, TAU_SD, NullBias, learn_null
from surveillance_platform.inference.arrays import Floats, Integers
from surveillance_platform.inference.likelihood.terms import binomial_terms, count_terms, values_at
from surveillance_platform.planning.design import MOST_EXPECTED, SEED, STUDIES, Design

GROUPS = 20
_SETS = 2_000
_LOWEST, _RISE = 2.0**-10, 2.0**0.5  # a control's mean expected count at the first rung, and its growth
_ABOVE_ALPHA = 0.4  # a sequential boundary is about this much higher than the score of a single look
_TAUS = np.geomspace(0.005, 1.5, 16)


class Learned(NamedTuple):
    """The bias that the test learns in each group, and the group of each simulated study."""

    nulls: list[NullBias]
    groups: Integers


def count_curves(observed: Floats, base: Floats, ratio: float | None, origin: float = 0.0) -> Floats:
    """The curves of counts against `base`: their expected counts, or with a `ratio` their comparator's."""
    if ratio is None:
        terms = count_terms(observed, base)
    else:
        terms = binomial_terms(observed, observed + base, np.full(len(observed), -math.log(ratio)))
    return values_at(terms[..., None], GRID + origin)


def learned(design: Design, expected: float) -> Learned:
    """At a look where the pair expects so many. Between two rungs, a group's bias is a mixture of theirs."""
    if not len(sizes := np.multiply(design.controls, expected)):
        return _ladder((), 0.0, None, 0.0).at(0)
    rung, share = divmod(math.log(np.clip(sizes.mean(), _LOWEST, MOST_EXPECTED) / _LOWEST, _RISE), 1)
    shares = tuple(float(f"{each:.3g}") for each in np.sort(sizes / sizes.mean()))
    score = _ABOVE_ALPHA - ndtri(design.signal.alpha)
    ladder = _ladder(shares, design.bias_sd, design.comparator_ratio, score)
    low, high = ladder.at(int(rung)), ladder.at(int(rung) + 1)
    nulls = zip(low.nulls, high.nulls, strict=True)
    mixed = [NullBias((1 - share) * below.masses + share * above.masses) for below, above in nulls]
    return Learned(mixed, (high if share > 0.5 else low).groups)


class _Ladder:
    def __init__(self, shares: tuple[float, ...], bias_sd: float, ratio: float | None, score: float) -> None:
        self._ratio, self._climb = ratio, _rungs(np.array(shares), bias_sd, ratio, score)
        self._drawn: list[tuple[Floats, Floats, Integers]] = []
        self._learned: dict[int, Learned] = {}

    def at(self, rung: int) -> Learned:
        while len(self._drawn) <= rung:
            self._drawn.append(next(self._climb))
        if rung not in self._learned:
            observed, base, groups = self._drawn[rung]
            curves = (count_curves(x, y, self._ratio) for x, y in zip(observed, base, strict=True))
            self._learned[rung] = Learned([learn_null(each) for each in curves], np.resize(groups, STUDIES))
        return self._learned[rung]


_ladder = lru_cache(maxsize=8)(_Ladder)


def _rungs(
    shares: Floats, bias_sd: float, ratio: float | None, score: float
) -> Iterator[tuple[Floats, Floats, Integers]]:
    """At each rung: the counts of each group's middle set, as `count_curves` takes them, and all groups."""
    random = np.random.default_rng([SEED, 1])
    biases = np.exp(random.normal(0, bias_sd, (_SETS, len(shares))))
    observed, base, before = np.zeros(biases.shape), np.zeros(biases.shape), 0.0
    for size in (_LOWEST * _RISE**rung for rung in count()):
        added, before = (size - before) * shares, size
        observed += random.poisson(added * biases)
        base += added if ratio is None else random.poisson(added * ratio, biases.shape)
        order = np.argsort(_upper_bias(observed, base, ratio, score), kind="stable")
        middles = order[_SETS // GROUPS // 2 :: _SETS // GROUPS]
        yield observed[middles], base[middles], np.argsort(order) * GROUPS // _SETS


def _upper_bias(observed: Floats, base: Floats, ratio: float | None, score: float) -> Floats:
    """For each set, roughly the bias that is `score` SDs above its mean, with each curve taken as normal."""
    expected = base if ratio is None else (observed + base) / (1 + ratio)
    slopes, precisions = observed - expected, (observed + expected) / 2
    if ratio is not None:
        precisions *= (base + expected * ratio) / np.maximum(2 * (observed + base), 1)
    rows = []
    for tau in _TAUS:
        shrunk = 1 / (1 + precisions * tau**2)
        slope, precision = (slopes * shrunk).sum(axis=1), (precisions * shrunk).sum(axis=1) + MU_SD**-2
        fit = (np.log(shrunk) + shrunk * (slopes * tau) ** 2).sum(axis=1) + slope**2 / precision
        log_weight = (fit - np.log(precision) - (tau / TAU_SD) ** 2) / 2 + np.log(tau)
        rows.append((log_weight, slope / precision + score * np.sqrt(tau**2 + 1 / precision)))
    log_weights, centiles = np.array(rows).swapaxes(0, 1)
    return np.average(centiles, axis=0, weights=np.exp(log_weights - log_weights.max(axis=0)))
