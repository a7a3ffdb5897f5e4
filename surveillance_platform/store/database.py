"""The private database. It changes only in short transactions, under a file lock."""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import groupby
from typing import Any

import duckdb
import polars as pl
from filelock import FileLock

from surveillance_platform.store import schema
from surveillance_platform.store.audit_trail import audit_trail, published_trail, revision_of
from surveillance_platform.store.connection import (
    Connection,
    DamagedError,
    StorageError,
    check_path,
    connect,
    execute,
    insert,
    query_frame,
    read_every_block,
    select,
)
from surveillance_platform.store.copying import copy_snapshot
from surveillance_platform.store.entry import Catalog, Entry
from surveillance_platform.store.files import (
    FileInUseError,
    file_state,
    has_stamp,
    log_of,
    narrow_access,
    replacing,
    set_aside,
    stamp,
)
from surveillance_platform.store.placing import newest_snapshot, place_snapshot
from surveillance_platform.study import Study
from surveillance_platform.tables import TABLES, Table
from surveillance_platform.tables.fits import FITS

_ENTRIES = {"asset": pl.String, "period_id": pl.Int64, "fingerprints": pl.String}
_RELIST = """
    MERGE INTO meta.entries AS old USING listed AS new
    ON old.asset = new.asset AND old.period_id IS NOT DISTINCT FROM new.period_id
    WHEN MATCHED THEN UPDATE
    WHEN NOT MATCHED THEN INSERT
"""


