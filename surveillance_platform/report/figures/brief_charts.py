"""The three figures of a signal's brief. Their axes are dates, counts and plain rate ratios."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from surveillance_platform.analysis.decisions.signals import in_force
from surveillance_platform.report.figures.layout import LABELLED, ratio_tooltips
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.period_text import spaced
from surveillance_platform.report.results import Results
from surveillance_platform.report.theme import DASHED, GREY, INK, VERMILION, null_line
from surveillance_platform.report.vega import ROWS, alt, cached_chart
from surveillance_platform.tables import LOOK, PAIR
from surveillance_platform.tables.inputs import CONTROL

_SELECTORS = {"exposure": "Exposure", "outcome": "Outcome"}
_WIDTH, _HEIGHT = 290, 150


def brief_figures(
    results: Results, signals: pl.DataFrame, own: pl.DataFrame, controls: pl.DataFrame
) -> list[Figure]:
    """The figures, each with a view for each row of `signals`. `signal_points` gives `own` and `controls`."""
    period = pl.col("period_id")
    looks = (
        signals.select(*PAIR, *_SELECTORS, last="period_id", first="first_period_id")
        .join(results.looks, on=PAIR, maintain_order="left_right")
        .filter(period <= pl.col("last"), pl.col("status") != "no_data")
        .filter(
            period.is_in(results.shown_periods) | (period == pl.col("first")) | (period == pl.col("last"))
        )
    )
    times = _times(results)
    looks = looks.with_columns(
        time=pl.col("period_id").replace_strict(times, return_dtype=pl.Int64), period=results.dated(bare=True)
    )
    drawn = set(looks["period_id"])
    is_thinned = len(results.shown_periods) < len(results.periods)
    span = (
        [each for each in results.periods if min(drawn) <= each <= max(drawn)]
        if is_thinned and drawn
        else drawn
    )
    labels = {times[each]: results.when(each, bare=True) for each in spaced(sorted(span), 4)}
    note = "Not every period is drawn." if is_thinned else ""
    events, ratios, test = (
        replace(figure, note=note, values={"ticks": list(labels), "labels": labels})
        for figure in (_events(looks), _ratios(looks), _test(results, looks))
    )
    return [events, ratios, _among_controls(signals, own, controls), test]


def _own_points(results: Results, pairs: pl.DataFrame) -> pl.DataFrame:
    """Add each row's uncorrected rate ratio as `point`. Without an estimate, use its lower bound, or 0."""
    floor = pl.when(pl.col("beyond_grid") > 0).then("beyond_grid")
    return (
        results.estimates_for(pairs)
        .with_columns(
            point=pl.coalesce(
                "log_rr",
                floor,
                "log_rr_lower",
                pl.when(pl.col("log_rr_upper").is_not_null()).then(-pl.lit(float("inf"))),
            ).exp(),
            lower=pl.col("log_rr_lower").exp(),
            upper=pl.col("log_rr_upper").exp(),
        )
        .drop_nulls("point")
    )


