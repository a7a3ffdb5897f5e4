"""`surveil run`."""

import re
from collections.abc import Collection
from pathlib import Path

import click

from surveillance_platform.cli import printable
from surveillance_platform.errors import UsageError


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

    if spans is None and not force and _printed_as_settled(folder):
        return

    from surveillance_platform.serving.runner import open_runner

    with open_runner(folder, say, fits_all=spans is None and not force) as runner:
        plan = runner.store.plan
        runner.update(None if spans is None else _within(spans, plan.periods), force)
        print_latest_period(folder)


def _printed_as_settled(folder: Path) -> bool:
    from surveillance_platform.alerts.health import note_success
    from surveillance_platform.alerts.notifier import attended
    from surveillance_platform.cli.latest_period import print_latest_period
    from surveillance_platform.refresh.settled import may_be_settled, settled_periods
    from surveillance_platform.store.locks import turn
    from surveillance_platform.study import load_study

    if not may_be_settled(path := folder.resolve()):
        return False
    with turn(path, say):
        if (periods := settled_periods(path)) is None:
            return False
        with attended(path, lambda line: say(f"Warning: {line}")):
            say(f"Nothing to fit in {periods}.")
            note_success(load_study(folder))
            print_latest_period(folder)
    return True


def say(line: str) -> None:
    """A line of progress."""
    click.echo(printable(line), err=True)


def _within(spans: list[range], periods: Collection[int]) -> list[int]:
    from surveillance_platform.report.period_text import name_periods

    if not all(any(period in span for period in periods) for span in spans):
        raise UsageError(f"--periods asks for what the study lacks; it has {name_periods(list(periods))}")
    return [period for period in periods if any(period in span for span in spans)]
