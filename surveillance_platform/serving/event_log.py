"""The event log of a study's own instance, as commands open it.

Dagster's SQLite storage builds an engine, connects and compiles its SQL anew for each query, which costs a
small study more than its fits. Only the methods that its SQL storages leave to subclasses are replaced here,
and `dagster.yaml` names the stock class, so the history never depends on this one.
"""

from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import sqlalchemy
from dagster._core.storage.event_log import ConsolidatedSqliteEventLogStorage

BUSY_SECONDS = 30


class PooledEventLog(ConsolidatedSqliteEventLogStorage):
    def index_connection(self) -> AbstractContextManager[sqlalchemy.Connection]:
        return self._pool.begin()

    def run_connection(self, run_id: str | None) -> AbstractContextManager[sqlalchemy.Connection]:
        return self._pool.begin()

    def has_table(self, table_name: str) -> bool:
        return table_name in self._table_names or super().has_table(table_name)

    def dispose(self) -> None:
        super().dispose()
        self._pool.dispose()

    @cached_property
    def _table_names(self) -> list[str]:
        return sqlalchemy.inspect(self._pool).get_table_names()

    @cached_property
    def _pool(self) -> sqlalchemy.Engine:
        url = sqlalchemy.URL.create("sqlite", database=self.get_db_path())
        engine = sqlalchemy.create_engine(url, connect_args={"timeout": BUSY_SECONDS}, max_overflow=-1)
        sqlalchemy.event.listen(engine, "connect", _sync_at_checkpoints)
        return engine


def _sync_at_checkpoints(connection: Any, record: Any) -> None:
    """A power cut can then lose the last events, which the sensor sets right, but cannot damage the file."""
    connection.execute("PRAGMA synchronous = NORMAL")
