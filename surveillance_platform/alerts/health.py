"""Whether a study is failing, and whether its data is overdue."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from pydantic import BaseModel, ValidationError

from surveillance_platform.analysis.decisions.signals import latest_fitted_period
from surveillance_platform.errors import (
    NoDataError,
    NotReadyError,
    SurveillanceError,
    UnreadRecords,
    UsageError,
)
from surveillance_platform.report.results import Results
from surveillance_platform.store import StorageError
from surveillance_platform.store.files import replacing
from surveillance_platform.store.study_files import input_files, study_or_defaults
from surveillance_platform.study import Settings, Study
from surveillance_platform.study.folder import SETTINGS_FILE

LONGEST_CAUSE = 2_000
_SEE_THE_RUN = "`surveil run` gives the cause."
_MOST_FILES = 5


class Health(BaseModel):
    """Why the study has been failing and `since` when; and when it was last found to be current.

    The `cause` may quote a table of counts, so only its `outline` is sent to an outside service.
    """

    cause: str | None = None
    outline: str = _SEE_THE_RUN
    since: datetime | None = None
    current_at: float = 0


def read_health(study: Study) -> Health:
    try:
        return Health.model_validate_json(_path(study).read_bytes())
    except (OSError, ValidationError):
        return Health()


def note_success(study: Study) -> None:
    _write(study, Health(current_at=time.time()))


def note_failure(study: Study, cause: str, outline: str | None = None) -> None:
    """Mark the study as failing. A `cause` that may quote the user's files needs an `outline`."""
    health = read_health(study)
    since = health.since or datetime.now(UTC)
    _write(study, Health(cause=cause, outline=outline or cause, since=since, current_at=health.current_at))


@contextmanager
def noting_failure(folder: Path) -> Iterator[None]:
    """An error that passes through marks the study as failing, unless the request itself was wrong."""
    try:
        yield
    except Exception as error:
        study = Study(folder, Settings())
        is_misuse = type(error) is UsageError or isinstance(error, NotReadyError | UnreadRecords)
        if not is_misuse and not (isinstance(error, NoDataError) and not study.results.exists()):
            cause = _cause(error, folder)
            note_failure(study, cause, _outline(error, cause, folder))
        raise


def data_due(study: Study, results: Results) -> datetime | None:
    """When the next period is due: `overdue_days` after the latest one, or any newer file, arrived."""
    period = latest_fitted_period(results["periods"])
    fitted = results["fits"].filter(period_id=period)["computed_at"].min() if period is not None else None
    if (days := study.settings.notify.overdue_days) is None or not isinstance(fitted, datetime):
        return None
    arrived, written = fitted.replace(tzinfo=UTC).timestamp(), []
    no_data = {*study.settings.code_files, *(each.confirmed for each in study.settings.designs.values())}
    for path in (path for label, path in input_files(study).items() if label not in no_data):
        with suppress(OSError):
            written.append(path.stat().st_mtime)
    if written:
        is_unseen = read_health(study).current_at < max(written) <= time.time()
        arrived = max(written) if is_unseen else min(arrived, max(written))
    return datetime.fromtimestamp(arrived, UTC) + timedelta(days=days)


def _cause(error: Exception, folder: Path) -> str:
    """The error's text, with relative paths. An unexpected error may quote a record, so it is only named."""
    if not isinstance(error, SurveillanceError | OSError | MemoryError):
        return f"An unexpected {type(error).__name__}; the run's own output has the details."
    text = str(error) or type(error).__name__
    for name in (str(folder), _relative(folder)):
        text = re.sub(rf"(?<![^\s'\"`]){re.escape(name + os.sep)}", "", text)
    text = text.encode(errors="replace").decode()
    return text if len(text) <= LONGEST_CAUSE else f"{text[:LONGEST_CAUSE]}… `surveil check` lists the rest."


def _outline(error: Exception, cause: str, folder: Path) -> str:
    """From an error that may quote a file, only the names of the study's files and row numbers are taken."""
    if isinstance(error, StorageError):
        return f"Its results cannot be read or written. {_SEE_THE_RUN}"
    if not isinstance(error, UsageError):
        return cause
    names = {SETTINGS_FILE, *input_files(study_or_defaults(folder))}
    names |= {f"truth/{each.name}" for each in folder.glob("truth/*")}
    names |= {each.name for each in folder.glob("*.*") if each.is_file()}
    places = []
    for name in sorted(name for name in names if name in cause):
        if found := re.search(rf"(?<![\w./-]){re.escape(name)}(?![\w-])(?:\S*(, (?:row|line) \d+))?", cause):
            places.append((found.start(), name + (found[1] or "")))
    where = "; ".join(place for _, place in sorted(places)[:_MOST_FILES])
    return f"Its input or settings cannot be used{f' ({where})' if where else ''}. {_SEE_THE_RUN}"


def _relative(folder: Path) -> str:
    try:
        return os.path.relpath(folder)
    except (OSError, ValueError):  # on another drive, or the working folder has gone
        return str(folder)


def _path(study: Study) -> Path:
    return study.private / "health.json"


def _write(study: Study, health: Health) -> None:
    with (
        suppress(OSError, SurveillanceError),
        replacing(_path(study), like=study.report) as partial,
    ):  # the run's error comes first
        partial.write_text(health.model_dump_json(), encoding="utf-8")
