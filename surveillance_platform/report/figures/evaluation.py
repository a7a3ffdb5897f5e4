"""Figures of an evaluation: power against false alarms, time to signal, and the controls' calibration."""

from __future__ import annotations

from typing import Any

import polars as pl

from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import Results
from surveillance_platform.report.theme import (
    BLUE,
    DASHED,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    VERMILION,
    in_order,
)
from surveillance_platform.report.vega import ROWS, alt, cached_chart
from surveillance_platform.tables.evaluation import METHODS, PATTERNS

# The calibrated p-value stands in for calibrated MaxSPRT, and the two never appear together.
_COLOURS = dict(zip(METHODS, (INK, BLUE, ORANGE, VERMILION, PURPLE, GREEN, GREEN), strict=True))
_MARKS = ("circle", "square", "diamond", "cross", "triangle-down", "triangle-up", "triangle-up")
_SHAPES = dict(zip(METHODS, _MARKS, strict=True))
_TITLES = {pattern: title for pattern, (_, title) in PATTERNS.items()}
_SELECTORS = {"signals": "Pattern"}


def power_against_false_alarms(results: Results) -> Figure:
    own = pl.concat(results[name].with_columns(pattern=pl.lit(each)) for each, (name, _) in PATTERNS.items())
    nulls = own.filter(rate_ratio=1).select("pattern", "method", false_alarm_rate="signal_rate")
    points = own.filter(pl.col("rate_ratio") > 1).join(nulls, on=["pattern", "method"])
    points = points.rename(lambda name: name.replace("signal_rate", "power")).with_columns(is_own=True)
    curves = results["matched_power"].with_columns(is_own=False)
    columns = ("method", "is_own", "false_alarm_rate", "power", "power_lower", "power_upper")
    rows = _in_panels(pl.concat([points, curves], how="diagonal"), *columns)
    return Figure(
        "power_against_false_alarms",
        "Power against false alarms",
        "Higher at the same false-alarm rate is better. A method that lies further right has bought its "
        "power with false alarms.",
        lambda: _power_chart(_methods(rows)),
        [rows],
        _SELECTORS,
        note="Points are the study's own thresholds, with 95% intervals. Lines follow other thresholds.",
    )


@cached_chart
def _power_chart(methods: tuple[str, ...]) -> alt.FacetChart:
    base = alt.Chart().encode(
        x=_percent(alt.X, "false_alarm_rate", "False alarms"),
        color=_by_method(alt.Color, _COLOURS, methods),
        tooltip=_tooltips(false_alarm_rate="False alarms", power="Power"),
    )
    power, marked = _percent(alt.Y, "power", "Power", domain=[0, 1]), base.transform_filter("datum.is_own")
    chart = alt.layer(
        base.transform_filter("!datum.is_own").mark_line(strokeWidth=1.3).encode(power),
        marked.mark_rule(opacity=0.5).encode(alt.Y("power_lower:Q", title="Power"), y2="power_upper:Q"),
        marked.mark_point(filled=True, size=70, opacity=1).encode(
            power, _by_method(alt.Shape, _SHAPES, methods)
        ),
        data=ROWS,
    )
    return _faceted(chart.properties(width=240, height=260), columns=3)


def time_to_signal(results: Results) -> Figure:
    rows = _in_panels(results["time_to_signal"], "method", "look", "signal_rate")
    return Figure(
        "time_to_signal",
        "Time to signal",
        "The first panel is the false alarms, which build up over the periods. Read each method's speed in "
        "the other panels against it.",
        lambda: _time_chart(_methods(rows)),
        [rows],
        _SELECTORS,
        note="At the study's own thresholds. Each exposure's first period counts as 1.",
    )


