"""After each run and each tick of the sensor: send the messages, and update the notice on the report."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from surveillance_platform.alerts import news
from surveillance_platform.alerts.addresses import Address, Message, addresses
from surveillance_platform.alerts.health import Health, data_due, note_failure, read_health
from surveillance_platform.alerts.outbox import FORMAT, Outbox, Pending, upgraded
from surveillance_platform.errors import SettingsError, SurveillanceError
from surveillance_platform.escapes import one_line
from surveillance_platform.report.notice import HEAD_BYTES, notice_html, notice_in, with_notice
from surveillance_platform.report.queries import published_signals
from surveillance_platform.report.results import Results
from surveillance_platform.store.files import replacing, set_aside, stamp, stamped
from surveillance_platform.study import Study
from surveillance_platform.study.folder import SETTINGS_FILE, salvage_study

KILLED = "A run was killed before it ended, perhaps for want of memory. The next one takes up its work."

Warn = Callable[[str], None]


@contextmanager
def notifying(folder: Path, warn: Warn, is_run: bool = True, pauses: bool = False) -> Iterator[None]:
    """Send the news when the block ends. The caller holds the run lock. A fault here is only a warning.

    If the block `is_run` and is killed, the study is marked as failing. With `pauses`, addresses that failed
    a short while ago are skipped.
    """
    began, study = datetime.now(UTC), salvage_study(folder)
    marker, tell = study.private / "working", partial(_tell, folder, warn, began, pauses)
    with _never_failing(warn):
        if study.settings.notify.urls and not study.outbox.exists():
            _open_outbox(study, began, warn)
        if marker.exists():
            is_repeated = read_health(study).cause == KILLED
            note_failure(study, KILLED)
            marker.unlink()
            if is_repeated:  # this run may be killed too, before it can send anything
                tell()
        if is_run:
            marker.touch()
    is_interrupted = False
    try:
        yield
    except KeyboardInterrupt:
        is_interrupted = True
        raise
    finally:
        with _never_failing(warn):
            marker.unlink(missing_ok=True)
            if not is_interrupted:
                tell()


def require_addresses(study: Study) -> list[Address]:
    if not study.settings.notify.urls:
        raise SettingsError(
            f"{study.folder / SETTINGS_FILE} has no [notify] urls, so there is nobody to tell"
        )
    return addresses(study.settings.notify.urls)


def send_test(study: Study) -> dict[str, str | None]:
    """For each address, by its label: None if it took a test message, or else why not."""
    message = Message(
        f"{one_line(study.name)}: test message",
        "This address will hear of the study's signals, data in doubt, failed runs and overdue data.",
        "info",
    )
    return {address.label: address.send(message) for address in require_addresses(study)}


@contextmanager
def _never_failing(warn: Warn) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = error if isinstance(error, SurveillanceError | OSError) else type(error).__name__
        warn(f"Messages and the report's notice could not be brought up to date: {cause}")


def overdue_warning(study: Study) -> list[str]:
    results = _results(study) if study.settings.notify.overdue_days else None
    standing = news.Standing(study.name, results, Health(), data_due(study, results) if results else None)
    return [". ".join(lines) for lines in standing.troubles().values()]


def _tell(folder: Path, warn: Warn, began: datetime, pauses: bool) -> None:
    study = salvage_study(folder)
    health, notify = read_health(study), study.settings.notify
    results = _results(study) if health.cause or notify.urls or notify.overdue_days else None
    standing = news.Standing(study.name, results, health, data_due(study, results) if results else None)
    notices = [(f"{heading}.", "\n".join(lines)) for heading, *lines in standing.troubles().values()]
    with _never_failing(warn):
        undelivered = _send(study, standing, began, warn, pauses) if notify.urls else []
        notices += [("Messages are not getting through.", line) for line in undelivered]
        for line in undelivered:
            warn(line)
    _mark_report(study, notice_html(notices, None if standing.is_overdue else standing.due))


def _send(study: Study, standing: news.Standing, began: datetime, warn: Warn, pauses: bool) -> list[str]:
    outbox, targets = _open_outbox(study, began, warn), addresses(study.settings.notify.urls)
    messages, outbox.told = news.news(standing, outbox.told, study.settings.notify.min_count)
    outbox.pending += [Pending(message=message) for message in messages]
    _save(study, outbox)
    outbox.deliver(targets, partial(_save, study, outbox), pauses)
    return outbox.undelivered(targets)


def _open_outbox(study: Study, began: datetime, warn: Warn) -> Outbox:
    min_count = study.settings.notify.min_count
    try:
        return upgraded(Outbox.model_validate_json(study.outbox.read_bytes()), min_count)
    except FileNotFoundError:
        pass
    except ValidationError:
        aside = set_aside(study.outbox)
        warn(
            f"{study.outbox} was damaged, and is now {aside.name}. Any message that waited in it is not sent."
        )
    _save(study, outbox := Outbox(format=FORMAT, told=news.already_known(_results(study), began, min_count)))
    return outbox


def _save(study: Study, outbox: Outbox) -> None:
    content = outbox.model_dump_json(indent=1).encode()
    if not study.outbox.exists() or study.outbox.read_bytes() != content:
        with replacing(study.outbox, like=study.report) as draft:
            draft.write_bytes(content)


def _results(study: Study) -> Results | None:
    try:
        return published_signals(study.folder, news.TABLES)
    except SurveillanceError:
        return None


def _mark_report(study: Study, notice: bytes) -> None:
    """Replace the notice at the top of the report, and leave the published results as they are."""
    if not study.report.is_file():
        return
    with study.report.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if notice_in(head) != notice and with_notice(head, notice) != head:
        version = stamped(study.report, study.private)
        with replacing(study.report) as draft:
            draft.write_bytes(with_notice(study.report.read_bytes(), notice))
        if version:
            stamp(study.report, version, study.private)
