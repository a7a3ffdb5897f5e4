"""`surveil plan`."""

from pathlib import Path

import click

from surveillance_platform.errors import SurveillanceError


@click.command("plan")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
def command(folder: Path) -> None:
    """Work out power and time to signal, before any data."""
    raise SurveillanceError("this version cannot plan a study yet")