@cached_chart
def _time_chart(methods: tuple[str, ...]) -> alt.FacetChart:
    lines = alt.Chart().encode(
        x=alt.X(
            "look:Q",
            title="Exposure's nth period",
            scale=alt.Scale(zero=False, nice=False, padding=8),
            axis=alt.Axis(format="d", tickMinStep=1),
        ),
        y=_percent(alt.Y, "signal_rate", "Pairs that have signalled", domain=[0, 1]),
        color=_by_method(alt.Color, _COLOURS, methods),
        tooltip=[alt.Tooltip("look:Q", title="Exposure's nth period"), *_tooltips(signal_rate="Signalled")],
    )
    marks = lines.mark_point(filled=True, size=22, opacity=1).encode(_by_method(alt.Shape, _SHAPES, methods))
    return _faceted(
        alt.layer(lines.mark_line(strokeWidth=1.3), marks, data=ROWS).properties(width=180, height=220), 4
    )


def control_calibration(results: Results) -> Figure:
    rows = results["control_calibration"].with_columns(
        panel="method", order=pl.col("method").cast(pl.Enum(METHODS)).to_physical()
    )
    return Figure(
        "control_calibration",
        "Calibration of the held-out controls",
        "At an expected share of 5%, a control appears raised if its probability of raised risk is over 95%. "
        "Above the dashed line a method overstates the evidence; below it, it is cautious.",
        lambda: _calibration_chart(_methods(rows)),
        [rows],
        note="At each pair's last period, beside scattered signals, with 95% intervals.",
    )


@cached_chart
def _calibration_chart(methods: tuple[str, ...]) -> alt.FacetChart:
    base = alt.Chart().encode(x=_percent(alt.X, "nominal", "Expected share"))
    observed = base.encode(
        y=_percent(alt.Y, "observed", "Controls that appear raised"),
        color=_by_method(alt.Color, _COLOURS, methods).legend(None),
        tooltip=_tooltips(nominal="Expected", observed="Observed"),
    )
    chart = alt.layer(
        observed.mark_area(opacity=0.2).encode(
            _percent(alt.Y, "observed_lower", "Controls that appear raised"), y2="observed_upper:Q"
        ),
        base.mark_line(color=GREY, strokeDash=DASHED, strokeWidth=1).encode(
            _percent(alt.Y, "nominal", "Controls that appear raised")
        ),
        observed.mark_line(point=True),
        data=ROWS,
    )
    return _faceted(chart.properties(width=240, height=240), columns=3)


def _in_panels(frame: pl.DataFrame, *columns: str) -> pl.DataFrame:
    """With a `panel` for each rate ratio, and the label of each pattern as `signals`."""
    panels = {ratio: f"Rate ratio {ratio:g}" for ratio in frame["rate_ratio"].unique()} | {1.0: "No effect"}
    return frame.sort(pl.col("pattern").cast(pl.Enum([*PATTERNS])), maintain_order=True).select(
        *columns,
        signals=pl.col("pattern").replace(_TITLES),
        panel=pl.col("rate_ratio").replace_strict(panels, return_dtype=pl.String),
        order="rate_ratio",
    )


def _faceted(chart: Any, columns: int) -> alt.FacetChart:
    return chart.facet(alt.Facet("panel:N", title=None, sort=in_order("order")), columns=columns)


def _methods(rows: pl.DataFrame) -> tuple[str, ...]:
    return tuple(method for method in METHODS if method in rows["method"])


def _by_method(channel: Any, looks: dict[str, str], methods: tuple[str, ...]) -> Any:
    scale = alt.Scale(domain=list(methods), range=[looks[method] for method in methods])
    return channel("method:N", title=None, scale=scale)


def _percent(channel: Any, column: str, title: str, **scale: Any) -> Any:
    return channel(
        f"{column}:Q", title=title, scale=alt.Scale(**scale), axis=alt.Axis(format="%", tickCount=5)
    )


def _tooltips(**titles: str) -> list[alt.Tooltip]:
    shares = [alt.Tooltip(f"{column}:Q", title=title, format=".1%") for column, title in titles.items()]
    return [alt.Tooltip("method:N", title="Method"), *shares]
