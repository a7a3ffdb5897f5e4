"""Runs of one study take turns. The system frees a lock when its process dies, so none is ever left."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

START_SECONDS = 180
"""How long a run may take to start, or to be marked as ended, without holding its own lock."""


class BusyError(Exception):
    """Another process has the study's turn."""


@contextmanager
def turn(folder: Path, say: Callable[[str], None] | None = None, patience: float = 2) -> Iterator[None]:
    """Keep other runs out of the study. If one is in after `patience` seconds, `say` so and wait, or fail."""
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
def alive(folder: Path, run_id: str) -> Iterator[None]:
    """Show that the run's process lives. Its marker stays behind, unlocked, only if the process is killed."""
    marker = _markers(folder) / run_id
    try:
        with FileLock(marker.with_suffix(".lock")):
            marker.touch()
            try:
                yield
            finally:
                marker.unlink(missing_ok=True)
    finally:
        forget(folder, run_id)


def was_killed(folder: Path, run_id: str) -> bool | None:
    """None if the run has no marker: it has not begun, has just ended, or is another study's."""
    marker = _markers(folder) / run_id
    return _is_free(marker.with_suffix(".lock")) and marker.exists() if marker.exists() else None


def has_run_markers(folder: Path) -> bool:
    """Whether a run is waiting for the lock, or was killed and is still to be marked as failed."""
    return any(_markers(folder).glob("*"))


def forget(folder: Path, run_id: str) -> None:
    for name in (run_id, f"{run_id}.lock"):
        with suppress(OSError):  # gone already, or on Windows still open in a process that is testing it
            (_markers(folder) / name).unlink()


def forget_abandoned(folder: Path) -> None:
    """Markers of processes killed before their run was recorded, or after it ended."""
    for lock in _markers(folder).glob("*.lock"):
        with suppress(FileNotFoundError):
            # A new lock may be free only because its run is about to take it.
            if time.time() - lock.stat().st_mtime > START_SECONDS and _is_free(lock):
                forget(folder, lock.stem)


def _markers(folder: Path) -> Path:
    return folder / ".surveil" / "running"


def _is_free(path: Path) -> bool:
    try:
        with FileLock(path, blocking=False):
            return True
    except Timeout:
        return False
