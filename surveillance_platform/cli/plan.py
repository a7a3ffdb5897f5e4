"""`surveil plan`."""

from pathlib import Path
from typing import Any

import click

from surveillance_platform.cli import printable


@click.command("plan")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "-r",
    "--rate-ratio",
    "rate_ratios",
    metavar="RR",
    type=float,
    multiple=True,
    help="A true rate ratio; repeat it for several.  [default: 1.5, 2 and 4]",
)
@click.option(
    "--power",
    type=click.IntRange(50, 99),
    default=80,
    show_default=True,
    metavar="PERCENT",
    help="The power to find the doses and the least rate ratio for.",
)
@click.option(
    "--bias-sd",
    type=float,
    metavar="SD",
    help="The spread of the log bias.  [default: 0.2, or 0 under MaxSPRT]",
)
@click.option(
    "--controls",
    type=click.IntRange(0, 1000),
    metavar="N",
    help="The number of negative controls.  [default: the study's, or else 30]",
)
@click.option(
    "--comparator-ratio",
    type=float,
    metavar="RATIO",
    help="A comparison's time over the time at risk.  [default: from [records], or else none]",
)
@click.option(
    "--per-period", is_flag=True, help="The projection's amounts are each period's own, and not cumulative."
)
def command(folder: Path, rate_ratios: tuple[float, ...], power: int, **assumed: Any) -> None:
    """Work out power and time to signal, before any data.

    Reads projected doses or expected counts from DIR/plan, or else from the inbox, and plans the test under
    [signal]. Writes only DIR/plan.html, for the protocol, and its numbers as DIR/plan.csv.
    """
    import numpy as np
    import polars as pl

    from surveillance_platform.inputs.ids import without_formulas
    from surveillance_platform.planning.design import RATE_RATIOS, checked_ratios
    from surveillance_platform.planning.page import render_plan
    from surveillance_platform.planning.projection import Assumptions, Projection
    from surveillance_platform.planning.summary import PairPlan, describe_test
    from surveillance_platform.store.files import replacing
    from surveillance_platform.study import load_study

    study, ratios = load_study(folder), checked_ratios(np.array(rate_ratios or RATE_RATIOS))
    projection, plans = Projection(study, Assumptions(**assumed)), []
    notes = [
        *describe_test(study.settings.signal.alpha, projection.pairs[0].design),
        *dict.fromkeys(projection.notes),
    ]
    warnings = list(dict.fromkeys(projection.warnings))
    click.echo(printable("\n".join([f"Plan for {study.name}", *notes])))
    for pair in projection.pairs:
        plans.append(plan := PairPlan.of(pair, ratios, power / 100))
        columns = [[column.name, *column] for column in plan.by_ratio()]
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
        click.secho(printable(f"\n{plan.title}"), bold=True)
        click.echo(
            printable(
                "\n".join(
                    [*plan.facts(), *("  ".join(["", *row]).rstrip() for row in zip(*padded, strict=True))]
                )
            )
        )

    page = render_plan(study, plans, notes, warnings)
    rows = pl.concat(plan.labelled_rows() for plan in plans)
    for name, text in (("plan.html", page), ("plan.csv", without_formulas(rows).write_csv())):
        with replacing(study.folder / name) as partial:
            partial.write_bytes(text.encode())
    lines = [
        *projection.advice,
        *(f"Warning: {warning}" for warning in warnings),
        f"Curves and boundaries: {folder / 'plan.html'}",
    ]
    click.echo(printable("\n" + "\n".join(lines)))
