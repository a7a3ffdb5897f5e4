"""What a task over all periods may read. It takes only the rows that it needs, so its memory stays flat."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from surveillance_platform.inputs.frame_zip import load_frames, save_frames
from surveillance_platform.refresh.steps import Frames, digest
from surveillance_platform.store import Catalog, Warehouse
from surveillance_platform.tables import Table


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
        self,
        name: str,
        periods: Collection[int] | None = None,
        columns: Sequence[str] | None = None,
        among: pl.DataFrame | None = None,
    ) -> pl.DataFrame:
        """In the order of the table's key. With `among`, only those that match one of its rows."""
        table = self._tables[name]
        if periods is None and columns is None and among is None:
            return self._warehouse.read([table])[name]
        chosen = ", ".join(f'"{column}"' for column in columns or table.schema)
        join, frames = "", {}
        if among is not None:
            join, frames = f"SEMI JOIN among USING ({', '.join(among.columns)})", {"among": among}
        where = "" if periods is None else f"WHERE period_id IN ({', '.join(map(str, periods)) or 'NULL'})"
        key = ", ".join(f'"{column.name}" NULLS FIRST' for column in table.key)
        return self.query(f'SELECT {chosen} FROM "{name}" {join} {where} ORDER BY {key}', (), **frames)

    def query(self, sql: str, parameters: Sequence[Any] = (), **frames: pl.DataFrame) -> pl.DataFrame:
        """The query may also read `frames`, by their names."""
        return self._warehouse.query(sql, parameters, **frames)

    def versions(self, *names: str) -> dict[int, str]:
        """For each period, in order: a hash that changes whenever its rows in these tables are written.

        It covers their record in `fits`, since a forced fit keeps its fingerprint but may differ.
        """
        periods = sorted({period for name, period in self._catalog if name in names and period is not None})
        assets = ", ".join(f"'{name}'" for name in names)
        times = f"SELECT period_id, sum(epoch_us(computed_at))::VARCHAR FROM fits WHERE asset IN ({assets})"
        written = dict(self.query(f"{times} GROUP BY ALL").rows())
        return {
            period: digest(written.get(period), *(self._catalog.get((name, period)) for name in names))
            for period in periods
        }

    def own_version(self, name: str) -> str | None:
        """The fingerprint with which a table over all periods was committed, unless it was invalidated."""
        return next(iter(self._catalog.get((name, None), {}).values()), None)

    def carry(self, name: str, key: str, frames: Frames) -> None:
        """Keep these in a private cache, if the disk allows it."""
        save_frames(self._cache(name) / key, {}, frames)

    def carried(self, name: str, key: str) -> dict[str, pl.DataFrame] | None:
        """What `carry` kept, if it is still there and whole. It may be from work that was never committed."""
        found = load_frames(self._cache(name) / key)
        return found[1] if found else None

    def carried_keys(self, name: str) -> set[str]:
        try:
            return {path.name for path in self._cache(name).iterdir()}
        except OSError:
            return set()

    def drop_carried(self, name: str, but: Collection[str | None]) -> None:
        for key in self.carried_keys(name).difference(but):
            with suppress(OSError):
                (self._cache(name) / key).unlink()

    def _cache(self, name: str) -> Path:
        return self._warehouse.study.private / "carried" / name
