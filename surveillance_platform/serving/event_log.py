"""Keeping a command's connections to the event log of a study's own instance.

Dagster's SQLite storage builds an engine, connects and compiles its SQL anew for each query, which costs a
small study more than its fits. It has no setting for that, so the three methods by which an SQL storage
reaches its database are replaced. Should Dagster stop calling them, only the speed is lost.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy

BUSY_SECONDS = 30


@contextmanager
def pooled(storage: Any) -> Iterator[None]:
    """Any storage but that of a single SQLite file is left as it is."""
    if type(storage).__name__ != "ConsolidatedSqliteEventLogStorage":
        yield
        return
    url = sqlalchemy.make_url(f"sqlite:///{Path(storage.get_db_path()).as_posix()}")  # as Dagster spells it
    engine = sqlalchemy.create_engine(url, connect_args={"timeout": BUSY_SECONDS}, max_overflow=-1)
    sqlalchemy.event.listen(engine, "connect", _sync_at_checkpoints)
    try:
        tables, has_table = sqlalchemy.inspect(engine).get_table_names(), storage.has_table
        storage.index_connection = engine.begin
        storage.run_connection = lambda run_id: engine.begin()
        storage.has_table = lambda table_name: table_name in tables or has_table(table_name)
        yield
    finally:
        engine.dispose()


def _sync_at_checkpoints(connection: Any, record: Any) -> None:
    """A power cut can then lose the last events, which the sensor sets right, but cannot damage the file."""
    connection.execute("PRAGMA synchronous = NORMAL")
