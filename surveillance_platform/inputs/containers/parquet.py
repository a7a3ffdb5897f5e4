"""Parquet, streamed. Polars unpacks a row group whole, so the size of each is first read from the footer."""

import io
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from uuid import uuid4

import polars as pl

from surveillance_platform.inputs import limits
from surveillance_platform.inputs.containers.days import NO_ZONE
from surveillance_platform.inputs.containers.frames import as_batch, check_text
from surveillance_platform.inputs.containers.raw import RawTable, unreadable_as

_BATCH_ROWS = 20_000
# A value takes 16 bytes however well it is packed, and one in a list takes more, as it becomes text.
_LARGEST_GROUP = """
    SELECT coalesce(max(size), 0) FROM (
        SELECT sum(greatest(
            total_uncompressed_size, num_values * if(num_values > row_group_num_rows, 24, 16)::HUGEINT
        )) AS size
        FROM parquet_metadata($file)
        WHERE len(list_filter($names, lambda name: starts_with(path_in_schema || ', ', name || ', '))) > 0
        GROUP BY row_group_id
    )
"""


def parquet_table(source: Path | bytes, label: str) -> RawTable:
    def opened() -> Path | io.BytesIO:
        return source if isinstance(source, Path) else io.BytesIO(source)

    with unreadable_as("Parquet", label):
        scan = pl.scan_parquet(opened(), glob=False, hive_partitioning=False)
        header = scan.collect_schema().names()
        # Parquet itself stores no time zone. Arrow's writers add it; DuckDB and Spark do not.
        if "ARROW:schema" not in pl.read_parquet_metadata(opened()):
            scan = scan.with_columns(pl.selectors.datetime(time_zone="*").dt.convert_time_zone(NO_ZONE))

    def batches(wanted: Mapping[int, str]) -> Iterator[pl.DataFrame]:
        chosen = scan.select(pl.nth(at).alias(name) for at, name in wanted.items())
        first = 1
        with unreadable_as("Parquet", label):
            size = _largest_group(source, [header[at] for at in wanted])
            limits.ROW_GROUP.check(size, label, "; write it with fewer rows in a group, and shorter lists")
            for rows in chosen.collect_batches(chunk_size=_BATCH_ROWS):
                for cells in rows.select(pl.selectors.list()):
                    lengths = cells.list.len().fill_null(0)
                    at = lengths.arg_max() or 0
                    limits.PROFILE_POINTS.check(
                        lengths[at] if rows.height else 0, f"{label}, row {first + at}"
                    )
                check_text(rows, label)
                yield as_batch(rows.get_columns(), first, label)
                first += rows.height

    return RawTable(label, header, batches)


def _largest_group(source: Path | bytes, names: Collection[str]) -> int:
    """The most bytes that these columns take in a row group. DuckDB reads that from the footer."""
    import duckdb
    from fsspec.implementations.memory import MemoryFileSystem

    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        file.seek(-8, io.SEEK_END)
        file.seek(-8 - int.from_bytes(file.read(4), "little"), io.SEEK_END)
        footer = b"PAR1" + file.read()
    memory, name = MemoryFileSystem(), f"memory://{uuid4()}"
    memory.pipe_file(name, footer)
    try:
        with duckdb.connect(config={"threads": "1"}) as connection:
            connection.register_filesystem(memory)
            [(size,)] = connection.execute(_LARGEST_GROUP, {"file": name, "names": list(names)}).fetchall()
    finally:
        memory.rm_file(name)
    return int(size)
