"""Keeping some or all of a run's draws in memory, series by series."""

import numpy as np

from surveillance_platform.inference.compiled import Integers, Singles, kernel

_TILE = 16


@kernel
def _transpose(source: Singles, first_series: int, rows: Integers, out: Singles, start: int) -> None:
    """out[:, start:][:, :len(rows)] = source[rows, first_series:].T, a cache line's width at a time."""
    for first in range(0, len(out), _TILE):
        for index in range(len(rows)):
            values = source[rows[index], first_series + first :]
            for offset in range(min(_TILE, len(out) - first)):
                out[first + offset, start + index] = values[offset]


class DrawStore:
    """The draws of these series, at these rising `places` of each chain."""

    def __init__(self, series: slice, n_chains: int, places: Integers) -> None:
        self.series, self.places = series, places
        self.values = np.empty((series.stop - series.start, n_chains, len(places)), np.float32)

    def add(self, chunk: range, draws: Singles) -> None:
        """Take what is wanted from these draws, given as (chain, draw, series)."""
        first, last = self.places.searchsorted([chunk.start, chunk.stop])
        rows, out = self.places[first:last] - chunk.start, self.values
        out = out.reshape(len(out), len(draws) * len(self.places))
        for chain, source in enumerate(draws):
            _transpose(source, self.series.start, rows, out, chain * len(self.places) + first)

    def holds(self, series: slice) -> bool:
        return bool(self.series.start <= series.start and series.stop <= self.series.stop)

    def read(self, series: slice) -> Singles:
        """A view of these series, as (series, chain, draw)."""
        return self.values[series.start - self.series.start : series.stop - self.series.start]
