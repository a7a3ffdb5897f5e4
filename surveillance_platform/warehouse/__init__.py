"""DuckDB storage: a private working database, and the published snapshot."""

from surveillance_platform.warehouse.connection import StorageError, query_frame
from surveillance_platform.warehouse.database import Warehouse
from surveillance_platform.warehouse.entry import Catalog, Entry, Fingerprints, Tail
from surveillance_platform.warehouse.placing import settle_snapshot
from surveillance_platform.warehouse.snapshot import open_results, published_settings, read_table

__all__ = [
    "Catalog",
    "Entry",
    "Fingerprints",
    "StorageError",
    "Tail",
    "Warehouse",
    "open_results",
    "published_settings",
    "query_frame",
    "read_table",
    "settle_snapshot",
]
