"""The append-only tables, which cannot be computed again. No database replaces one with more of them."""

from pathlib import Path
from typing import NamedTuple

import duckdb

from surveillance_platform.store.connection import Connection, DamagedError, read_every_block
from surveillance_platform.store.placement import newest_snapshot
from surveillance_platform.store.snapshot import open_results
from surveillance_platform.tables.findings import SIGNAL_REVIEWS
from surveillance_platform.tables.fits import FITS, STUDY_CHANGES
from surveillance_platform.tables.signals import SIGNAL_HISTORY

APPEND_ONLY = (SIGNAL_HISTORY, SIGNAL_REVIEWS, STUDY_CHANGES, FITS)


class AuditTrail(NamedTuple):
    """A database's revision, and the table and hash of each of its append-only rows."""

    revision: str
    rows: frozenset[tuple[str, int]]

    def lacks(self, other: "AuditTrail") -> list[str]:
        """The tables in which the other has rows that this has not. An edit by a SQL client is no record."""
        absent = frozenset() if self.revision == other.revision else other.rows - self.rows
        return sorted({table for table, _ in absent})


def revision_of(connection: Connection) -> str:
    [(revision,)] = connection.execute("SELECT revision FROM meta.warehouse").fetchall()
    return revision


def audit_trail(connection: Connection) -> AuditTrail:
    rows: list[tuple[str, int]] = []
    for table in APPEND_ONLY:
        columns = ", ".join(f'"{name}"' for name in table.schema)
        rows += connection.execute(f"SELECT '{table.name}', hash({columns}) FROM {table.name}").fetchall()
    return AuditTrail(revision_of(connection), frozenset(rows))


def published_trail(folder: Path, reads_all: bool = False) -> AuditTrail:
    """With `reads_all`, a fault anywhere in the file is found."""
    with open_results(folder) as connection:
        try:
            if reads_all:
                read_every_block(connection)
            return audit_trail(connection)
        except duckdb.Error as error:
            raise DamagedError(newest_snapshot(folder), error) from None
