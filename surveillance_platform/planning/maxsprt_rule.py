"""MaxSPRT's boundaries, as a live study sets them: each look plans the rest at the pace so far."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from surveillance_platform.analysis.sequential.maxsprt import Looks, critical_values
from surveillance_platform.analysis.sequential.spending import stages
from surveillance_platform.inference.arrays import Floats
from surveillance_platform.planning.design import Design, Rule
from surveillance_platform.study.settings import SignalSettings

_MOST_SOLVED = 60  # past so many looks, each takes the critical value of the last look that was solved
# A critical value takes longer with more events, and barely changes. So it is solved for at most so many.
_MOST_EVENTS = 2_000
# Against a comparator it depends on the total of events so far, and is that of the nearest of these.
_TOTALS = np.union1d(np.arange(1, 50), np.geomspace(50, 300, 16).round())


@lru_cache(maxsize=64)
def maxsprt_rule(design: Design) -> Rule:
    expected, signal, ratio = np.array(design.expected), design.signal, design.comparator_ratio
    share = None if ratio is None else signal.min_rate_ratio / (signal.min_rate_ratio + ratio)
    sizes = expected * signal.min_rate_ratio if ratio is None else expected * (1 + ratio)
    is_random = ratio is not None and not design.has_fixed_totals
    if design.critical_value is not None:
        table = np.full((2, len(sizes), len(_TOTALS)), design.critical_value)
    else:
        table = _critical_values(
            tuple((sizes / sizes[-1]).tolist()), None if is_random else sizes[-1], share, signal
        )
    critical, thresholds = table

    def column(totals: Floats) -> NDArray[np.intp] | int:
        return np.searchsorted((_TOTALS[1:] + _TOTALS[:-1]) / 2, totals) if is_random else 0

    def signals(look: int, observed: Floats, others: Floats) -> NDArray[np.bool_]:
        totals = observed + others
        ratios = _looks(sizes[look] if share is None else totals, share).log_likelihood_ratio(observed)
        return (ratios >= thresholds[look, column(totals)]) & (observed >= signal.min_events)

    return Rule(signals, critical[np.arange(len(sizes)), column(sizes)])


def _looks(sizes: Floats, share: float | None) -> Looks:
    if share is None:
        return Looks(sizes)
    return Looks(sizes.round(), *np.full((2, *sizes.shape), share))


@lru_cache(maxsize=32)
def _critical_values(
    pace: tuple[float, ...], size: float | None, share: float | None, signal: SignalSettings
) -> Floats:
    """As (2, look, total): the critical value, and a threshold midway down to the next attainable ratio.

    Both give the same test on the looks that were solved for, and the threshold carries over to others.
    `pace` has each look's share of the last one's `size`. With no size, each look is solved for `_TOTALS`.
    """
    numbers = np.arange(1, len(pace) + 1)
    firsts, lasts, alpha_shares = stages(numbers, signal.looks)
    spaced = np.geomspace(1, len(pace), _MOST_SOLVED).round().astype(int)
    solved = numbers if len(pace) <= _MOST_SOLVED else np.union1d(spaced, firsts)
    found = []
    for look in solved:
        to_come = 1 + np.arange(1, lasts[look - 1] - look + 1) / look
        planned = np.concatenate([np.array(pace[firsts[look - 1] - 1 : look]) / pace[look - 1], to_come])
        totals = _TOTALS if size is None else np.array([size * pace[look - 1]])
        now, places = np.unique(np.minimum(totals, _MOST_EVENTS / planned[-1]), return_inverse=True)
        looks, alphas = _looks(now[:, None] * planned, share), signal.alpha * alpha_shares[look - 1]
        critical = critical_values(
            looks, np.full(len(now), alphas), np.zeros((len(now), 2)), signal.min_events
        )
        fewer = looks.boundary(np.minimum(critical, 1e6)[:, None]) - 1
        below = np.where(fewer >= signal.min_events, looks.log_likelihood_ratio(fewer), 0.0).max(axis=1)
        found.append((critical[places], (critical + below)[places] / 2))
    return np.array(found)[np.searchsorted(solved, numbers, side="right") - 1].swapaxes(0, 1)
