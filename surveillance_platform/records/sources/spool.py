"""A temporary store that groups patient rows into batches of whole people.

Every rule concerns one person at a time, so memory depends only on the size of a batch.
"""

import io
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from tempfile import SpooledTemporaryFile, gettempdir

import polars as pl

from surveillance_platform.errors import SurveillanceError

ROWS_IN_BATCH = 3_000_000
_BUCKETS = 64
_IN_MEMORY_BYTES = 2**28


class Spool:
    """Past `_IN_MEMORY_BYTES` the rows go to an unnamed file, which even a killed process cannot leave.

    A background thread compresses and decompresses them, one step ahead of or behind the caller.
    """

    def __init__(self, schemas: Mapping[str, Mapping[str, pl.DataType]]) -> None:
        self._schemas = schemas
        self._file = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._pieces: dict[tuple[str, int], list[tuple[int, int]]] = defaultdict(list)
        self._rows = 0
        self._worker = ThreadPoolExecutor(1)
        self._written: Future[None] = self._worker.submit(lambda: None)

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)
        self._file.close()

    def add(self, name: str, rows: pl.DataFrame, people: pl.Series) -> None:
        """Store rows.

        Those with the same value in `people` come back in one batch. Absent columns are null.
        """
        self._written.result()
        self._written = self._worker.submit(self._write, name, rows, people)

    @property
    def n_batches(self) -> int:
        return len(range(0, _BUCKETS, self._width))

    @property
    def _width(self) -> int:
        return max(1, min(_BUCKETS, _BUCKETS * ROWS_IN_BATCH // max(self._rows, 1)))

    def batches(self, anonymous: Collection[str] = ()) -> Iterator[dict[str, pl.DataFrame]]:
        """Yield each batch's tables, with a column `bucket` that rises from batch to batch.

        In the `anonymous` tables, `person_id` and `place` are null, which saves most of the decompression.
        """
        self._written.result()
        width = self._width

        def batch(first: int) -> dict[str, pl.DataFrame]:
            buckets = range(first, first + width)
            return {name: self._read(name, buckets, name in anonymous) for name in self._schemas}

        ready = self._worker.submit(batch, 0)
        for following in range(width, _BUCKETS, width):
            tables, ready = ready.result(), self._worker.submit(batch, following)
            yield tables
        yield ready.result()

    def _write(self, name: str, rows: pl.DataFrame, people: pl.Series) -> None:
        rows = pl.concat([pl.DataFrame(schema=self._schemas[name]), rows], how="diagonal")
        rows = rows.with_columns(bucket=(people.hash() % _BUCKETS).cast(pl.UInt8))
        self._rows += rows.height
        for (bucket,), own in rows.partition_by("bucket", as_dict=True).items():
            piece = own.write_ipc_stream(
                None, compression="lz4", compat_level=pl.CompatLevel.oldest()
            ).getbuffer()
            with _storing():
                self._pieces[name, bucket].append((self._file.seek(0, io.SEEK_END), self._file.write(piece)))

    def _read(self, name: str, buckets: range, is_anonymous: bool) -> pl.DataFrame:
        columns = (
            [each for each in self._schemas[name] if each not in ("person_id", "place")]
            if is_anonymous
            else None
        )
        frames = [pl.DataFrame(schema={**self._schemas[name], "bucket": pl.UInt8()})]
        for start, size in (piece for bucket in buckets for piece in self._pieces.get((name, bucket), ())):
            with _storing():
                self._file.seek(start)
                content = self._file.read(size)
            frames.append(pl.read_ipc_stream(content, columns=columns))
        return pl.concat(frames, how="diagonal", rechunk=True)


@contextmanager
def _storing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SurveillanceError(
            f"the records need room in {gettempdir()} ({error.strerror}); set TMPDIR to another folder"
        ) from None
