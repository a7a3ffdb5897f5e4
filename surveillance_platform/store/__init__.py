"""A study's stored results: the private DuckDB warehouse, what is stale in it, and the published snapshot."""

from surveillance_platform.store.connection import StorageError, query_frame
from surveillance_platform.store.placement import settle_snapshot
from surveillance_platform.store.snapshot import open_results, published_settings, read_table
from surveillance_platform.store.warehouse import Warehouse

__all__ = [
    "StorageError",
    "Warehouse",
    "open_results",
    "published_settings",
    "query_frame",
    "read_table",
    "settle_snapshot",
]
