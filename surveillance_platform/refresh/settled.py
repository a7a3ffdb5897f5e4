"""Knowing that a run has nothing to do, without reading the input or loading Dagster.

A command that leaves a study current notes the state of all that it was made from, and of all that was made.
Any difference at all, or a lost note, only means that the next run looks properly.
"""

import hashlib
import json
from contextlib import suppress
from pathlib import Path

from surveillance_platform.analysis.compute import code_hash
from surveillance_platform.errors import SurveillanceError
from surveillance_platform.inputs.discovery import files_under
from surveillance_platform.store.files import file_state, log_of, replacing, stamped
from surveillance_platform.study import Settings, Study
from surveillance_platform.study.folder import SETTINGS_FILE


def sources_hash(folder: Path) -> str | None:
    """Of the code, and the names and content of the study's own files. None if one cannot be read."""
    study, digests = Study(folder, Settings()), [code_hash(), str(folder)]
    try:
        for path in (*files_under(study.inbox), *files_under(folder / "truth"), folder / SETTINGS_FILE):
            digests += [str(path), _content(path)]
        digests += [_content(study.reviews)] if study.reviews.exists() else []
    except (OSError, SurveillanceError):
        return None
    return hashlib.sha256(json.dumps(digests).encode()).hexdigest()


def note_settled(study: Study, sources: str | None, periods: str) -> None:
    """For the holder of the study's turn. `sources` is the hash from before the run read them."""
    if sources and sources == sources_hash(study.folder):
        with suppress(OSError, SurveillanceError), replacing(_note(study)) as draft:
            draft.write_text(json.dumps([sources, _made(study), periods]))


def may_be_settled(folder: Path) -> bool:
    return _note(Study(folder, Settings())).is_file()


def settled_periods(folder: Path) -> str | None:
    """The study's periods in words, if it is just as `note_settled` found it. For the holder of its turn."""
    study = Study(folder, Settings())
    with suppress(OSError, ValueError, SurveillanceError):
        sources, made, periods = json.loads(_note(study).read_bytes())
        if made == _made(study) and sources == sources_hash(folder):
            return periods
    return None


def _made(study: Study) -> list[object]:
    """The report by its stamp, which a notice at its top leaves as it was."""
    databases = (study.results, study.private / "warehouse.duckdb")
    unfinished = (
        path for name in ("staged", "running", "waiting") for path in study.private.glob(f"{name}/*")
    )
    states = [file_state(path) for database in databases for path in (database, log_of(database))]
    return [*states, stamped(study.report, study.private), sorted(path.name for path in unfinished)]


def _content(path: Path) -> str:
    if not path.is_file():  # opening a pipe would wait for ever
        raise FileNotFoundError(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _note(study: Study) -> Path:
    return study.private / "settled.json"
