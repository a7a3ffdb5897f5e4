"""`surveil cases`."""

from contextlib import suppress
from pathlib import Path

import click

from surveillance_platform.cli import printable
from surveillance_platform.cli.run import say
from surveillance_platform.errors import InputError, UsageError


@click.command("cases")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.argument("exposure")
@click.argument("outcome")
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="A CSV file, which only you can read. On Windows it takes the access of its folder.",
)
@click.option("--blind", is_flag=True, help="Leave out the dose's date and the window.")
def command(folder: Path, exposure: str, outcome: str, output: Path, blind: bool) -> None:
    """List the events behind a pair, in all its windows, for chart review.

    EXPOSURE and OUTCOME are ids or names. Fill in the column `confirmed` with yes or no, and give the file to
    an analysis as confirmed = "FILE". It holds patients' ids.
    """
    from surveillance_platform.inputs.ids import without_formulas
    from surveillance_platform.inputs.issues import Issues, counted
    from surveillance_platform.records.cases import TELLING, list_cases
    from surveillance_platform.records.progress import showing_progress
    from surveillance_platform.records.sources.reviews import review_rows
    from surveillance_platform.store.study_files import refuse_own_place, write_privately
    from surveillance_platform.study import load_study

    study = load_study(folder)
    refuse_own_place(study, output)
    if output.suffix.lower() != ".csv":
        raise UsageError(f"--output {output} must end in .csv")
    with suppress(InputError):
        if output.is_file() and review_rows(output, "", study.settings, Issues())[1]["confirmed"].count():
            raise UsageError(f"--output {output} holds verdicts, which would be lost; name another file")
    with showing_progress("Records", say) as progress:
        cases = list_cases(study, exposure, outcome, progress)
    write_privately(
        output, without_formulas(cases.drop(TELLING if blind else ())).write_csv(include_bom=True)
    )
    said = f"Wrote {counted(cases.height, 'event')} to {output}; {cases['confirmed'].null_count():,} blank."
    click.echo(printable(f"{said} Review the events of every window alike. The file holds patients' ids."))
