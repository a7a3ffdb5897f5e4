"""Rate ratios with their intervals on a log axis, several to a row: the drawing behind every forest plot."""

from __future__ import annotations

from collections.abc import Mapping
from math import exp, log
from typing import NamedTuple, Self

import polars as pl

from surveillance_platform.report.charting import ROWS, alt
from surveillance_platform.report.figures.layout import ratio_tooltips, status_text
from surveillance_platform.report.theme import (
    INK,
    dotted_if_faulty,
    in_order,
    null_line,
    row_axis,
)

_USUAL_REACH = log(20)
_SHAPES = ("square", "circle", "diamond", "triangle-up", "triangle-down", "cross")


def estimates(frame: pl.DataFrame, series: pl.Expr, prefix: str) -> pl.DataFrame:
    """Posterior summaries of `prefix`, under the names that `interval_chart` draws."""
    ends = {name: f"{prefix}_{name}" for name in ("median", "lower", "upper")}
    return frame.with_columns(**ends, series=series, status=status_text())


def own_estimates(frame: pl.DataFrame, series: str) -> pl.DataFrame:
    """Rows of `pair_estimates`, likewise."""
    return frame.with_columns(
        median="log_rr",
        lower="log_rr_lower",
        upper="log_rr_upper",
        series=pl.lit(series),
        status=pl.lit("ok"),
    )


def interval_rows(frame: pl.DataFrame, *kept: str) -> pl.DataFrame:
    """Just the columns that are drawn, with log rate ratios turned to rate ratios."""
    ratios = pl.col("median", "lower", "upper", *(["truth"] if "truth" in frame else [])).exp()
    return frame.select(*kept, "row", "row_order", "period_id", "series", "status", ratios.round_sig_figs(4))


class Panel(NamedTuple):
    """The drawing's shape. `height` is that of one row."""

    colours: tuple[tuple[str, str], ...]
    width: int
    height: int
    has_truth: bool

    @classmethod
    def of(cls, rows: pl.DataFrame, colours: Mapping[str, str], width: int) -> Self:
        height = 10 + 9 * max(rows.group_by("row").agg(pl.col("series").n_unique())["series"], default=1)
        return cls(tuple(colours.items()), width, height, "truth" in rows)


def interval_chart(panel: Panel) -> alt.LayerChart:
    """One panel. An interval that is unbounded or very long ends in an arrow; no estimate is cut off."""
    width, height, colours = panel.width, panel.height, dict(panel.colours)
    axis = alt.Axis(values=alt.ExprRef("ticks"), format="~g", labelOverlap=False, labelFlush=False)
    scale = alt.Scale(type="log", domain=[alt.ExprRef("low"), alt.ExprRef("high")], nice=False, clamp=True)

    def x(column: str) -> alt.X:
        return alt.X(f"{column}:Q", title="Rate ratio", scale=scale, axis=axis)

    y = alt.Y(
        "row:N",
        title=None,
        sort=in_order("row_order"),
        axis=row_axis(),
        scale=alt.Scale(paddingInner=0, paddingOuter=0, type="band"),
    )
    names = list(colours)
    shapes = [_SHAPES[place % len(_SHAPES)] for place in range(len(names))]
    colour = alt.Color("series:N", title=None, scale=alt.Scale(domain=names, range=list(colours.values())))
    shape = alt.Shape("series:N", title=None, scale=alt.Scale(domain=names, range=shapes))
    tooltip = [
        alt.Tooltip("row:N", title="Name"),
        alt.Tooltip("series:N", title="Estimate"),
        *ratio_tooltips(("median", "Rate ratio"), ("lower", "Lower 95%"), ("upper", "Upper 95%")),
        alt.Tooltip("status:N", title="Status"),
    ]
    # Each series takes a lane of its row, counting only the series that the row has.
    lane = alt.YOffset("lane:Q", scale=alt.Scale(domain=[-height / 18, height / 18]))
    laid = (
        alt.Chart()
        .transform_calculate(turn=f"indexof({names}, datum.series)")
        .transform_joinaggregate(first="min(turn)", last="max(turn)", groupby=["row"])
        .transform_calculate(lane="datum.turn - (datum.first + datum.last) / 2")
        .encode(y=y, yOffset=lane)
    )
    bars = laid.transform_filter("isValid(datum.lower) || isValid(datum.upper)").transform_calculate(
        start="isValid(datum.lower) ? datum.lower : low",
        end="isValid(datum.upper) ? datum.upper : high",
    )
    faults = (
        alt.Chart()
        .transform_filter("datum.status != 'ok'")
        .transform_aggregate(status="max(status)", row_order="min(row_order)", groupby=["row"])
        .encode(y=y, x=alt.XValue("width"), text="status:N")
    )
    layers = [
        null_line("x", at=1),
        bars.mark_rule(strokeWidth=1.5).encode(
            x("start"), x2="end:Q", color=colour, strokeDash=dotted_if_faulty(), tooltip=tooltip
        ),
        laid.transform_filter("isValid(datum.median)")
        .mark_point(filled=True, size=38, opacity=1)
        .encode(x("median"), color=colour, shape=shape, tooltip=tooltip),
        faults.mark_text(align="left", dx=6, fontSize=10, fontStyle="italic", color=INK),
    ]
    for end, side, beyond in (
        ("start", "left", "datum.start <= low"),
        ("end", "right", "datum.end >= high"),
    ):
        arrow = bars.transform_filter(beyond).mark_point(
            shape=f"triangle-{side}", filled=True, size=30, opacity=1
        )
        layers.append(arrow.encode(x(end), color=colour))
    if panel.has_truth:
        truth = alt.Chart().transform_filter("isValid(datum.truth)")
        layers.append(
            truth.mark_tick(color=INK, thickness=1.5, size=height - 6, opacity=1).encode(x("truth"), y)
        )
    step = alt.Step(height, **{"for": "position"})
    return alt.LayerChart(data=ROWS, layer=layers, width=width, height=step)


def axis_values(rows: pl.DataFrame) -> dict[str, object]:
    """The `values` of a figure that `interval_chart` draws."""
    low, high = _limits(rows)
    return {"low": low, "high": high, "ticks": _ticks(low, high)}


def _ticks(low: float, high: float) -> list[float]:
    if high / low < 8:
        ticks = [0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5]
    elif high / low < 600:
        ticks = [digit * 10.0**power for power in range(-3, 3) for digit in (1, 2, 5)]
    else:
        ticks = [10.0**power for power in range(-12, 13, 1 if high / low < 1e7 else 3)]
    return [tick for tick in ticks if low <= tick <= high]


def _limits(rows: pl.DataFrame) -> tuple[float, float]:
    points = pl.col("median", *(["truth"] if "truth" in rows else [])).log()
    ends = pl.col("lower", "upper").log().clip(-_USUAL_REACH, _USUAL_REACH)
    values = rows.select(points, ends).unpivot()["value"].drop_nulls().clip(-30, 30).to_list()
    return exp(min([*values, -0.4]) - 0.1), exp(max([*values, 0.4]) + 0.1)
