"""DuckDB storage: a private working database, and the published snapshot."""

from surveillance_platform.store.connection import StorageError, query_frame
from surveillance_platform.store.database import Warehouse
from surveillance_platform.store.entry import Catalog, Entry, Fingerprints, Tail
from surveillance_platform.store.placing import settle_snapshot
from surveillance_platform.store.snapshot import open_results, published_settings, read_table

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
