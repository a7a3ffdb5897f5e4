"""A design's power, and what follows from it: the rate ratio that it detects, and the size that it needs."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import polars as pl
from scipy import stats
from scipy.signal import convolve
from scipy.special import ndtri

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.planning.calibrated_rule import calibrated_rule
from surveillance_platform.planning.design import MOST_RATIO, SEED, STUDIES, Design, Rule
from surveillance_platform.planning.maxsprt_rule import maxsprt_rule

UNLIMITED = 2.0**20  # expected events, at which chance no longer matters
_FEWEST = 2.0**-12
_REACH = 8  # a count is followed this many SDs each way, plus as many events
_VOTERS = 201


def power_table(design: Design, rate_ratios: Sequence[float]) -> pl.DataFrame:
    """The rows that `plan` returns."""
    waiting = [None] * design.expected.count(0)
    looks = pl.DataFrame(
        [
            pl.Series("look", range(1, len(design.expected) + 1)),
            pl.Series("expected", design.expected, pl.Float64),
            pl.Series("events_needed", [*waiting, *_events_needed(design.begun)], pl.Int64),
            pl.Series("boundary", [*waiting, *_rule(design.begun).boundaries], pl.Float64),
        ]
    )
    chance = pl.col("power").diff().fill_null(pl.col("power"))
    means = {
        f"mean_{name}_at_signal": ((chance * pl.col(name)).cum_sum() / pl.col("power")).fill_nan(None)
        for name in ("look", "expected")
    }
    rows = pl.concat(
        looks.with_columns(rate_ratio=ratio, power=power_by_look(design, ratio)).with_columns(**means)
        for ratio in rate_ratios
    )
    first = ["look", "expected", "rate_ratio", "power"]
    return rows.select(*first, pl.exclude(first)).sort("rate_ratio", "look")


def power_by_look(design: Design, rate_ratio: float) -> Floats:
    """The chance of a signal by each look. It is exact where only the pair's own count is left to chance."""
    has_known_sizes = design.comparator_ratio is None or design.has_fixed_totals
    is_exact = design.signal.test == "maxsprt" and not design.bias_sd and has_known_sizes
    power = (_by_recursion if is_exact else _by_simulation)(
        design.begun, _rule(design.begun, rate_ratio), rate_ratio
    )
    return np.pad(power, (design.expected.count(0), 0))


def detectable_ratio(design: Design, power: float) -> float:
    """The least rate ratio that has this power by the last look, or infinity."""
    least = math.log(design.signal.min_rate_ratio)
    logs = least + np.concatenate([[0], np.geomspace(0.004, math.log(MOST_RATIO), 255)])
    return math.exp(_reaching(power, logs, lambda each: power_by_look(design, math.exp(each))[-1]))


def size_needed(design: Design, rate_ratio: float, power: float) -> float:
    """The last look's expected count that gives this power, if all counts grow in step; or infinity."""
    logs = np.arange(math.log2(_FEWEST), math.log2(UNLIMITED) + 0.1, 0.5)
    return 2 ** _reaching(power, logs, lambda each: power_by_look(design.of_size(2**each), rate_ratio)[-1])


def _reaching(power: float, places: Floats, power_at: Callable[[float], float]) -> float:
    """Where a rising power is reached: by bisection over `places`, and then between the two nearest."""
    power_at = lru_cache(power_at)
    above = bisect_left(places, power, key=power_at)
    if above in (0, len(places)):
        return math.inf if above else places[0]
    ends = places[above - 1 : above + 1]
    return float(np.interp(power, [power_at(each) for each in ends], ends))


def _rule(design: Design, rate_ratio: float = 1.0) -> Rule:
    if design.signal.test == "maxsprt":
        return maxsprt_rule(design)
    ratio = design.comparator_ratio
    growth = 1.0 if ratio is None else (rate_ratio + ratio) / (1 + ratio)
    return calibrated_rule(design, 1.5 ** round(math.log(growth, 1.5)))  # rounded, so that rules are reused


def _by_simulation(design: Design, rule: Rule, rate_ratio: float) -> Floats:
    random = np.random.default_rng([SEED, 2])
    scores = random.permutation(ndtri((np.arange(STUDIES) + 0.5) / STUDIES))
    ratios = rate_ratio * np.exp(design.bias_sd * scores)
    observed, others = np.zeros((2, STUDIES))
    has_signalled, power = np.zeros(STUDIES, bool), []
    for look, added in enumerate(np.diff(design.expected, prepend=0)):
        observed += random.poisson(added * ratios)
        others += random.poisson(added * (design.comparator_ratio or 0), STUDIES)
        has_signalled |= rule.signals(look, observed, others)
        power.append(has_signalled.mean())
    return np.array(power)


def _by_recursion(design: Design, rule: Rule, rate_ratio: float) -> Floats:
    """Follows the chance of each count, from `start` up, among the studies that have not signalled."""
    ratio, power = design.comparator_ratio, np.ones(len(design.expected))
    sizes = np.array(design.expected) if ratio is None else np.round(np.multiply(design.expected, 1 + ratio))
    rate = rate_ratio if ratio is None else rate_ratio / (rate_ratio + ratio)
    start, alive, crossed = 0, np.ones(1), 0.0
    for look, step in enumerate(np.diff(sizes, prepend=0)):
        reach = _REACH * (math.sqrt(step * rate) + 1)
        added = np.arange(max(0, int(step * rate - reach)), step * rate + reach)
        added = added if ratio is None else added[added <= step]
        chances = (
            stats.poisson.pmf(added, step * rate) if ratio is None else stats.binom.pmf(added, step, rate)
        )
        alive = convolve(alive, chances).clip(0)
        counts = start + added[0] + np.arange(len(alive))
        signals = rule.signals(look, counts, sizes[look] - counts)
        power[look] = crossed = min(crossed + alive[signals].sum(), 1.0)
        if not len(kept := np.flatnonzero(~signals & (alive > 1e-15))):
            break
        start, alive = counts[kept[0]], alive[kept[0] : kept[-1] + 1]
    return power.round(10)


def _events_needed(design: Design) -> list[int | None]:
    """At each look, the least count that signals in most studies, if the comparator has what it expects."""
    rule, ratio = _rule(design), design.comparator_ratio or 0

    def needed(look: int, expected: float) -> int | None:
        total = round(expected * (1 + ratio))

        def signals(count: int) -> bool:
            others = total - count if design.has_fixed_totals else round(expected * ratio)
            return rule.signals(look, np.full(_VOTERS, count), np.full(_VOTERS, others)).mean() > 0.5

        most = MOST_RATIO * (expected + 1) * design.signal.min_rate_ratio + design.signal.min_events
        counts = range(1 + (total if design.has_fixed_totals else int(most)))
        return least if (least := bisect_left(counts, True, key=signals)) in counts else None

    return [needed(look, expected) for look, expected in enumerate(design.expected)]
