"""`surveil simulate`."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import click

from surveillance_platform.escapes import quoted
from surveillance_platform.simulation.design import Design, flag


@click.command("simulate")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--records",
    is_flag=True,
    help="Write patient records. Of the sizes below they take --seed, --patients (50000), --exposures (2), "
    "--controls (30), --outcomes (3) and --looks, in months.",
)
@click.option(
    "--programme",
    is_flag=True,
    help="Write the coded claims of a campaign, with a risk in young men. It takes --seed and "
    "--patients (200000).",
)
@click.option(
    "--design",
    type=click.Choice(["historical", "scri", "concurrent", "sccs"]),
    help="With --records: the study's design.  [default: historical]",
)
@click.option(
    "--biases",
    metavar="LIST",
    help="With --records: none, all, or some of age,season,trend,healthy,late,deaths,brands,dose_day.  "
    "[default: the first five]",
)
def command(
    folder: Path, records: bool, programme: bool, design: str | None, biases: str | None, **sizes: Any
) -> None:
    """Write a study from the paper's simulation design, or one of simulated patients.

    DIR must be new or empty. The true effects go in DIR/truth, which the figures read and no model does.
    """
    from surveillance_platform.simulation.folder import write_study
    from surveillance_platform.simulation.paper import simulate_paper

    source = click.get_current_context().get_parameter_source
    given = {name: size for name, size in sizes.items() if source(name) != click.core.ParameterSource.DEFAULT}
    if programme:
        from surveillance_platform.simulation.programme import CAMPAIGN, write_programme

        if records or design or biases or given.keys() - {"seed", "patients"}:
            raise click.UsageError("--programme takes only --seed and --patients")
        write_programme(replace(CAMPAIGN, **given), folder)
    elif records:
        _write_records(folder, design or "historical", biases, given)
    elif design or biases:
        raise click.UsageError("--design and --biases need --records")
    else:
        write_study(simulate_paper(Design(**sizes)), folder)
    click.echo(f"Wrote a simulated study to {folder}. Fit it with:\n  surveil run {quoted(folder)}")


def _write_records(folder: Path, design: str, biases: str | None, given: dict[str, Any]) -> None:
    from surveillance_platform.simulation.patients import BIASES, Population, write_records_study

    if others := sorted(given.keys() - {each.name for each in fields(Population)}):
        raise click.UsageError(f"{flag(others[0])} is of the paper's design, and does not go with --records")
    if biases is not None:
        names = tuple(name.strip() for name in biases.split(",") if name.strip() != "none")
        given["biases"] = BIASES if names == ("all",) else names
    write_records_study(Population(**given), design, folder)


def design_options() -> list[click.Parameter]:
    """A flag for each size of the design."""
    return [
        click.Option(
            [flag(size.name)], default=size.default, show_default=True, help=size.metadata["meaning"]
        )
        for size in fields(Design)
    ]


command.params += design_options()
