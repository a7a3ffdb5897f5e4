"""Settings and a helper that every DuckDB connection needs."""

import polars as pl

# In DuckDB 2.0.1 this optimizer can give one arm of a UNION ALL the other's rows, with no error.
SAFE_SESSION = "SET enable_progress_bar = false; SET disabled_optimizers = 'common_subplan'"


class ArrowStream:
    """Exposes only a frame's Arrow stream. Given the frame itself, DuckDB would import PyArrow."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self._frame = frame

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._frame.__arrow_c_stream__(requested_schema)
