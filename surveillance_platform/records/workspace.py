"""The in-memory DuckDB database that runs the files in `sql`, and its tables of totals as arrays."""

from collections import ChainMap
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import date
from functools import cache
from importlib.resources import files
from itertools import count
from typing import Any

import duckdb
import numpy as np
import polars as pl

from surveillance_platform.duck import SAFE_SESSION, ArrowStream
from surveillance_platform.errors import SurveillanceError

EPOCH = date(1970, 1, 1)
_NUMBERS = count()


class Workspace:
    """A schema, whose SQL also sees the tables and `parameters` of the workspaces that it lies `within`.

    `parameters` holds the value of each `$name` in the SQL. Each workspace may be used by its own thread.
    """

    def __init__(self, connection: duckdb.DuckDBPyConnection, outer: "Workspace | None" = None) -> None:
        self._connection, self._schema = connection, f"scope_{next(_NUMBERS)}"
        self._path: list[str] = [f"{self._schema}_batch", self._schema, *(outer._path if outer else ())]
        self.parameters: ChainMap[str, Any] = outer.parameters.new_child() if outer else ChainMap()
        connection.execute(
            f"{SAFE_SESSION}; CREATE SCHEMA {self._schema}; CREATE SCHEMA {self._schema}_batch"
        )
        self._search(is_in_batch=False)

    def within(self) -> "Workspace":
        return Workspace(self._connection.cursor(), self)

    def name_of(self, table: str, is_in_batch: bool = False) -> str:
        """The name by which an inner workspace can reach a table that one of its own hides."""
        return f"{self._path[0 if is_in_batch else 1]}.{table}"

    def run(self, name: str, **parameters: Any) -> pl.DataFrame:
        """Run a file of `sql`. If it ends with a query, give its rows."""
        return self.sql(_text(name), **parameters)

    def sql(self, text: str, **parameters: Any) -> pl.DataFrame:
        known, rows = self.parameters.new_child(parameters), pl.DataFrame()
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
        self._search(is_in_batch=True)
        yield
        self._search(is_in_batch=False)
        self.sql(f"DROP SCHEMA {self._schema}_batch CASCADE; CREATE SCHEMA {self._schema}_batch")

    def _search(self, is_in_batch: bool) -> None:
        self._connection.execute(f"SET search_path = '{','.join(self._path[0 if is_in_batch else 1 :])}'")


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


def day_number(day: date) -> int:
    return (day - EPOCH).days


@dataclass(frozen=True)
class Sums:
    """A table of totals as integer arrays. `n` is each row's count, and days are numbered from `EPOCH`."""

    columns: dict[str, np.ndarray]

    @classmethod
    def of(cls, workspace: Workspace, query: str) -> "Sums":
        """The query's rows, once those that differ only in `n` are added up."""
        rows = workspace.sql(
            f"SELECT * EXCLUDE n, sum(n)::BIGINT AS n FROM ({query}) GROUP BY ALL ORDER BY ALL"
        )
        return cls({column.name: column.cast(int).to_numpy() for column in rows})

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def where(self, is_kept: np.ndarray) -> "Sums":
        return Sums({name: column[is_kept] for name, column in self.columns.items()})

    def known_at(self, look: int) -> "Sums":
        until = self.columns.get("until", look + 1)
        return self.where((self["since"] <= look) & (look < until))

    def tally(
        self, shape: tuple[int, ...], *places: np.ndarray, each: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """The sum of `n` times `each`, at each place of an array of this shape."""
        flat = np.bincount(np.ravel_multi_index(places, shape), self["n"] * each, int(np.prod(shape)))
        return flat.astype(float).reshape(shape)
