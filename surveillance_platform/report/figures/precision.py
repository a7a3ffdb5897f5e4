"""The paper's table of interval widths at the last period, drawn so that it exports as a figure does."""

from __future__ import annotations

import polars as pl

from surveillance_platform.report.charting import ROWS, alt, drawing
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import FAULTS, Results
from surveillance_platform.report.theme import INK, SHORTENED, in_order

_QUANTITIES = {"theta": "θ, corrected for bias", "beta": "β, with the bias still in it"}
_COLUMNS = ("Period", "Factor model", "Pairwise model", "Reduction")


def endpoint_precision(results: Results) -> Figure:
    cells = []
    table = results.named(results["endpoint_precision"]).sort("exposure_order", "quantity")
    for row in table.iter_rows(named=True):
        texts = [
            results.when(row["period_id"], bare=True),
            _width(row, "factor"),
            _width(row, "pairwise"),
            _percent(row["reduction"]),
        ]
        exposure = row["exposure"] + ("" if row["status"] == "ok" else f" ({FAULTS[row['status']].lower()})")
        shared = (exposure, row["exposure_order"], _QUANTITIES[row["quantity"]])
        cells += [(*shared, column, text) for column, text in zip(_COLUMNS, texts, strict=True)]
    rows = pl.DataFrame(cells, ["exposure", "exposure_order", "quantity", "column", "text"], orient="row")
    return Figure(
        "endpoint_precision",
        "Width of the 95% intervals at each exposure's last period",
        "Reduction is how much narrower the factor model's intervals are on average. Narrower is better only "
        "if the intervals still hold the truth, which an evaluation on the controls measures.",
        _chart,
        [rows],
        note="Mean (SD) over the outcomes of interest, on the log scale.",
    )


@drawing
def _chart() -> alt.FacetChart:
    heads = alt.Axis(
        orient="top", labelAngle=0, ticks=False, domainColor=INK, labelPadding=6, labelFontSize=12
    )
    names = alt.Axis(ticks=False, domain=False, labelFontSize=12, labelPadding=8, labelExpr=SHORTENED)
    return (
        alt.Chart(ROWS, width=alt.Step(92), height=alt.Step(22))
        .mark_text(fontSize=12, color=INK)
        .encode(
            x=alt.X("column:N", title=None, scale=alt.Scale(domain=_COLUMNS), axis=heads),
            y=alt.Y("exposure:N", title=None, sort=in_order("exposure_order"), axis=names),
            text="text:N",
        )
        .facet(column=alt.Column("quantity:N", title=None, sort="descending"))
    )


def _width(row: dict, model: str) -> str:
    mean, sd = row[f"{model}_width_mean"], row[f"{model}_width_sd"]
    return "" if mean is None else f"{mean:.3f}" if sd is None else f"{mean:.3f} ({sd:.3f})"


def _percent(fraction: float | None) -> str:
    return "" if fraction is None else f"{fraction:.1%}".replace("-", "\N{MINUS SIGN}")