def signal_points(results: Results, signals: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The uncorrected estimates of the signals, and of their exposures' negative controls."""
    monitored = results["monitored_set"].filter("included")
    own = signals.select(LOOK).join(monitored, on=LOOK, maintain_order="left")
    controls = results.latest(monitored.filter(role=CONTROL)).join(signals, on="exposure_id", how="semi")
    return results.named(_own_points(results, own)), results.named(_own_points(results, controls))


def _times(results: Results) -> dict[int, int]:
    """Each period's position on the axis: its last day, or its id if any period has no date."""
    ends = dict(results["periods"].select("period_id", pl.col("end_date").cast(pl.Int64)).drop_nulls().rows())
    is_dated = set(results.periods) <= set(ends) and len(set(ends.values())) == len(ends)
    return ends if is_dated else {period: period for period in results.periods}


def _series(looks: pl.DataFrame, columns: dict[str, pl.Expr]) -> pl.DataFrame:
    return pl.concat(
        looks.select(
            *_SELECTORS,
            "time",
            "period",
            series=pl.lit(name),
            value=value.round_sig_figs(6),
            marked="signals",
        )
        for name, value in columns.items()
    ).drop_nulls("value")


def _has_counts() -> pl.Expr:
    return pl.col("expected").is_not_null().any().over(PAIR) & pl.col("observed").is_not_null().any().over(
        PAIR
    )


def _events(looks: pl.DataFrame) -> Figure:
    looks = looks.filter(_has_counts())
    observed = "Observed" if looks["observed_max"].is_null().all() else "Observed, at least"
    columns = {observed: pl.col("observed"), "Expected": pl.col("expected")}
    return Figure(
        "observed_and_expected",
        "Events so far, observed and expected",
        "Expected with no effect, before any correction for bias.",
        lambda: _two_lines(tuple(columns), "Events", marks=False),
        [_series(looks, columns)],
        _SELECTORS,
    )


def _ratios(looks: pl.DataFrame) -> Figure:
    """The rate ratio over time, which replaces the figure of events where the input has no counts."""
    columns = {"Rate ratio": pl.col("rate_ratio"), "Lower end of its interval": pl.col("rate_ratio_lower")}
    return Figure(
        "rate_ratio_over_time",
        "The rate ratio so far",
        "The input has no observed and expected counts for this pair.",
        lambda: _two_lines(tuple(columns), "Rate ratio", marks=False),
        [_series(looks.filter(~_has_counts()), columns)],
        _SELECTORS,
    )


def _test(results: Results, looks: pl.DataFrame) -> Figure:
    is_tested = results.settings.tested
    columns = (
        {"Evidence": pl.col("score"), "Boundary": pl.when(pl.col("boundary").is_finite()).then("boundary")}
        if is_tested
        else {
            "Probability": pl.col("probability"),
            "Threshold": in_force(results.written, lambda rule: rule.threshold),
        }
    )
    title = "Test score" if is_tested else "Probability"
    if not results.settings.corrected:
        critical = pl.when(pl.col("critical_value").is_finite()).then("critical_value")
        columns = {"Evidence": pl.col("log_likelihood_ratio"), "Critical value": critical}
        title = "Log likelihood ratio"
    return Figure(
        "test_against_boundary",
        f"The evidence against its {'boundary' if is_tested else 'threshold'}",
        "Filled points: it signals."
        + (" The boundary allows for testing every period." if is_tested else ""),
        lambda: _two_lines(tuple(columns), title, marks=True),
        [_series(looks, columns)],
        _SELECTORS,
    )


def _among_controls(signals: pl.DataFrame, own: pl.DataFrame, controls: pl.DataFrame) -> Figure:
    numbers = pl.col("point", "lower", "upper").round_sig_figs(4)
    order = signals.select(PAIR).join(controls, on="exposure_id", how="semi", maintain_order="left")
    return Figure(
        "among_controls",
        "Among the negative controls",
        "Each outcome's own rate ratio and 95% interval, before correction. The exposure causes none of the "
        "grey ones. A triangle lies past the edge.",
        _caterpillar,
        [
            order.join(own, on=PAIR, maintain_order="left").select(
                *_SELECTORS, numbers, name="outcome", is_own=True
            ),
            controls.select("exposure", numbers, name="outcome", is_own=False),
        ],
        _SELECTORS,
    )


@cached_chart
def _two_lines(names: tuple[str, ...], title: str, marks: bool) -> alt.LayerChart:
    axis = alt.Axis(values=alt.ExprRef("ticks"), labelExpr=LABELLED, labelOverlap=True)
    legend = alt.Legend(title=None, orient="top", symbolType="stroke", offset=4)
    lines = alt.Chart().encode(
        alt.X(
            "time:Q", title="Data to period", axis=axis, scale=alt.Scale(zero=False, nice=False, padding=8)
        ),
        alt.Y("value:Q", title=title, axis=alt.Axis(tickCount=5)),
        alt.Color("series:N", scale=alt.Scale(domain=names, range=[VERMILION, GREY]), legend=legend),
        tooltip=[
            alt.Tooltip("period:N", title="Period"),
            alt.Tooltip("value:Q", title=title, format=",.3~f"),
        ],
    )
    dashes = alt.StrokeDash("series:N", scale=alt.Scale(domain=names, range=[[1, 0], DASHED]), legend=legend)
    own = lines.transform_filter(alt.datum.series == names[0])
    layers = [
        lines.mark_line(strokeWidth=1.8).encode(dashes),
        lines.mark_point(filled=True, size=14, opacity=1),
    ]
    if marks:
        fill = alt.FillValue("white", {"test": "datum.marked", "value": VERMILION})
        layers.append(own.mark_point(size=40, strokeWidth=1.5, opacity=1).encode(fill=fill))
    return alt.LayerChart(data=ROWS, layer=layers, width=_WIDTH, height=_HEIGHT)


@cached_chart
def _caterpillar() -> alt.LayerChart:
    """The axis ends near the signal, so that one wild control cannot squeeze the rest."""
    ranked = (
        alt.Chart()
        .transform_calculate(
            own="datum.is_own ? datum.point : 0", reach="datum.is_own && datum.upper || datum.point"
        )
        .transform_joinaggregate(own="max(own)", reach="max(reach)")
        .transform_calculate(edge="max(1.5, 1.05 * min(datum.reach, 2.5 * max(datum.own, 1)))")
        .transform_window(rank="row_number()", sort=[alt.SortField("point")])
        .transform_calculate(
            start="min(datum.lower || 0, datum.edge)",
            end="min(datum.upper || datum.edge, datum.edge)",
            at="min(datum.point, datum.edge)",
            shape="datum.point > datum.edge ? 'triangle-right' : 'circle'",
            kind="datum.is_own ? 'This outcome' : 'Negative controls'",
        )
        .encode(
            y=alt.Y("rank:Q", axis=None, scale=alt.Scale(zero=False, nice=False, padding=8)),
            color=alt.Color(
                "kind:N",
                scale=alt.Scale(domain=["This outcome", "Negative controls"], range=[VERMILION, GREY]),
                legend=alt.Legend(title=None, orient="top", offset=4),
            ),
            tooltip=[alt.Tooltip("name:N", title="Outcome"), *ratio_tooltips(("point", "Rate ratio"))],
        )
    )

    def x(column: str) -> alt.X:
        return alt.X(
            f"{column}:Q", title="Rate ratio", scale=alt.Scale(nice=False), axis=alt.Axis(tickCount=6)
        )

    def if_own(value: float, otherwise: float) -> dict[str, object]:
        return {"condition": {"test": "datum.is_own", "value": value}, "value": otherwise}

    layers = [
        ranked.mark_rule().encode(
            x("start"), x2="end:Q", strokeWidth=if_own(2, 0.8), opacity=if_own(1, 0.45)
        ),
        null_line("x", at=1).mark_rule(color=INK, strokeDash=DASHED),
        ranked.mark_point(filled=True, opacity=1).encode(
            x("at"), shape=alt.Shape("shape:N", scale=None), size=if_own(70, 14)
        ),
    ]
    return alt.LayerChart(data=ROWS, layer=layers, width=_WIDTH, height=_HEIGHT)
