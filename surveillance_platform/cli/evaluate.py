"""`surveil evaluate`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from surveillance_platform.cli import printable
from surveillance_platform.cli.run import open_study, say, update
from surveillance_platform.escapes import quoted

if TYPE_CHECKING:
    from surveillance_platform.evaluation.text_tables import Summary
    from surveillance_platform.store.study_store import Store


def _probability(context: click.Context, option: click.Parameter, value: float | None) -> float | None:
    if value is not None and not 0 < value < 1:
        raise click.BadParameter(f"{value:g} is not between 0 and 1; for 5%, write 0.05")
    return value


@click.command("evaluate")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--false-alarm-rate",
    type=float,
    metavar="RATE",
    callback=_probability,
    help="Print the thresholds for this rate, in place of [evaluate] false_alarm_rate. Nothing is refitted.",
)
def command(folder: Path, false_alarm_rate: float | None) -> None:
    """Measure false alarms, power and time to signal on the study's own controls.

    Brings the study up to date first. The evaluation takes minutes, and is kept until the input or the
    settings change. Its size is set under [evaluate] in study.toml.
    """
    from surveillance_platform.alerts.health import noting_failure
    from surveillance_platform.evaluation.holdout import plan_folds
    from surveillance_platform.serving.runner import open_runner
    from surveillance_platform.store.steps import evaluation_step

    with open_study(folder) as store:
        with noting_failure(store.folder):
            data = store.input.data
        plan_folds(data, store.settings)  # refuses before anything is fitted
        update(store)
        if store.is_current(evaluation_step(data.files, store.settings)):
            say("The evaluation is current.")
        else:
            with open_runner(store) as runner:
                runner.run_job("evaluate")
        _mention_new_signals(store, folder)
        _print_evaluation(store, false_alarm_rate)
    click.echo(printable(f"Figures: {folder / 'report.html'}"))
    click.echo(printable(f'Tables:  surveil sql {quoted(folder)} "FROM operating_characteristics"'))


def _mention_new_signals(store: "Store", folder: Path) -> None:
    """Bringing the study up to date may have raised some, and the next period would end their being new."""
    from surveillance_platform.pipeline.assets.signals import new_signals

    if count := len(new_signals(store)):
        line = f"New signals in the study itself: {count}. `surveil run {quoted(folder)}` lists them."
        click.secho(printable(line) + "\n", fg="red", bold=True)


def _print_evaluation(store: "Store", false_alarm_rate: float | None) -> None:
    from surveillance_platform.evaluation import text_tables
    from surveillance_platform.evaluation.summaries import match_false_alarms
    from surveillance_platform.tables.evaluation import EVALUATION_TABLES

    tables = {table.name: store.warehouse.read(table) for table in EVALUATION_TABLES}
    if false_alarm_rate is not None:
        seed = store.settings.sampler.seed
        tables |= match_false_alarms(tables["evaluation_trials"], false_alarm_rate, seed)
    click.echo("\n".join(text_tables.describe_design(tables["evaluation_design"])) + "\n")
    for place, rates in enumerate(text_tables.signal_rates(tables)):
        _print(rates._replace(caption="") if place else rates)
    _print(text_tables.matched_power(tables))


def _print(summary: "Summary") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    console = Console(width=None if sys.stdout.isatty() else 400, highlight=False, markup=False)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in summary.rows.columns:
        table.add_column(heading, overflow="fold")
    for row in summary.rows.iter_rows():
        table.add_row(*row)
    console.print(summary.title, style="bold")
    console.print(table)
    console.print(summary.caption + "\n" if summary.caption else "", style="dim")
