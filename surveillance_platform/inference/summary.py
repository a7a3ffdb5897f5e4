"""Each series' moments, quantiles and diagnostics, from one sort of its draws."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from surveillance_platform.inference.compiled import Floats, Singles, kernel, reduction, step
from surveillance_platform.inference.diagnostics import MAX_RHAT, MIN_ESS, centre, effective_size
from surveillance_platform.inference.sorting import (
    COUNTS_SHAPE,
    Counts,
    Keys,
    fold,
    normal_scores,
    quantile,
    rank_normalise,
    sort_draws,
)
from surveillance_platform.inference.threads import in_threads
from surveillance_platform.inference.vector_math import flat

_N_STATISTICS = 6
_BLOCK_BYTES = 2**22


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
    within, whole = centre(halves)
    return effective_size(halves, within, whole)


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
        sort_draws(values, counts, spare, keys)
        for index in range(len(levels)):
            out[_N_STATISTICS + index] = quantile(keys, levels[index])
        median = quantile(keys, 0.5)
        out[0], out[1], out[2] = _moments(values, median)
        rank_normalise(keys, scores, spare, flat(halves))
        within, whole = centre(halves)
        out[3] = effective_size(halves, within, whole)
        lower = _tail_size(values, quantile(keys, 0.05), halves)
        upper = _tail_size(values, quantile(keys, 0.95), halves)
        out[4] = lower if lower < upper or math.isnan(lower) else upper
        fold(keys, median, spare)
        rank_normalise(spare, scores, keys, flat(halves))
        folded_within, folded_whole = centre(halves)
        out[5] = math.sqrt(max(whole / within, folded_whole / folded_within))


def _describe_block(draws: Singles, levels: Floats) -> Floats:
    n_series, n_chains, n_draws = draws.shape
    length = n_draws // 2
    if n_draws % 2:
        draws = np.delete(draws, length, axis=2)
    halves, table = (
        np.empty((2 * n_chains, length), np.float32),
        np.empty((n_series, _N_STATISTICS + len(levels))),
    )
    work, counts = np.empty((2, halves.size), np.uint64), np.empty(COUNTS_SHAPE, np.uint32)
    _describe(draws.reshape(n_series, -1), normal_scores(halves.size), levels, halves, work, counts, table)
    return table


def summarise(draws: Singles, levels: Floats) -> Summary:
    """Of (series, chain, draw), a block of series at a time. Chains of odd length lose their middle draw."""
    size = max(1, _BLOCK_BYTES // draws[0].nbytes)
    blocks = [draws[first : first + size] for first in range(0, len(draws), size)]
    table = np.concatenate(in_threads(lambda block: _describe_block(block, levels), blocks))
    return Summary._make([*table[:, :_N_STATISTICS].T, table[:, _N_STATISTICS:]])
