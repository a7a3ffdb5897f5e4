"""Summaries that are kept up as the chains run, for a run whose draws are too many to hold.

Each draw x gets the score u = 16 sign(d) L(1 + |d|), where d = (x - centre) / scale, and L is log2 made
linear between powers of two. A series' centre and scale come from its first chunk of draws. Like a rank, the
score is bounded and rises with x, so it stands in for the rank in the diagnostics.

    Moments     are those of the draws.
    Quantiles   are interpolated in a histogram of u with bins of width 1: a sixteenth of an SD at the centre.
    R-hat       is the greater of the split R-hats of u and of |u|.
    ESS         is N / T for u, and for being beyond the 5% and 95% quantiles as they are so far known. With B
                the variance of the means of batches of 16, and r their correlation at lag 1,
                T = 16 B / variance * (1 + r) / (1 - r).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from surveillance_platform.inference.arrays import Floats, Singles
from surveillance_platform.inference.jit.intrinsics import flat
from surveillance_platform.inference.jit.kernels import inline, kernel, step
from surveillance_platform.inference.jit.references import by_reference
from surveillance_platform.inference.summary import Summary
from surveillance_platform.inference.threads import in_threads

BATCH = 16
_OCTAVE, _SIDE = 16, 128  # bins: for each doubling of 1 + |d|, and on each side of the centre
_ONE_BITS, _BIN_BITS = np.float32(1.0).view(np.int32), 2**23 // _OCTAVE
_WIDTH = 496  # series that are tallied side by side
_TILES_TO_A_JOB = 16
_TAILS = np.array([0.05, 0.95])
_MOST_UNRESOLVED = 0.005  # of the draws, in the two open-ended bins

# What is summed. The first three are also summed by batch.
_SCORE, _BELOW, _ABOVE, _FOLDED, _SCORE_SQUARED, _FIRST, _SECOND, _POSITIVE = range(8)
_CENTRE, _PER_SCALE, _LOW_CUT, _HIGH_CUT, _LEAST, _MOST = range(6)


class _Sums(NamedTuple):
    """The first axis runs over tiles of series, and the last over the series of a tile."""

    marks: Singles  # `_CENTRE` to `_MOST`
    counts: NDArray[Any]  # tile, series, bin
    moments: Floats  # `_FIRST` to `_POSITIVE`, over every draw. The rest are over whole batches.
    totals: Singles  # `_SCORE` to `_SCORE_SQUARED`
    halves: Singles  # half chain, (u, |u|)
    latest: Singles  # chain, `_SCORE` to `_ABOVE`: the last batch's sum
    products: Singles  # (lag 0, lag 1), `_SCORE` to `_ABOVE`: of the batches' sums


@step
def _add_draw(values: Singles, marks: Singles, batch: Singles, bins: NDArray[np.uint8]) -> None:
    zero, one = np.float32(0.0), np.float32(1.0)
    for index in range(len(values)):
        gap = values[index] - marks[_CENTRE, index]
        bits = np.float32(one + abs(gap) * marks[_PER_SCALE, index]).view(np.int32)
        size = np.float32(np.uint32(bits - _ONE_BITS)) * np.float32(1 / _BIN_BITS)
        size = size if size < np.float32(_SIDE - 0.5) else np.float32(_SIDE - 0.5)
        score = size if gap > zero else -size
        bins[index] = np.int32(score + np.float32(_SIDE))
        batch[_SCORE, index] += score
        batch[_FOLDED, index] += size
        batch[_SCORE_SQUARED, index] += size * size
    for index in range(len(values)):
        gap = values[index] - marks[_CENTRE, index]
        batch[_FIRST, index] += gap
        batch[_SECOND, index] += gap * gap
        batch[_POSITIVE, index] += one if values[index] > zero else zero
    for index in range(len(values)):
        batch[_BELOW, index] += one if values[index] <= marks[_LOW_CUT, index] else zero
        batch[_ABOVE, index] += one if values[index] > marks[_HIGH_CUT, index] else zero
    for index in range(len(values)):
        value, least, most = values[index], marks[_LEAST, index], marks[_MOST, index]
        marks[_LEAST, index] = value if value < least else least
        marks[_MOST, index] = value if value > most else most


@step
def _accumulate(values: Singles, out: NDArray[Any]) -> None:
    for index in range(len(out)):
        out[index] += values[index]


@step
def _add_batch(sums: _Sums, tile: int, chain: int, half: int, batch: Singles) -> None:
    _accumulate(flat(batch), flat(sums.totals[tile]))
    _accumulate(batch[_SCORE], sums.halves[tile, 2 * chain + half, 0])
    _accumulate(batch[_FOLDED], sums.halves[tile, 2 * chain + half, 1])
    now, latest = flat(batch), flat(sums.latest[tile, chain])
    squares, lagged = flat(sums.products[tile, 0]), flat(sums.products[tile, 1])
    for index in range(len(latest)):
        squares[index] += now[index] * now[index]
        lagged[index] += now[index] * latest[index]
        latest[index] = now[index]


@kernel
def _add_chunk(
    sums: _Sums,
    first_tile: int,
    last_tile: int,
    n_series: int,
    draws: Singles,
    n_in_first_half: int,
    batch: Singles,
    bins: NDArray[np.uint8],
) -> None:
    n_chains, n_draws, _ = draws.shape
    cleared = flat(batch)
    for tile in range(first_tile, last_tile):
        first, last = tile * _WIDTH, min((tile + 1) * _WIDTH, n_series)
        counts = sums.counts[tile]
        for chain in range(n_chains):
            for start in range(0, n_draws, BATCH):
                length = min(BATCH, n_draws - start)
                for index in range(len(cleared)):
                    cleared[index] = 0.0
                for draw in range(length):
                    _add_draw(draws[chain, start + draw, first:last], sums.marks[tile], batch, bins)
                    for series in range(last - first):
                        counts[series, bins[series]] += 1
                _accumulate(cleared[_FIRST * _WIDTH :], flat(sums.moments[tile]))
                if length == BATCH:
                    _add_batch(sums, tile, chain, 0 if start < n_in_first_half else 1, batch)


@inline
def _edge(marks: Singles, series: int, edge: int) -> float:
    """The x at the lower edge of a bin, held within the draws' range."""
    steps = abs(edge - _SIDE)
    gap = (1 << steps // _OCTAVE) * (1.0 + steps % _OCTAVE / _OCTAVE) - 1.0 if steps < _SIDE else math.inf
    x = marks[_CENTRE, series] + (gap if edge > _SIDE else -gap) / marks[_PER_SCALE, series]
    return min(max(x, np.float64(marks[_LEAST, series])), np.float64(marks[_MOST, series]))


@kernel
def _find_quantiles(sums: _Sums, positions: Floats, order: NDArray[np.int64], out: Floats) -> None:
    """Write (series, position): where each histogram's running count reaches these. `order` sorts them."""
    for row in range(len(out)):
        tile, series = row // _WIDTH, row % _WIDTH
        marks, counts, edge, below = sums.marks[tile], sums.counts[tile, series], 0, 0.0
        for index in range(len(order)):
            position = positions[order[index]]
            while below + counts[edge] < position:
                edge, below = edge + 1, below + counts[edge]
            lower, upper = _edge(marks, series, edge), _edge(marks, series, edge + 1)
            out[row, order[index]] = lower + (position - below) / counts[edge] * (upper - lower)


class Tally:
    """Running summaries of the first `n_series` series.

    Chunks must come in order, and all but the last must hold whole batches.
    """

    def __init__(self, n_series: int, n_chains: int, n_draws: int) -> None:
        self._n_series, self._n_chains, self._n_draws = n_series, n_chains, n_draws
        self._n_tiles, self._n_batches, self._n_seen = math.ceil(n_series / _WIDTH), n_draws // BATCH, 0

        def zeros(*shape: int, dtype: type = np.float32) -> NDArray[Any]:
            return np.zeros((self._n_tiles, *shape, _WIDTH), dtype)

        counter = np.uint16 if n_chains * n_draws < 2**16 else np.uint32
        self._sums = _Sums(
            marks=zeros(6),
            counts=np.zeros((self._n_tiles, _WIDTH, 2 * _SIDE), counter),
            moments=zeros(3, dtype=np.float64),
            totals=zeros(5),
            halves=zeros(2 * n_chains, 2),
            latest=zeros(n_chains, 3),
            products=zeros(2, 3),
        )
        self._reference = by_reference(self._sums)

    def add(self, chunk: range, draws: Singles) -> None:
        """Tally these draws, given as (chain, draw, series)."""

        def add_tiles(first: int) -> None:
            last = min(first + _TILES_TO_A_JOB, self._n_tiles)
            for tile in range(first, last) if chunk.start == 0 else ():
                self._set_marks(tile, draws)
            work = np.empty((_POSITIVE + 1, _WIDTH), np.float32), np.empty(_WIDTH, np.uint8)
            n_in_first_half = self._n_batches // 2 * BATCH - chunk.start
            _add_chunk(self._reference, first, last, self._n_series, draws, n_in_first_half, *work)

        in_threads(add_tiles, range(0, self._n_tiles, _TILES_TO_A_JOB))
        has_doubled = chunk.stop.bit_length() > chunk.start.bit_length()
        self._n_seen = self._n_chains * chunk.stop
        if has_doubled:
            cuts = np.zeros((self._n_tiles * _WIDTH, 2))
            cuts[: self._n_series] = self._quantiles(_TAILS)
            self._sums.marks[:, _LOW_CUT : _HIGH_CUT + 1] = cuts.reshape(-1, _WIDTH, 2).transpose(0, 2, 1)

    @np.errstate(all="ignore")  # what is not finite, or never moves, shows in the summary
    def summary(self, levels: Floats) -> Summary:
        size, sums = self._n_chains * self._n_draws, self._sums
        first, second, positive = np.moveaxis(sums.moments, 1, 0) / size
        sd = np.sqrt(np.maximum(second - first**2, 0.0) * size / (size - 1))
        bulk, lower, upper = (self._effective_size(kind) for kind in (_SCORE, _BELOW, _ABOVE))
        is_resolved = sums.counts[:, :, 0] + sums.counts[:, :, -1] <= _MOST_UNRESOLVED * size
        tail = np.where(is_resolved, np.minimum(lower, upper), np.nan)
        columns = sums.marks[:, _CENTRE] + first, sd, positive, bulk, tail, self._rhat()
        return Summary._make([*(each.ravel()[: self._n_series] for each in columns), self._quantiles(levels)])

    @np.errstate(all="ignore")
    def _set_marks(self, tile: int, draws: Singles) -> None:
        values = draws[:, :, : self._n_series][:, :, tile * _WIDTH : (tile + 1) * _WIDTH]
        values = np.sort(values.reshape(-1, values.shape[2]).T, axis=1)
        places = (np.array([0.05, 0.25, 0.5, 0.75, 0.95]) * values.shape[1]).astype(np.int64)
        low, lower, centre, upper, high = values[:, places].T
        scale = np.maximum((upper - lower) / 1.35, (high - low) / 20 + 1e-7 * np.abs(centre) + 1e-20)
        self._sums.marks[tile, :, : len(values)] = centre, 1.0 / scale, low, high, centre, centre

    def _quantiles(self, levels: Floats) -> Floats:
        out = np.empty((self._n_series, len(levels)))
        _find_quantiles(self._reference, levels * (self._n_seen - 1) + 0.5, np.argsort(levels), out)
        return out

    def _effective_size(self, kind: int) -> Floats:
        sums, n_batches = self._sums, self._n_chains * self._n_batches
        size = n_batches * BATCH
        mean = sums.totals[:, kind].astype(np.float64) / size
        variance = (sums.totals[:, _SCORE_SQUARED] / size if kind == _SCORE else mean) - mean**2
        between = sums.products[:, 0, kind] / n_batches - (BATCH * mean) ** 2
        lagged = sums.products[:, 1, kind] / (n_batches - self._n_chains) - (BATCH * mean) ** 2
        correlation = np.clip(lagged / between, 0.0, 1.0)
        time = between / (BATCH * variance) * (1.0 + correlation) / (1.0 - correlation)
        return np.asarray(np.where(variance > 0.0, size / np.maximum(time, 1.0 / np.log10(size)), np.nan))

    def _rhat(self) -> Floats:
        sums, worst = self._sums, np.zeros((self._n_tiles, _WIDTH))
        in_first = self._n_batches // 2
        lengths = BATCH * np.array([in_first, self._n_batches - in_first] * self._n_chains)[:, None]
        for kind in range(2):
            means = sums.halves[:, :, kind] / lengths
            spread = (sums.totals[:, _SCORE_SQUARED] - (lengths * means**2).sum(axis=1)) / lengths.sum()
            within = spread * lengths.mean() / (lengths.mean() - 1)
            worst = np.maximum(worst, np.sqrt((spread + means.var(axis=1, ddof=1)) / within))
        return worst
