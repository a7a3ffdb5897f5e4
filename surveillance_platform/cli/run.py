"""`surveil run`."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from surveillance_platform.cli import printable
from surveillance_platform.errors import UsageError

if TYPE_CHECKING:
    from surveillance_platform.store.study_store import Store


def _spans(context: click.Context, option: click.Parameter, text: str | None) -> list[range] | None:
    if text is None:
        return None
    spans = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(-?\d+)\s*(?:-\s*(-?\d+)\s*)?", part)
        if not match or not (span := range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise click.BadParameter(f"{part!r} is neither a period, such as 7, nor a range, such as 3-9")
        spans.append(span)
    return spans


@click.command("run")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option("--periods", "spans", metavar="3-9", callback=_spans, help="Fit only these: 7, 3-9 or 1,4-6.")
@click.option("--force", is_flag=True, help="Fit again, even what is current.")
def command(folder: Path, spans: list[range] | None, force: bool) -> None:
    """Fit whatever is missing or stale, publish, and print the latest period.

    Progress goes to standard error. A run that fails or is interrupted leaves the published results as they
    were, and the next one carries on from where it stopped.
    """
    from surveillance_platform.cli.latest_period import print_latest_period

    with open_study(folder) as store:
        update(store, spans, force)
        print_latest_period(folder)


@contextmanager
def open_study(folder: Path) -> Iterator["Store"]:
    """The study's store, under its run lock. Messages are sent at the end, however the work went."""
    from surveillance_platform.alerts.notifier import notifying
    from surveillance_platform.store import settle_snapshot
    from surveillance_platform.store.connection import check_path
    from surveillance_platform.store.locks import run_lock
    from surveillance_platform.store.study_store import Store
    from surveillance_platform.study import load_study
    from surveillance_platform.study.folder import SETTINGS_FILE

    if not ((path := folder.resolve()) / SETTINGS_FILE).is_file():
        load_study(folder)  # which says how to make one
    check_path(path)
    with (
        run_lock(path, say),
        notifying(path, lambda line: say(f"Warning: {line}")),
        closing(Store(path, say)) as store,
    ):
        yield store
        if waiting := settle_snapshot(store.study):
            say(f"Warning: {waiting}")


def update(store: "Store", spans: list[range] | None = None, force: bool = False) -> None:
    """Bring the study up to date. If the store finds that it is, Dagster is not started."""
    from surveillance_platform.alerts.health import note_success, noting_failure
    from surveillance_platform.report.period_text import name_periods, period_labels
    from surveillance_platform.report.publication import is_published
    from surveillance_platform.store.locks import has_run_markers

    with noting_failure(store.folder):
        if store.study.settings.records.design:
            say("Reading the records.")
        periods = store.periods()
        asked = _within(spans, periods["period_id"].to_list())
        if force or store.stale_periods() or not is_published(store) or has_run_markers(store.folder):
            from surveillance_platform.serving.runner import open_runner

            with open_runner(store) as runner:
                runner.update(asked, force)
        else:
            say(f"Nothing to fit in {name_periods(asked, period_labels(periods))}.")
    note_success(store.study)
    store.close()


def say(line: str) -> None:
    """A line of progress."""
    click.echo(printable(line), err=True)


def _within(spans: list[range] | None, periods: list[int]) -> list[int]:
    from surveillance_platform.report.period_text import name_periods

    if spans is None:
        return periods
    if not all(any(period in span for period in periods) for span in spans):
        raise UsageError(f"--periods asks for what the study lacks; it has {name_periods(periods)}")
    return [period for period in periods if any(period in span for span in spans)]
