"""Putting a new snapshot in the place of `results.duckdb`.

While a client has that file open, Windows does not let it be replaced. The new snapshot then waits in the
private folder, and for as long as it does, it is the one that is read, restored from and replaced. Every step
is a single rename, so a kill leaves both files whole, and the waiting one is never the older.

The file of a DuckDB 2 client could be renamed aside, but a kill would then leave no `results.duckdb` at all.
"""

import shutil
from contextlib import suppress
from pathlib import Path

import duckdb
from filelock import FileLock

from surveillance_platform.store.connection import connect
from surveillance_platform.store.files import (
    PATIENCE_SECONDS,
    FileInUseError,
    drafting,
    flush,
    has_stamp,
    log_of,
    move,
    narrow_access,
    stamp,
)
from surveillance_platform.study import Study

COPY_SECONDS = 60.0
"""The longest that a reader should hold the waiting snapshot, which it does only to copy it."""


def waiting_path(folder: Path) -> Path:
    """It has the name of `results.duckdb`, so that one stamp follows it from here to there."""
    return folder / ".surveil" / "waiting" / "results.duckdb"


def newest_snapshot(folder: Path) -> Path:
    """The snapshot that waits, if one does, or else `results.duckdb`."""
    waiting = waiting_path(folder)
    return waiting if waiting.is_file() else folder / waiting.name


def place_snapshot(study: Study, database: Path, revision: str) -> None:
    """Publish a read-only copy of a closed database. Neither is left open to more readers than the last."""
    waiting = waiting_path(study.folder)
    with drafting(study.results, like=database) as partial:
        narrow_access(database, like=partial)
        shutil.copyfile(database, partial)
        flush(partial)
        partial.chmod(partial.stat().st_mode & 0o444)
        if waiting.is_file() or not _took_its_place(partial, study.results):
            waiting.parent.mkdir(exist_ok=True)
            move(partial, waiting, COPY_SECONDS)
    stamp(newest_snapshot(study.folder), revision, study.private)
    settle_snapshot(study)


def settle_snapshot(study: Study) -> str | None:
    """Try to put a waiting snapshot in place. The caller holds the study's run lock.

    Returns None if nothing waits any longer, or else a sentence for the user.
    """
    waiting = waiting_path(study.folder)
    if not waiting.is_file() or _took_its_place(waiting, study.results):
        return None
    return (
        f"{study.results} still holds the OLD results, because another program has it open: close that "
        "program and run `surveil run` again (`surveil sql` and `surveil export` already give the new ones)."
    )


def _took_its_place(snapshot: Path, results: Path) -> bool:
    with suppress(FileInUseError, PermissionError):
        log_of(results).unlink(missing_ok=True)
        move(snapshot, results)
        return True
    return False


def copy_snapshot(folder: Path, copy: Path) -> Path:
    """Copy the snapshot that waits, or else `results.duckdb`, without any log that a client left."""
    with suppress(FileNotFoundError):
        return shutil.copyfile(waiting_path(folder), copy)
    results = folder / "results.duckdb"
    try:
        return shutil.copyfile(results, copy)
    except PermissionError as error:
        if _copied_original(results, copy):
            return copy
        raise FileInUseError(
            f"{results} cannot be read ({error.strerror}). If a SQL client has it open for writing, "
            "close the client or connect read-only, and run the command again."
        ) from None


def _copied_original(results: Path, copy: Path) -> bool:
    """On Windows a writing client keeps out every reader. The private database serves if it is the same."""
    private = results.with_name(".surveil")
    original = private / "warehouse.duckdb"
    with suppress(OSError, duckdb.Error):
        if original.is_file():
            with FileLock(original.with_suffix(".lock"), timeout=PATIENCE_SECONDS):
                shutil.copyfile(original, copy)
            with connect(copy, read_only=True) as connection:
                [(revision,)] = connection.execute("SELECT revision FROM meta.warehouse").fetchall()
            return has_stamp(results, private, revision)
    return False
