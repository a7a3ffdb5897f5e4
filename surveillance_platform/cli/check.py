"""`surveil check`."""

from pathlib import Path

import click

from surveillance_platform.cli import printable
from surveillance_platform.cli.run import say
from surveillance_platform.errors import UsageError


@click.command("check")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option("--all", "show_all", is_flag=True, help="List every file and problem, not only the first 30.")
def command(folder: Path, show_all: bool) -> None:
    """Validate the study and its inbox, without fitting.

    Prints the files and their problems, and then what it understood: the periods, comparisons, controls and
    events, and the columns that it did not use. Exits 2 if the study cannot run.
    """
    from surveillance_platform.alerts.addresses import addresses
    from surveillance_platform.analysis.monitored import sets_to_fit
    from surveillance_platform.cli.check_definitions import describe_definitions
    from surveillance_platform.cli.check_text import (
        describe_data,
        describe_files,
        describe_monitoring,
        describe_problems,
        monitoring_warnings,
    )
    from surveillance_platform.inputs.truth import read_truth
    from surveillance_platform.records import read_study
    from surveillance_platform.store.connection import check_path
    from surveillance_platform.study import load_study

    study = load_study(folder)
    check_path(study.folder)
    if study.settings.schedule.model_fields_set:  # checking a cron expression needs Dagster, a slow import
        from surveillance_platform.pipeline.resources import check_schedule

        check_schedule(study)
    data, most = read_study(study, say=say), None if show_all else 30
    click.echo(printable("\n".join([f"Study {study.name}", *describe_files(data, most)])))
    scanned = []
    try:
        monitored = sets_to_fit(data, study)
        read_truth(study)
        if study.settings.scan:
            from surveillance_platform.scanning.scan_input import ScanInput

            scan = ScanInput(data, study, monitored["period_id"].unique().sort().to_list())
            data, scanned = scan.data, ["", scan.description()]
    except UsageError:
        # What the files hold is the best help with a wrong [monitor].
        lines = [
            *describe_problems(data, ["the study cannot run; the error is below"], most),
            *describe_definitions(data.matches, most),
            *describe_data(data, study.settings, most),
        ]
        click.echo(printable("\n".join(lines)))
        raise
    warnings = monitoring_warnings(data, monitored, study.settings)
    for address in addresses(study.settings.notify.urls):
        if fault := address.fault():
            warnings = [*warnings, f"no message can reach {address.label}: {fault}"]
    lines = [
        *describe_problems(data, warnings, most),
        *describe_definitions(data.matches, most),
        *describe_data(data, study.settings, most),
        *describe_monitoring(data, monitored, most),
        *scanned,
    ]
    click.echo(printable("\n".join(lines)))
