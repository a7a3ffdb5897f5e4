"""The plan as one HTML file. Its figures are drawn beforehand, so it has no script and loads nothing."""

from __future__ import annotations

from collections.abc import Sequence
from importlib.resources import files

import jinja2
import polars as pl
from markupsafe import Markup

from surveillance_platform.planning.summary import PairPlan
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.theme import GREY, PALETTE, null_line
from surveillance_platform.report.vega import ROWS, alt, cached_chart, render
from surveillance_platform.study import Study
from surveillance_platform.version import VERSION

_DASHES = ([1, 0], [7, 3], [2, 2], [7, 2, 2, 2])  # so that the lines differ in black and white too


def render_plan(
    study: Study, plans: Sequence[PairPlan], notes: Sequence[str], warnings: Sequence[str]
) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string((files(__package__) / "plan.html").read_text(encoding="utf-8"))
    style = (files("surveillance_platform.report") / "assets" / "report.css").read_text(encoding="utf-8")
    return template.render(
        study=study,
        plans=plans,
        overview=[plan.overview() for plan in plans],
        notes=notes,
        warnings=warnings,
        figures=_figures,
        style=style,
        version=VERSION,
    )


def _figures(plan: PairPlan) -> list[Markup]:
    """Each figure as SVG. None holds any text from the study."""
    ratios = tuple(plan.rows["rate_ratio"].unique().sort())
    null = ratios.index(plan.pair.design.signal.min_rate_ratio)
    by_look = plan.rows.select("look", "power", line=pl.col("rate_ratio").rank("dense") - 1)
    labels = {"labels": [f"{each:g}" for each in ratios]}
    figures = (
        Figure(
            "by_look",
            "Power by look",
            "",
            lambda: _by_look(len(ratios), null, plan.wanted),
            [by_look],
            values=labels,
        ),
        Figure("by_ratio", "Power by the last look", "", lambda: _by_ratio(plan.wanted), [plan.curve]),
    )
    return [Markup(render(figure.spec(), "svg").decode()) for figure in figures]


@cached_chart
def _by_look(lines: int, null: int, wanted: float) -> alt.LayerChart:
    order = list(range(lines))
    legend = alt.Legend(
        title="Rate ratio", labelExpr="labels[datum.value]", symbolType="stroke", symbolSize=500, columns=5
    )
    colours = [GREY if line == null else PALETTE[(line - 1) % len(PALETTE)] for line in order]
    dashes = [_DASHES[(line - 1) % len(_DASHES)] for line in order]
    base = alt.Chart().encode(
        alt.X(
            "look:Q",
            title="Look",
            scale=alt.Scale(zero=False, nice=False, padding=8),
            axis=alt.Axis(format="d", tickMinStep=1),
        ),
        _power(),
    )
    colour = alt.Color("line:N", scale=alt.Scale(domain=order, range=colours), legend=legend)
    dash = alt.StrokeDash("line:N", scale=alt.Scale(domain=order, range=dashes), legend=legend)
    last = base.transform_joinaggregate(last="max(look)").transform_filter("datum.look == datum.last")
    ends = last.mark_point(filled=True, opacity=1, stroke=None).encode(
        fill=alt.Fill("line:N", scale=alt.Scale(domain=order, range=colours), legend=None)
    )
    return _panel(null_line("y", wanted), base.mark_line().encode(colour, dash), ends)


@cached_chart
def _by_ratio(wanted: float) -> alt.LayerChart:
    x = alt.X(
        "rate_ratio:Q",
        title="True rate ratio",
        scale=alt.Scale(type="log", nice=False),
        axis=alt.Axis(format="~g", tickCount=6, labelOverlap="greedy", labelSeparation=6),
    )
    return _panel(null_line("y", wanted), alt.Chart().mark_line(color=PALETTE[0]).encode(x, _power()))


def _power() -> alt.Y:
    return alt.Y(
        "power:Q",
        title="Chance of a signal",
        scale=alt.Scale(domain=[0, 1]),
        axis=alt.Axis(format="%", tickCount=5),
    )


def _panel(*layers: alt.Chart) -> alt.LayerChart:
    return alt.LayerChart(layer=list(layers), data=ROWS, width=310, height=190)
