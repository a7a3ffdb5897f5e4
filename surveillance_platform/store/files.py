"""Atomic replacement of files, and stamps: side files that record which version a file holds.

Windows neither replaces nor deletes a file that is open, or one that is read-only.
"""

import errno
import os
import shutil
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from surveillance_platform.store.connection import StorageError

PATIENCE_SECONDS = 2.0
"""How long to wait for a file that is in use. Virus scanners and indexers hold a new one for a moment."""

_IN_USE = (errno.EACCES, errno.EPERM, errno.EBUSY)


class FileInUseError(StorageError):
    """Another program has a file open, and the system lets nobody else at it."""


@contextmanager
def replacing(path: Path, like: Path | None = None) -> Iterator[Path]:
    """A path to write to, which then replaces `path` in one step. The caller keeps other writers out.

    The file keeps its permissions. A new one takes those of `like`.
    """
    with drafting(path, like) as partial:
        yield partial
        flush(partial)
        if path.exists() and not path.stat().st_mode & stat.S_IWUSR:
            partial.chmod(partial.stat().st_mode & ~stat.S_IWUSR)
        move(partial, path, PATIENCE_SECONDS)


@contextmanager
def drafting(path: Path, like: Path | None = None) -> Iterator[Path]:
    """A path to write to, deleted at the end unless it has been moved. Errors name `path` itself.

    From before its first byte, only those who may read `path`, or else `like`, may read it.
    """
    partial = partial_of(path)
    discard(partial)
    try:
        if model := next((each for each in (path, like) if each and each.is_file()), None):
            partial.touch(0o600)
            _copy_access(model, partial)
        yield partial
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        discard(partial)


def _copy_access(model: Path, path: Path) -> None:
    """Copy its owner, group, mode and access list. If the group cannot be set, no group gains access."""
    status = model.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(path, owner, group)
    mode = stat.S_IMODE(status.st_mode) | stat.S_IWUSR
    if path.stat().st_gid != status.st_gid:
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with suppress(OSError):  # some shared drives have no permissions
        shutil.copystat(model, path)
        path.chmod(mode)


def narrow_access(path: Path, like: Path) -> None:
    """Shut out of `path` the group, or the others, if they may not read `like`."""
    model, own = like.stat(), path.stat()
    group_reads = stat.S_IRGRP if model.st_gid == own.st_gid else stat.S_IROTH
    mode = own.st_mode
    for reads, rights in ((group_reads, stat.S_IRWXG), (stat.S_IROTH, stat.S_IRWXO)):
        if not model.st_mode & reads:
            mode &= ~rights
    if mode != own.st_mode:
        with suppress(OSError):  # it is another user's
            path.chmod(mode)


def set_aside(path: Path) -> Path:
    """Rename a damaged file, to a name that is free, since something may still be saved from it."""
    names = (path.with_name(f"{path.name}.damaged{number or ''}") for number in count())
    move(path, aside := next(name for name in names if not name.exists()), PATIENCE_SECONDS)
    return aside


def move(source: Path, target: Path, patience: float = 0) -> None:
    """Replace `target` in one step, or raise `FileInUseError` after `patience` seconds and change nothing."""
    deadline = time.monotonic() + patience
    while True:
        try:
            _replace(source, target)
            break
        except OSError as error:
            if error.errno not in _IN_USE:
                raise
            if time.monotonic() >= deadline:
                raise FileInUseError(
                    f"{target} cannot be replaced ({error.strerror}). "
                    "Close the program that has it open, and run the command again."
                ) from None
            time.sleep(0.05)
    with suppress(OSError):  # not every system can flush a folder
        flush(target.parent, os.O_RDONLY)


def discard(path: Path) -> None:
    """Delete a file if it exists, even a read-only one."""
    try:
        path.unlink(missing_ok=True)
    except PermissionError:
        path.chmod(path.stat().st_mode | stat.S_IWUSR)
        path.unlink()


def flush(path: Path, access: int = os.O_RDWR) -> None:
    """Wait until it is on the disk. Windows flushes only what is open for writing."""
    descriptor = os.open(path, access)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def partial_of(path: Path) -> Path:
    """Where `drafting` writes. A kill leaves this file behind, for `discard`."""
    return path.with_name(f".{path.name}.partial")


def log_of(database: Path) -> Path:
    """DuckDB's write-ahead log, which it replays onto whatever file it finds under the database's name."""
    return database.with_name(f"{database.name}.wal")


def file_state(path: Path) -> list[int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return [status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def stamp(path: Path, content: str, private: Path) -> None:
    """Note that the file, as it now is, holds `content`."""
    with replacing(private / f"{path.name}.stamp") as partial:
        partial.write_text(_describe(path, content))


def stamped(path: Path, private: Path) -> str | None:
    """The content that the file was stamped with, if it is untouched since."""
    try:
        text, start = (private / f"{path.name}.stamp").read_text(), _describe(path, "")
    except (FileNotFoundError, UnicodeError):
        return None
    return text.removeprefix(start) if text.startswith(start) else None


def has_stamp(path: Path, private: Path, content: str = "") -> bool:
    """Whether the file is untouched since it was stamped, and with this `content` if any is given."""
    found = stamped(path, private)
    return found == content if content else found is not None


def _describe(path: Path, content: str) -> str:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns} {content}"


def _replace(source: Path, target: Path) -> None:
    try:
        source.replace(target)
    except PermissionError:
        if not target.is_file() or (mode := target.stat().st_mode) & stat.S_IWUSR:
            raise
        target.chmod(mode | stat.S_IWUSR)
        try:
            source.replace(target)
        except OSError:
            target.chmod(mode)
            raise
