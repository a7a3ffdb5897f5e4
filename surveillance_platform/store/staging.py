"""Where a period's new tables wait until all of them are ready to enter the database together."""

import io
import json
import shutil
from pathlib import Path

import polars as pl

from surveillance_platform.store import schema
from surveillance_platform.store.entry import Entry, Fingerprints
from surveillance_platform.store.files import replacing
from surveillance_platform.tables import Table


class Staging:
    """A Parquet file for each table and period. It outlives a killed run, so the next one resumes."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def put(self, entry: Entry) -> None:
        path = self._path(entry.table, entry.period)
        path.parent.mkdir(parents=True, exist_ok=True)
        about = {"fingerprints": json.dumps(entry.fingerprints), "fits": json.dumps(entry.fits)}
        about["format"] = str(schema.FORMAT_VERSION)
        content = io.BytesIO()  # written by Python, so that a full disk is an ordinary OSError
        entry.rows.write_parquet(content, compression="lz4", statistics=False, metadata=about)
        with replacing(path) as partial:
            partial.write_bytes(content.getbuffer())

    def fingerprints(self, table: Table, period: int) -> Fingerprints | None:
        """None if nothing readable is staged, in this release's format."""
        try:
            about = self._about(table, period)
        except (FileNotFoundError, pl.exceptions.PolarsError):
            return None
        is_usable = about.get("format") == str(schema.FORMAT_VERSION)
        return json.loads(about["fingerprints"]) if is_usable else None

    def get(self, table: Table, period: int) -> Entry:
        about = self._about(table, period)
        with self._path(table, period).open("rb") as file:
            rows = pl.read_parquet(file)
        return Entry(table, period, rows, json.loads(about["fingerprints"]), json.loads(about["fits"]))

    def periods(self) -> list[int]:
        return [int(path.name.removeprefix("period_")) for path in self.folder.glob("period_*")]

    def clear(self, period: int) -> None:
        if period in self.periods():
            shutil.rmtree(self.folder / f"period_{period}")

    def _about(self, table: Table, period: int) -> dict[str, str]:
        with self._path(table, period).open("rb") as file:
            return pl.read_parquet_metadata(file)

    def _path(self, table: Table, period: int | None) -> Path:
        return self.folder / f"period_{period}" / f"{table.name}.parquet"
