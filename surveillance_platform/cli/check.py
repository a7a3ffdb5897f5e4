"""`surveil check`."""

from pathlib import Path

import click

from surveillance_platform.cli import printable


@click.command("check")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option("--all", "show_all", is_flag=True, help="List every file and problem, not only the first 30.")
def command(folder: Path, show_all: bool) -> None:
    """Validate the study and its inbox, without fitting.

    Prints the files, shapes, periods, exposures, controls and problems found. Exits 2 if it cannot run.
    """
    from surveillance_platform.analysis.monitored import sets_to_fit
    from surveillance_platform.cli.inventory import describe_input, describe_monitoring
    from surveillance_platform.inputs import read_inbox
    from surveillance_platform.inputs.truth import read_truth
    from surveillance_platform.study import load_study
    from surveillance_platform.warehouse.connection import check_path

    study = load_study(folder)
    check_path(study.folder)
    if study.settings.schedule.model_fields_set:  # Dagster judges a cron expression, and is slow to load
        from surveillance_platform.pipeline.resources import check_schedule

        check_schedule(study)
    data = read_inbox(study)
    # Printed first, since what the files hold is the best help with a wrong [monitor].
    click.echo(printable("\n".join([f"Study {study.name}", *describe_input(data, None if show_all else 30)])))
    monitored = sets_to_fit(data, study)
    read_truth(study)
    click.echo(printable("\n".join(describe_monitoring(data, monitored, study.settings))))
