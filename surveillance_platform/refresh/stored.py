"""What a task over all periods may read. It takes only the rows that it needs, so its memory stays flat."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from surveillance_platform.inputs.frame_zip import load_frames, save_frames
from surveillance_platform.refresh.steps import digest
from surveillance_platform.tables import Table
from surveillance_platform.warehouse import Catalog, Warehouse


class Stored(Mapping[str, pl.DataFrame]):
    """These tables of the warehouse. `stored[name]` is the whole of one."""

    def __init__(self, warehouse: Warehouse, catalog: Catalog, tables: Iterable[Table]) -> None:
        self._warehouse, self._catalog = warehouse, catalog
        self._tables = {table.name: table for table in tables}

    def __getitem__(self, name: str) -> pl.DataFrame:
        return self.rows(name)

    def __contains__(self, name: object) -> bool:
        return name in self._tables

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def rows(
        self, name: str, periods: Collection[int] | None = None, columns: Sequence[str] | None = None
    ) -> pl.DataFrame:
        """In the order of the table's key."""
        table = self._tables[name]
        if periods is None and columns is None:
            return self._warehouse.read([table])[name]
        chosen = ", ".join(f'"{column}"' for column in columns or table.schema)
        where = "" if periods is None else f"WHERE period_id IN ({', '.join(map(str, periods)) or 'NULL'})"
        key = ", ".join(f'"{column.name}" NULLS FIRST' for column in table.key)
        return self.query(f'SELECT {chosen} FROM "{name}" {where} ORDER BY {key}')

    def query(self, sql: str, parameters: Sequence[Any] = (), **frames: pl.DataFrame) -> pl.DataFrame:
        """The query may also read `frames`, by their names."""
        return self._warehouse.query(sql, parameters, **frames)

    def versions(self, *names: str) -> dict[int, str]:
        """For each period, in order: a hash of the fingerprints of its rows in these tables."""
        periods = sorted({period for name, period in self._catalog if name in names and period is not None})
        return {period: digest(*(self._catalog.get((name, period)) for name in names)) for period in periods}

    def own_version(self, name: str) -> str | None:
        """The fingerprint with which a table over all periods was committed, unless it was invalidated."""
        return next(iter(self._catalog.get((name, None), {}).values()), None)

    def carried(self, name: str) -> tuple[dict[str, Any], dict[str, pl.DataFrame]] | None:
        """What `carry` last kept, if it is still there. It may be from work that was never committed."""
        return load_frames(self._carrier(name))

    def carry(self, name: str, manifest: Mapping[str, Any], frames: Mapping[str, pl.DataFrame]) -> None:
        save_frames(self._carrier(name), manifest, frames)

    def _carrier(self, name: str) -> Path:
        return self._warehouse.study.private / "carried" / f"{name}.zip"
