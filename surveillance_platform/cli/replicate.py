"""`surveil replicate`."""

import sys
from collections.abc import Sequence
from typing import Any

import click

from surveillance_platform.cli.simulate import design_options
from surveillance_platform.errors import UsageError
from surveillance_platform.simulation.design import Design

_INFERENCES = ("modular", "joint", "paper")


@click.command("replicate")
@click.option(
    "--studies", type=click.IntRange(2), default=200, show_default=True, help="Studies to simulate."
)
@click.option(
    "--inference", type=click.Choice(_INFERENCES), multiple=True, help="May be repeated. Default: all three."
)
@click.option(
    "--at-look",
    metavar="N",
    type=int,
    multiple=True,
    help="A period to fit; may be repeated. Default: the last.",
)
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to fit on. Default: this machine.")
def command(
    studies: int, inference: Sequence[str], at_look: Sequence[int], scheduler: str | None, **sizes: Any
) -> None:
    """Measure coverage and error over many simulated studies.

    Each study is the one that `surveil simulate` writes, with seeds counting up from --seed. Prints a table
    on a terminal, and CSV in a pipe.
    """
    design = Design(**sizes)
    looks = sorted(set(at_look)) or [design.looks]
    if outside := [look for look in looks if not 1 <= look <= design.looks]:
        raise UsageError(f"--at-look must be from 1 to --looks ({design.looks}), not {outside[0]}")

    import polars as pl

    from surveillance_platform.simulation.replication import replicate, summarise
    from surveillance_platform.study.settings import ComputeSettings

    inferences = [each for each in _INFERENCES if each in inference or not inference]
    tasks = replicate(design, studies, inferences, looks, ComputeSettings(scheduler=scheduler))
    with click.progressbar(
        tasks, studies, "Fitting", file=sys.stderr, hidden=not sys.stderr.isatty()
    ) as scores:
        summary = summarise(pl.concat(list(scores)))
    if not sys.stdout.isatty():
        click.echo(summary.write_csv(float_precision=4), nl=False)
        return
    plain: dict[str, Any] = {"tbl_hide_column_data_types": True, "tbl_hide_dataframe_shape": True}
    with pl.Config(
        **plain, tbl_rows=-1, tbl_cols=-1, tbl_width_chars=-1, float_precision=3, tbl_formatting="NOTHING"
    ):
        click.echo(summary)


command.params += design_options()
