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
from surveillance_platform.study import Settings, Study
from surveillance_platform.warehouse.files import replacing

LONGEST_CAUSE = 2_000


class Health(BaseModel):
    """Why the study has been failing and `since` when; and when it was last found to be current."""

    cause: str | None = None
    since: datetime | None = None
    current_at: float = 0


def read_health(study: Study) -> Health:
    try:
        return Health.model_validate_json(_path(study).read_bytes())
    except (OSError, ValidationError):
        return Health()


def note_success(study: Study) -> None:
    _write(study, Health(current_at=time.time()))


def note_failure(study: Study, cause: str) -> None:
    health = read_health(study)
    _write(study, Health(cause=cause, since=health.since or datetime.now(UTC), current_at=health.current_at))


@contextmanager
def noting_failure(folder: Path) -> Iterator[None]:
    """An error that passes through marks the study as failing, unless the request itself was wrong."""
    try:
        yield
    except Exception as error:
        study = Study(folder, Settings())
        is_misuse = type(error) is UsageError or isinstance(error, NotReadyError | UnreadRecords)
        if not is_misuse and not (isinstance(error, NoDataError) and not study.results.exists()):
            note_failure(study, _cause(error, folder))
        raise


def data_due(study: Study, results: Results) -> datetime | None:
    """`overdue_days` after the latest period arrived. Files that no run has seen count as new data."""
    period = latest_fitted_period(results["periods"])
    fitted = results["fits"].filter(period_id=period)["computed_at"].min() if period is not None else None
    if (days := study.settings.notify.overdue_days) is None or not isinstance(fitted, datetime):
        return None
    from surveillance_platform.refresh.watching import input_files  # which loads the readers

    arrived, written = fitted.replace(tzinfo=UTC).timestamp(), []
    for path in input_files(study):
        with suppress(OSError):
            written.append(path.stat().st_mtime)
    if written:
        is_unseen = read_health(study).current_at < max(written) <= time.time()
        arrived = max(written) if is_unseen else min(arrived, max(written))
    return datetime.fromtimestamp(arrived, UTC) + timedelta(days=days)


def _cause(error: Exception, folder: Path) -> str:
    """The same words however the folder was named. A stray error may quote a record, so is not quoted."""
    if not isinstance(error, SurveillanceError | OSError | MemoryError):
        return f"An unexpected {type(error).__name__}; the run's own output has the details."
    text = str(error) or type(error).__name__
    for name in (str(folder), _relative(folder)):
        text = re.sub(rf"(?<![^\s'\"`]){re.escape(name + os.sep)}", "", text)
    text = text.encode(errors="replace").decode()
    return text if len(text) <= LONGEST_CAUSE else f"{text[:LONGEST_CAUSE]}… `surveil check` lists the rest."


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
        replacing(_path(study)) as partial,
    ):  # the run's error comes first
        partial.write_text(health.model_dump_json(), encoding="utf-8")
