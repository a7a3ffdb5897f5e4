"""The lock that lets one run at a time work on a study, and the markers that show which runs are alive.

The system releases a file lock when its process dies, so a killed run never leaves a study locked.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

START_SECONDS = 180
"""How long a run may take to start, or to be marked as ended, without holding its own lock."""


class BusyError(Exception):
    """Another process holds the study's run lock."""


@contextmanager
def run_lock(folder: Path, say: Callable[[str], None] | None = None, patience: float = 2) -> Iterator[None]:
    """Hold the study's run lock. If it is still taken after `patience` seconds, `say` so and wait.

    With no `say`, that raises `BusyError`.
    """
    lock = FileLock(folder / ".surveil" / "run.lock")
    try:
        held = lock.acquire(timeout=patience)
    except Timeout:
        if say is None:
            raise BusyError from None
        say("Waiting for another run of this study to end.")
        held = lock.acquire()
    with held:
        yield


@contextmanager
def run_marker(folder: Path, run_id: str) -> Iterator[None]:
    """Mark the run as alive. The marker stays behind, unlocked, only if its process is killed."""
    marker = _markers(folder) / run_id
    try:
        with FileLock(marker.with_suffix(".lock")):
            marker.touch()
            try:
                yield
            finally:
                marker.unlink(missing_ok=True)
    finally:
        delete_marker(folder, run_id)


def was_killed(folder: Path, run_id: str) -> bool | None:
    """None if the run has no marker: it has not begun, has just ended, or is another study's."""
    marker = _markers(folder) / run_id
    return _is_free(marker.with_suffix(".lock")) and marker.exists() if marker.exists() else None


def has_run_markers(folder: Path) -> bool:
    """Whether a run is waiting for the lock, or was killed and is still to be marked as failed."""
    return any(_markers(folder).glob("*"))


def delete_marker(folder: Path, run_id: str) -> None:
    for name in (run_id, f"{run_id}.lock"):
        with suppress(OSError):  # gone already, or on Windows still open in a process that is testing it
            (_markers(folder) / name).unlink()


def delete_abandoned_markers(folder: Path) -> None:
    """Delete the markers of processes that were killed before their run was recorded, or after it ended."""
    for lock in _markers(folder).glob("*.lock"):
        with suppress(FileNotFoundError):
            # A new lock may be free only because its run is about to take it.
            if time.time() - lock.stat().st_mtime > START_SECONDS and _is_free(lock):
                delete_marker(folder, lock.stem)


def _markers(folder: Path) -> Path:
    return folder / ".surveil" / "running"


def _is_free(path: Path) -> bool:
    try:
        with FileLock(path, blocking=False):
            return True
    except Timeout:
        return False
