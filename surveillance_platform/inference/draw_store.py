"""Where a run's draws are kept: in memory, or for a large run in a scratch file that has no name."""

import tempfile
import threading
import weakref

import numpy as np

from surveillance_platform.inference.compiled import Singles, kernel

MEMORY_BYTES = 2**28  # a larger run goes to the scratch file
_CHUNK_BYTES = 2**24
_TILE = 16


@kernel
def _transpose(source: Singles, out: Singles, start: int) -> None:
    """out[:, start:start + len(source)] = source.T, a cache line's width at a time."""
    n_draws, n_series = source.shape
    for first in range(0, n_series, _TILE):
        for draw in range(n_draws):
            values = source[draw, first : first + _TILE]
            for offset in range(len(values)):
                out[first + offset, start + draw] = values[offset]


class DrawStore:
    """Written a chunk of one chain's draws at a time, and read a block of series at a time."""

    def __init__(self, n_series: int, n_chains: int, n_draws: int) -> None:
        self.n_series, self.n_chains, self.n_draws = n_series, n_chains, n_draws
        length = max(32, _CHUNK_BYTES // (4 * n_series))
        self.chunks = [range(start, min(start + length, n_draws)) for start in range(0, n_draws, length)]
        self._in_memory = 4 * n_series * n_chains * n_draws <= MEMORY_BYTES
        if self._in_memory:
            self._values = np.empty((n_series, n_chains * n_draws), np.float32)
        else:
            self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
            weakref.finalize(self, self._file.close)

    def write(self, chain: int, chunk: range, draws: Singles) -> None:
        """Keep one of `chunks`, given as (draw, series)."""
        if self._in_memory:
            _transpose(draws, self._values, chain * self.n_draws + chunk.start)
            return
        by_series = np.empty(draws.shape[::-1], np.float32)
        _transpose(draws, by_series, 0)
        with self._lock:
            self._file.seek(self._offset(chain, chunk, 0))
            self._file.write(by_series.data)

    def read(self, series: slice) -> Singles:
        """These series, as (series, chain, draw). The result may be a view, so it must not be changed."""
        if self._in_memory:
            return self._values.reshape(-1, self.n_chains, self.n_draws)[series]
        first, last, _ = series.indices(self.n_series)
        out = np.empty((last - first, self.n_chains, self.n_draws), np.float32)
        for chain in range(self.n_chains):
            for chunk in self.chunks:
                with self._lock:
                    self._file.seek(self._offset(chain, chunk, first))
                    content = self._file.read(4 * len(out) * len(chunk))
                out[:, chain, chunk.start : chunk.stop] = np.frombuffer(content, np.float32).reshape(
                    -1, len(chunk)
                )
        return out

    def blocks(self, series: slice, most_bytes: int = 2**22) -> list[slice]:
        """These series, cut into blocks that are cheap to read and to hold."""
        size = max(1, most_bytes // (4 * self.n_chains * self.n_draws))
        return [
            slice(first, min(first + size, series.stop)) for first in range(series.start, series.stop, size)
        ]

    def _offset(self, chain: int, chunk: range, series: int) -> int:
        return 4 * ((chain * self.n_draws + chunk.start) * self.n_series + series * len(chunk))
