"""Getting a copy of the newest snapshot, whoever has it open."""

import shutil
from contextlib import suppress
from pathlib import Path

import duckdb
from filelock import FileLock

from surveillance_platform.store.connection import connect
from surveillance_platform.store.files import PATIENCE_SECONDS, FileInUseError, has_stamp
from surveillance_platform.store.placing import waiting_path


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
