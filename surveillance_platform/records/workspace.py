"""The DuckDB database, in memory, that runs the files in `sql` while records are read."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache
from importlib.resources import files
from typing import Any

import duckdb
import polars as pl

from surveillance_platform.duck import SAFE_SESSION, ArrowStream
from surveillance_platform.errors import SurveillanceError


class Workspace:
    """`parameters` holds the value of each `$name` in the SQL."""

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self._connection = connection
        self.parameters: dict[str, Any] = {}

    def run(self, name: str, **parameters: Any) -> pl.DataFrame:
        """Run a file of `sql`. If it ends with a query, give its rows."""
        return self.sql(_text(name), **parameters)

    def sql(self, text: str, **parameters: Any) -> pl.DataFrame:
        known, rows = self.parameters | parameters, pl.DataFrame()
        for statement in self._connection.extract_statements(text):
            values = {name: known[name] for name in statement.named_parameters}
            if statement.type == duckdb.StatementType.SELECT:
                rows = pl.DataFrame(self._connection.sql(statement.query, params=values or None))
            else:
                self._connection.execute(statement.query, values or None)
        return rows

    def create(self, table: str, rows: pl.DataFrame) -> None:
        self._connection.from_arrow(ArrowStream(rows)).query(
            "incoming", f"CREATE OR REPLACE TABLE {table} AS FROM incoming"
        )

    @contextmanager
    def batch(self) -> Iterator[None]:
        """A scope for one batch. Tables and views that are created within it are dropped at its end."""
        self.sql("CREATE SCHEMA batch; SET search_path = 'batch,main'")
        yield
        self.sql("SET search_path = 'main'; DROP SCHEMA batch CASCADE")


@cache
def _text(name: str) -> str:
    return (files(__package__) / "sql" / f"{name}.sql").read_text(encoding="utf-8")


@contextmanager
def open_workspace() -> Iterator[Workspace]:
    """An in-memory DuckDB database that cannot spill, so that no patient's row reaches the disk."""
    config: dict[str, Any] = {
        "threads": pl.thread_pool_size(),
        "temp_directory": "",
        "preserve_insertion_order": False,
        "autoinstall_known_extensions": False,
    }
    try:
        with closing(duckdb.connect(config=config)) as connection:
            connection.execute(SAFE_SESSION)
            yield Workspace(connection)
    except duckdb.InterruptException:
        raise KeyboardInterrupt from None
    except duckdb.OutOfMemoryException:
        raise SurveillanceError(
            "the records need more memory than there is; use fewer strata, exposures or outcomes"
        ) from None
    except duckdb.Error as error:  # DuckDB's own message may quote the values that it met
        raise SurveillanceError(
            f"the records could not be read: DuckDB raised {type(error).__name__}"
        ) from None
