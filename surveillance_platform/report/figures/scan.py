"""The scan's alerts: where each lies in the tree, and its events by day."""

from __future__ import annotations

import polars as pl

from surveillance_platform.report.figures.onset import days_figure
from surveillance_platform.report.hypothesis_text import on_days
from surveillance_platform.report.number_text import count_texts
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import Results
from surveillance_platform.report.theme import DASHED, GREY, INK, VERMILION
from surveillance_platform.report.vega import ROWS, alt, cached_chart

_MOST_ABOVE, _MOST_WITHIN = 5, 6
_ROLES = {"Wider branch": GREY, "Alert": VERMILION, "Code within it": INK}
_NODE = ["period_id", "exposure_id", "node_id"]
_SELECTORS = {"exposure": "Exposure", "outcome": "Branch"}


def branch_figure(results: Results, alerts: pl.DataFrame) -> Figure:
    """It has a view for each of these rows of `hypotheses`."""
    wider, alert, within = _ROLES
    places = []
    for row in alerts.to_dicts():
        line = [*((each, wider) for each in row["ancestors"][-_MOST_ABOVE:]), (row["node_id"], alert)]
        codes = [(each, within) for each in row["codes"] if each != row["node_id"]][:_MOST_WITHIN]
        view = row["exposure"], row["outcome"], row["period_id"], row["comparison_id"]
        places += [(*view, *each, place) for place, each in enumerate(line + codes)]
    rows = pl.DataFrame(places, [*_SELECTORS, *_NODE, "role", "place"], orient="row")
    rows = rows.join(
        results.rows("scan_alerts", rows.select(_NODE).unique()), on=_NODE, maintain_order="left"
    )
    rows = rows.filter(pl.col("observed") > 0, pl.col("expected") > 0).with_columns(observed_max=None)
    counts = ["{} against {}".format(*count_texts(row)) + on_days(row) for row in rows.to_dicts()]
    rows = rows.select(
        *_SELECTORS,
        *("role", "place", "p_value"),
        node=results.node_label(),
        counts=pl.Series(counts, dtype=pl.String),
        ratio=(pl.col("observed") / pl.col("expected")).round_sig_figs(3),
        usual=(pl.col("expected_with_bias") / pl.col("expected")).round_sig_figs(3),
    )
    return Figure(
        "scan_branches",
        "Where the excess lies in the tree (a hypothesis)",
        "From the widest branch above the alert down to its codes with the greatest excess. Each line "
        "starts at the ratio that bias typically gives. Where days are scanned, each has its own window.",
        _branches,
        [rows],
        _SELECTORS,
    )


def day_figure(results: Results, alerts: pl.DataFrame) -> Figure:
    own = alerts.select(
        *_SELECTORS, "period_id", "node_id", "first_day", "last_day", exposure_id="comparison_id"
    )
    rows = own.join(results.rows("scan_days", own.select(_NODE)), on=_NODE, maintain_order="left_right")
    return days_figure(
        "scan_days",
        "The branch's events by day since the dose",
        "Expected if its events fell on the same days as those of all other diagnoses.",
        rows,
        _SELECTORS,
    )


@cached_chart
def _branches() -> alt.LayerChart:
    colors = alt.Scale(domain=[*_ROLES], range=[*_ROLES.values()])
    scale = alt.Scale(type="log", padding=12, nice=False)
    x = alt.X(
        "ratio:Q", title="Observed over expected events", scale=scale, axis=alt.Axis(format="~g", tickCount=5)
    )
    nodes = alt.Chart().encode(
        alt.Y("node:N", title=None, sort=alt.SortField("place"), axis=alt.Axis(labelLimit=220)),
        tooltip=["node:N", "counts:N", alt.Tooltip("p_value:Q", title="p", format=".2~g")],
    )
    colored = nodes.encode(x, alt.Color("role:N", scale=colors, legend=alt.Legend(title=None, orient="top")))
    layers = [
        alt.Chart().mark_rule(strokeDash=DASHED, color=GREY).encode(x=alt.datum(1)),
        colored.mark_rule(strokeWidth=2).encode(x2="usual:Q"),
        colored.mark_point(filled=True, size=80, opacity=1),
        nodes.mark_text(align="left", dx=10).encode(x=alt.value("width"), text="counts:N"),
    ]
    return alt.LayerChart(data=ROWS, layer=layers, width=300, height=alt.Step(24))
