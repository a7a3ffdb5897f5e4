"""A signal's events by day since the dose."""

from __future__ import annotations

import polars as pl

from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import Results
from surveillance_platform.report.theme import DASHED, GREY, INK, VERMILION
from surveillance_platform.report.vega import ROWS, alt, cached_chart
from surveillance_platform.tables import PAIR

_SERIES = {"Most likely cluster": VERMILION, "Other days": GREY, "Expected (dashed)": INK}


def onset_figure(results: Results, signals: pl.DataFrame) -> Figure:
    """It has a view for each row of `signals` with events."""
    days = (
        signals.select(*PAIR, "exposure", "outcome")
        .join(results["onset_days"], on=PAIR, maintain_order="left_right")
        .join(
            results["onset_clusters"].drop("observed", "expected"), on=PAIR, how="left", maintain_order="left"
        )
    )
    return days_figure(
        "events_by_day",
        "Events by day since the dose (exploratory)",
        "Expected if the day made no difference: the same events, spread over the person-time of each day.",
        days,
        {"exposure": "Exposure", "outcome": "Outcome"},
    )


def days_figure(name: str, title: str, caption: str, days: pl.DataFrame, selectors: dict[str, str]) -> Figure:
    """Bars for rows of `day`, `observed` and `expected`, with the cluster from `first_day` to `last_day`."""
    cluster, other, _ = map(pl.lit, _SERIES)
    is_within = pl.col("day").is_between(pl.col("first_day"), pl.col("last_day"))
    rows = days.select(
        *selectors,
        *("day", "observed"),
        pl.col("expected").round_sig_figs(4),
        series=pl.when(is_within).then(cluster).otherwise(other),
    )
    return Figure(name, title, caption, _bars, [rows], selectors)


@cached_chart
def _bars() -> alt.LayerChart:
    colors = alt.Scale(domain=[*_SERIES], range=[*_SERIES.values()])
    legend = alt.Legend(title=None, orient="top", offset=4)
    days = alt.Chart().encode(
        alt.Color("series:N", scale=colors, legend=legend),
        tooltip=["day:Q", "observed:Q", alt.Tooltip("expected:Q", format=".3~r")],
    )

    def x(column: str) -> alt.X:
        return alt.X(f"{column}:Q", title="Days since the dose", scale=alt.Scale(nice=False))

    def y(column: str) -> alt.Y:
        return alt.Y(f"{column}:Q", title="Events", axis=alt.Axis(tickCount=5, tickMinStep=1))

    bars = days.transform_calculate(start="datum.day - 0.42", end="datum.day + 0.42", zero="0").mark_rect()
    line = days.transform_calculate(series="'Expected (dashed)'").mark_line(
        strokeDash=DASHED, interpolate="step"
    )
    layers = [
        bars.encode(x("start"), y("observed"), x2="end:Q", y2="zero:Q"),
        line.encode(x("day"), y("expected")),
    ]
    return alt.LayerChart(data=ROWS, layer=layers, width=340, height=190)
