"""`surveil simulate`."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from surveillance_platform.quoting import quoted
from surveillance_platform.simulation.design import Design, flag


@click.command("simulate")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
def command(folder: Path, **sizes: Any) -> None:
    """Write a study from the paper's simulation design.

    DIR must be new or empty. The true effects go in DIR/truth, which the figures read and no model does.
    """
    from surveillance_platform.simulation.folder import write_study
    from surveillance_platform.simulation.paper import simulate_paper

    write_study(simulate_paper(Design(**sizes)), folder)
    click.echo(f"Wrote a simulated study to {folder}. Fit it with:\n  surveil run {quoted(folder)}")


def design_options() -> list[click.Parameter]:
    """A flag for each size of the design."""
    return [
        click.Option(
            [flag(size.name)], default=size.default, show_default=True, help=size.metadata["meaning"]
        )
        for size in fields(Design)
    ]


command.params += design_options()
