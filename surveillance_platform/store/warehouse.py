"""The private database. It changes only in short transactions, under a file lock, and computes nothing."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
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
from surveillance_platform.store.migrations import upgrade
from surveillance_platform.store.placement import copy_snapshot, newest_snapshot, place_snapshot
from surveillance_platform.store.steps import Catalog, Output, Step
from surveillance_platform.study import Study
from surveillance_platform.tables import TABLES, Table
from surveillance_platform.tables.fits import FITS

_CATALOG = {"period_id": pl.Int64, "step": pl.String, "fingerprint": pl.String}
_PARTITIONED = [table for table in TABLES.values() if table.partitioned]
_MOST_CACHED_BYTES = 2**27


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
        self._catalog: Catalog | None = None
        self._is_reconciled = False
        self._held_snapshot: list[int] | None = None  # the state of one whose audit trail is known to be held

    def close(self) -> None:
        """Let other processes in. The next call opens the database again."""
        connection, self._connection = self._connection, None
        self._catalog = None
        with self._opened:
            if connection:
                connection.close()
                with suppress(OSError, StorageError):  # it is then read through when it is next opened
                    if not has_stamp(self.path, self.study.private):
                        stamp(self.path, "whole", self.study.private)

    def limit_memory(self) -> None:
        """DuckDB caches every block that it reads or writes, so close the database if that has grown large.

        Its own `memory_limit` would also fail any one query that needs more.
        """
        with self.connection() as connection:
            [(cached,)] = connection.execute("SELECT sum(memory_usage_bytes) FROM duckdb_memory()").fetchall()
        if cached > _MOST_CACHED_BYTES:
            self.close()

    def catalog(self) -> Catalog:
        """The fingerprints of everything stored."""
        if self._catalog is None:
            catalog: Catalog = {}
            for period, step, fingerprint in self.query("FROM meta.steps").rows():
                catalog.setdefault(period, {})[step] = fingerprint
            self._catalog = catalog
        return self._catalog

    def revision(self) -> str:
        """A token that changes with every write."""
        with self.connection() as connection:
            return revision_of(connection)

    def read(self, table: Table, period: int | None = None) -> pl.DataFrame:
        """A table's rows, for one period or for all."""
        with self.connection() as connection:
            return select(connection, table, period)

    def query(self, sql: str, parameters: Sequence[Any] = (), **frames: pl.DataFrame) -> pl.DataFrame:
        """The result of a query, which may also read `frames` by their names."""
        with self.connection() as connection:
            return query_frame(connection, sql, parameters, **frames)

    def write(self, outputs: Sequence[Output], wanted: Sequence[Step] = (), appends: bool = False) -> None:
        """Store these steps' rows and fingerprints, in one transaction.

        `wanted` has every step that the outputs' periods should have. The transaction also deletes those
        periods' stale rows, so a period never mixes results of old and new input. The tables of a step over
        all periods are replaced whole, unless it `appends`.
        """
        steps, catalog = [output.step for output in outputs], self.catalog()
        entries = {step.period: dict(catalog.get(None, {})) if step.period is None else {} for step in steps}
        current = (step for step in wanted if catalog.get(step.period, {}).get(step.name) == step.fingerprint)
        kept = [step for step in current if step not in steps]
        for step in wanted:
            entries[step.period][step.name] = None
        for step in (*kept, *steps):
            entries[step.period][step.name] = step.fingerprint
        with self._transaction() as connection:
            for period in entries.keys() - {None}:
                _delete_stale_rows(connection, period, catalog, [s for s in kept if s.period == period])
            for table in dict.fromkeys(table for step in steps for table in step.tables):
                if None in entries and not appends:
                    connection.execute(f'DELETE FROM "{table.name}"')
                insert(connection, table, pl.concat(o.frames[table] for o in outputs if table in o.frames))
            _replace_entries(connection, entries)
            _record_fits(connection, outputs)
        self.limit_memory()

    def withdraw(self, periods: Collection[int]) -> None:
        """Delete these periods from every partitioned table."""
        with self._transaction() as connection:
            for name in ["meta.steps", *(table.name for table in _PARTITIONED)]:
                connection.execute(f"DELETE FROM {name} WHERE period_id IN ?", [list(periods)])

    def invalidate(self, periods: Collection[int], steps: Collection[str]) -> None:
        """Mark these periods, and these steps over all periods, as stale. Their rows stay until replaced."""
        with self._transaction() as connection:
            connection.execute(
                "UPDATE meta.steps SET fingerprint = '' "
                "WHERE fingerprint IS NOT NULL AND (period_id IN ? OR period_id IS NULL AND step IN ?)",
                [list(periods), list(steps)],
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
        with self.connection() as connection:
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
        with self.connection() as connection:
            self._catalog = None
            connection.begin()
            yield connection
            connection.execute("UPDATE meta.warehouse SET revision = uuid()")
            connection.commit()

    @contextmanager
    def connection(self) -> Iterator[Connection]:
        """For reading. Only this class writes."""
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
        upgrade(connection, self.path)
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


def _delete_stale_rows(
    connection: Connection, period: int | None, catalog: Catalog, kept: list[Step]
) -> None:
    """Delete a period's rows, but for those of the `kept` steps."""
    stored = {name for name, fingerprint in catalog.get(period, {}).items() if fingerprint is not None}
    if stored <= {step.name for step in kept}:
        return
    for table in _PARTITIONED:
        conditions, values = ["period_id = ?"], list[Any]([period])
        for step in (step for step in kept if table in step.tables):
            part = {column: value for column, value in step.part.items() if column in table.schema}
            conditions.append(" OR ".join(f'"{column}" IS DISTINCT FROM ?' for column in part) or "false")
            values += part.values()
        if "false" not in conditions:
            connection.execute(f'DELETE FROM "{table.name}" WHERE ({") AND (".join(conditions)})', values)


def _replace_entries(connection: Connection, entries: Catalog) -> None:
    rows = [(period, *entry) for period, own in entries.items() for entry in own.items()]
    execute(
        connection,
        "DELETE FROM meta.steps USING listed WHERE steps.period_id IS NOT DISTINCT FROM listed.period_id; "
        "INSERT INTO meta.steps FROM listed",
        listed=pl.DataFrame(rows, _CATALOG, orient="row"),
    )


def _record_fits(connection: Connection, outputs: Sequence[Output]) -> None:
    rows = [
        {
            "asset": table.name,
            "period_id": step.period,
            "computation": step.name,
            "input_hash": step.fingerprint,
        }
        | dict(output.record)
        for output in outputs
        if (step := output.step).is_recorded
        for table in step.tables
    ]
    if rows:
        [(last,)] = connection.execute("SELECT coalesce(max(fit_id), 0) FROM fits").fetchall()
        frame = pl.DataFrame(rows, infer_schema_length=None).with_row_index("fit_id", last + 1)
        insert(connection, FITS, FITS.complete(frame))
