"""The files that a user provides: their fingerprint, and whether they are still being written."""

import hashlib
import os
import time
from contextlib import suppress
from pathlib import Path

import psutil

from surveillance_platform.errors import InputError, SurveillanceError, UsageError
from surveillance_platform.hashes import digest
from surveillance_platform.inputs.discovery import files_under, label_of, why_ignored
from surveillance_platform.store.files import drafting, file_state, flush, move
from surveillance_platform.study import Settings, Study, load_study
from surveillance_platform.study.folder import SETTINGS_FILE

PATIENCE_SECONDS = 3600


def study_or_defaults(folder: Path) -> Study:
    """The study, with default settings if its own cannot be read. A run reports why they cannot."""
    try:
        return load_study(folder)
    except SurveillanceError:
        return Study(folder.resolve(), Settings())


def content_hash(folder: Path) -> str:
    """A hash of the names and bytes of the files under a folder. One that is never read counts by name."""
    paths = {path.relative_to(folder): path for path in files_under(folder)}
    return digest(
        {label_of(own): None if why_ignored(own) else file_hash(path) for own, path in paths.items()}
    )


def file_hash(path: Path) -> str | None:
    """None if it cannot be opened, which its reader reports. Opening a pipe would wait for ever."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def files_state(study: Study) -> str:
    """Changes when any file that the results depend on is written, even with its size and time put back."""
    return digest({str(path): file_state(path) for path in [*_files(study), study.reviews]})


def being_written(study: Study) -> list[Path]:
    """The files that changed a moment ago, or that a program on this machine has open for writing."""
    files, open_files = _files(study), _open_for_writing()
    quiet = study.settings.schedule.settle_seconds
    return [path for path in files if abs(_age(path)) < quiet or str(path.resolve()) in open_files]


def wait_until_settled(folder: Path) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while unsettled := being_written(study_or_defaults(folder)):
        if time.monotonic() > deadline:
            raise InputError(f"{unsettled[0]} is still being written")
        time.sleep(1)


def input_files(study: Study) -> dict[str, Path]:
    """The study's input files, by the names that errors give them. Empty if they cannot be listed."""
    from surveillance_platform.records import source_files  # which loads every reader

    try:
        return source_files(study)
    except SurveillanceError:
        return {}


def refuse_own_place(study: Study, output: Path) -> None:
    """An output must not replace a file of the study's, nor be taken for its input."""
    own = [study.results, study.report, study.reviews, study.outbox, study.inbox, study.past_reports]
    own += [
        study.private,
        study.folder / "truth",
        study.folder / "plan",
        study.folder / Path(study.settings.records.source).expanduser(),
    ]
    if any(output.resolve().is_relative_to(each.resolve()) for each in (*own, *_files(study))):
        raise UsageError(f"--output {output} is among the study's own files or its input; name another place")


def write_privately(path: Path, text: str) -> None:
    """Replace a file in one step with one that only its owner could ever read."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with drafting(path) as partial:
        partial.unlink(missing_ok=True)  # which has the access of the file that it replaces
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as stream:
            stream.write(text.encode())
        flush(partial)
        move(partial, path, 0)


def _files(study: Study) -> list[Path]:
    truth = sorted((study.folder / "truth").glob("*.csv"))
    return [study.folder / SETTINGS_FILE, *input_files(study).values(), *truth]


def _age(path: Path) -> float:
    """By the time of the last change of any kind, which a copy cannot set back."""
    try:
        return time.time() - path.stat().st_ctime
    except OSError:
        return float("inf")


def _open_for_writing() -> set[str]:
    """Only Linux tells how a file was opened, and only of processes that this user may inspect."""
    paths = set()
    for process in psutil.process_iter() if psutil.LINUX else ():
        with suppress(psutil.Error, OSError):
            paths |= {file.path for file in process.open_files() if file.mode != "r"}
    return paths