class Warehouse:
    """A study's stored tables. From its first use until `close`, it holds a lock that keeps others out.

    It never replaces a snapshot whose audit trail it does not hold. If the snapshot is the newer of the two,
    as when a backup has been restored, the database starts again from it.
    """

    def __init__(self, study: Study) -> None:
        check_path(study.folder)
        self.study = study
        self.path = study.private / "warehouse.duckdb"
        self._opened = ExitStack()
        self._connection: Connection | None = None
        self._is_reconciled = False
        self._held_snapshot: list[int] | None = None  # the state of one whose audit trail is known to be held

    def close(self) -> None:
        """Let other processes in. The next call opens the database again."""
        connection, self._connection = self._connection, None
        with self._opened:
            if connection:
                connection.close()
                with suppress(OSError, StorageError):  # it is then read through when it is next opened
                    if not has_stamp(self.path, self.study.private):
                        stamp(self.path, "whole", self.study.private)

    def catalog(self) -> Catalog:
        """The fingerprints of everything stored."""
        with self._open() as connection:
            rows = connection.execute("SELECT asset, period_id, fingerprints FROM meta.entries").fetchall()
        return {(name, period): json.loads(fingerprints) for name, period, fingerprints in rows}

    def revision(self) -> str:
        """A token that changes with every write."""
        with self._open() as connection:
            return revision_of(connection)

    def read(
        self, tables: Iterable[Table], period: int | None = None, without: Collection[str] = ()
    ) -> dict[str, pl.DataFrame]:
        """Each table's rows by its name, for one period or for all. `without` nulls columns of lists."""
        with self._open() as connection:
            return {table.name: select(connection, table, period, without) for table in tables}

    def query(self, sql: str, parameters: Sequence[Any] = (), **frames: pl.DataFrame) -> pl.DataFrame:
        """The result of a query, which may also read `frames` by their names."""
        with self._open() as connection:
            return query_frame(connection, sql, parameters, **frames)

    def write(self, entries: Iterable[Entry]) -> Catalog:
        """Replace the rows of every entry, or of none. It is quickest if a table's entries come together."""
        with self._transaction() as connection:
            fits, written = [], Catalog()
            for _, group in groupby(entries, lambda entry: entry.table.name):
                _replace_rows(connection, own := list(group))
                written |= {(entry.table.name, entry.period): entry.fingerprints for entry in own}
                fits += [fit for entry in own for fit in entry.fits]
                del own
            listed = [(*key, json.dumps(fingerprints)) for key, fingerprints in written.items()]
            execute(connection, _RELIST, listed=pl.DataFrame(listed, _ENTRIES, orient="row"))
            if fits:
                [(last,)] = connection.execute("SELECT coalesce(max(fit_id), 0) FROM fits").fetchall()
                rows = pl.DataFrame(fits, infer_schema_length=None).sort("computed_at", maintain_order=True)
                times = pl.col("computed_at").str.to_datetime(time_unit="us")
                insert(
                    connection,
                    FITS,
                    FITS.conform(rows.with_row_index("fit_id", last + 1).with_columns(times)),
                )
        return written

    def withdraw(self, periods: Collection[int]) -> None:
        """Delete these periods from every partitioned table."""
        with self._transaction() as connection:
            for name in ["meta.entries", *(name for name, table in TABLES.items() if table.partitioned)]:
                connection.execute(f"DELETE FROM {name} WHERE period_id IN ?", [list(periods)])

    def invalidate(self, periods: Collection[int], tables: Iterable[Table]) -> None:
        """Mark these periods, and these tables, as stale. Their rows stay until they are replaced."""
        with self._transaction() as connection:
            connection.execute(
                "UPDATE meta.entries SET fingerprints = '{}' WHERE period_id IN ? OR asset IN ?",
                [list(periods), [table.name for table in tables]],
            )

    def is_published(self) -> bool:
        """Whether the newest snapshot is an untouched copy of the database as it now is."""
        snapshot = newest_snapshot(self.study.folder)
        return has_stamp(snapshot, self.study.private, self.revision()) and not log_of(snapshot).exists()

    def publish(self) -> str | None:
        """Replace `results.duckdb` in one step. A client that has it open keeps reading the old one.

        Where such a client blocks that step, the new snapshot waits for `settle_snapshot`. Returns a warning
        if the old one was damaged.
        """
        warning = None
        with self._open() as connection:
            revision, snapshot = revision_of(connection), newest_snapshot(self.study.folder)
            is_known = file_state(snapshot) in (None, self._held_snapshot)
            if not is_known and not has_stamp(snapshot, self.study.private):
                try:
                    if audit_trail(connection).lacks(published_trail(self.study.folder)):
                        raise StorageError(f"{snapshot} was replaced during the run, and is kept; run again")
                except DamagedError:
                    warning = (
                        f"{snapshot} was damaged, and is now {set_aside(snapshot).name}. The new one has the "
                        "history that .surveil/ holds, which a later backup may have more of."
                    )
            connection.execute("CHECKPOINT")
            connection.close()  # Windows copies no file that DuckDB has open. The lock is still held.
            place_snapshot(self.study, self.path, revision)
        self.close()
        return warning

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        with self._open() as connection:
            connection.begin()
            yield connection
            connection.execute("UPDATE meta.warehouse SET revision = uuid()")
            connection.commit()

    @contextmanager
    def _open(self) -> Iterator[Connection]:
        try:
            try:
                yield self._connection or self._connect()
            except BaseException:
                self.close()  # which rolls back any transaction
                raise
        except duckdb.Error as error:
            raise StorageError(
                f"{self.path} cannot be used: {error}\nIf the disk has room and no other program has "
                "that file open, delete it: the next run restores it from results.duckdb."
            ) from None

    def _connect(self) -> Connection:
        self.study.private.mkdir(exist_ok=True)
        self._opened.enter_context(FileLock(self.study.private / "warehouse.lock"))
        if not self.path.exists():
            self._create()
        elif not has_stamp(self.path, self.study.private):  # it was copied here, or its last user was killed
            with connect(self.path) as connection:
                schema.check_format(connection, self.path)
                read_every_block(connection)
        connection = self._upgraded()
        if not self._is_reconciled and self._is_behind_snapshot(connection):
            connection.close()
            self._create()
            connection = self._upgraded()
        self._connection, self._is_reconciled = connection, True
        return connection

    def _upgraded(self) -> Connection:
        connection = self._opened.enter_context(connect(self.path))
        schema.upgrade(connection, self.path)
        return connection

    def _is_behind_snapshot(self, connection: Connection) -> bool:
        snapshot, private = newest_snapshot(self.study.folder), self.study.private
        if not snapshot.is_file() or has_stamp(snapshot, private, revision_of(connection)):
            return False
        try:
            state, published = file_state(snapshot), published_trail(self.study.folder)
        except DamagedError:
            return False  # `publish` sets it aside
        except FileInUseError:
            if has_stamp(snapshot, private):
                return False
            raise
        own = audit_trail(connection)
        if (absent := own.lacks(published)) and (unpublished := published.lacks(own)):
            raise StorageError(
                f"{snapshot} and {self.path} are from two copies of the study that have gone separate ways. "
                f"Only the first has some rows of {', '.join(absent)}, and only the second some of "
                f"{', '.join(unpublished)}. Neither was changed. Move one of them out of the study and keep "
                "it; the next run carries on from the other."
            )
        self._held_snapshot = state
        return bool(absent)

    def _create(self) -> None:
        """Start from the snapshot if there is one, which must be whole, so that its audit trail lives on."""
        with replacing(self.path) as partial:
            if (snapshot := newest_snapshot(self.study.folder)).is_file():
                published_trail(self.study.folder, reads_all=True)
                partial.touch()
                narrow_access(partial, like=snapshot)
                copy_snapshot(self.study.folder, partial)
            else:
                log_of(partial).unlink(missing_ok=True)
                with connect(partial) as connection:
                    schema.create(connection)
                    connection.execute("CHECKPOINT")
            log_of(self.path).unlink(missing_ok=True)


def _replace_rows(connection: Connection, entries: list[Entry]) -> None:
    """Of one table."""
    table, tail = entries[0].table, entries[0].tail
    periods = ", ".join(f"{entry.period:d}" for entry in entries if entry.period is not None)
    where = f"WHERE period_id IN ({periods})" if periods else ""
    if tail and tail.since is not None:
        where = f"WHERE period_id >= {tail.since:d}"
    connection.execute(f'DELETE FROM "{table.name}" {where}')
    latest = {entry.period: entry.rows for entry in entries}
    for rows in map(table.conform, tail.pieces) if tail else [pl.concat(latest.values(), how="diagonal")]:
        insert(connection, table, rows)
