"""Forest plots of each exposure's latest period: before and after correction, by rank, and by database."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import cycle
from math import exp, log
from typing import NamedTuple, Self

import polars as pl

from surveillance_platform.report.figures.layout import (
    VIEW_SELECTORS,
    by_evidence,
    in_views,
    ratio_tooltips,
    status_text,
)
from surveillance_platform.report.number_text import Interval
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import MODELS, OWN_DATA, Results
from surveillance_platform.report.theme import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    dotted_if_faulty,
    in_order,
    null_line,
    row_axis,
)
from surveillance_platform.report.vega import ROWS, ChartSpec, alt, cached_chart
from surveillance_platform.tables import LOOK, PAIR

_USUAL_REACH = log(20)
_SHAPES = ("square", "circle", "diamond", "triangle-up", "triangle-down", "cross")


def _estimates(frame: pl.DataFrame, series: pl.Expr, prefix: str) -> pl.DataFrame:
    """Posterior summaries of `prefix`, under the names that `_interval_chart` draws."""
    ends = {name: f"{prefix}_{name}" for name in ("median", "lower", "upper")}
    return frame.with_columns(**ends, series=series, status=status_text())


def _own_estimates(frame: pl.DataFrame, series: str) -> pl.DataFrame:
    """Rows of `pair_estimates`, under the names that `_interval_chart` draws."""
    return frame.with_columns(
        median="log_rr",
        lower="log_rr_lower",
        upper="log_rr_upper",
        series=pl.lit(series),
        status=pl.lit("ok"),
    )


def _interval_rows(frame: pl.DataFrame, *kept: str) -> pl.DataFrame:
    """Just the columns that are drawn, with log rate ratios turned to rate ratios."""
    ratios = pl.col("median", "lower", "upper", *(["truth"] if "truth" in frame else [])).exp()
    return frame.select(*kept, "row", "row_order", "period_id", "series", "status", ratios.round_sig_figs(4))


class Panel(NamedTuple):
    """The layout of a forest plot. `height` is that of one row."""

    colours: tuple[tuple[str, str], ...]
    width: int
    height: int
    has_truth: bool

    @classmethod
    def of(cls, rows: pl.DataFrame, colours: Mapping[str, str], width: int) -> Self:
        height = 10 + 9 * max(rows.group_by("row").agg(pl.col("series").n_unique())["series"], default=1)
        return cls(tuple(colours.items()), width, height, "truth" in rows)


def _interval_chart(panel: Panel) -> alt.LayerChart:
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


def _axis_values(rows: pl.DataFrame) -> dict[str, object]:
    """The limits and ticks of the rate ratio's axis, as a figure's `values`."""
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


_CORRECTED = {model: f"Corrected, {label.lower()}" for model, label in MODELS.items()}


def latest_forest(results: Results) -> Figure:
    posterior = results.latest(results.posterior)
    with_data = (
        results.latest(results["monitored_set"]).filter("included").join(posterior, on=LOOK, how="semi")
    )
    own = _own_estimates(results.named(results.estimates_for(with_data)), OWN_DATA)
    several = own["database_id"].n_unique() > 1
    if several:
        own = own.drop("lower", "upper")
    rows = pl.concat(
        [_estimates(posterior, pl.col("model").replace(_CORRECTED), "theta"), own], how="diagonal"
    )
    truth = results["true_effects"].select(*PAIR, truth="theta")
    if len(truth):
        rows = rows.join(truth, on=PAIR, how="left")
    chart, rows = _by_exposure(
        results, rows, dict(zip([OWN_DATA, *_CORRECTED.values()], (GREY, BLUE, ORANGE), strict=True))
    )
    return Figure(
        "latest_forest",
        "The latest period, before and after correction for bias",
        "Grey is what the pair's own data say, taken at face value"
        + (", with a point for each database" if several else "")
        + ". The models take out the bias that the negative controls reveal, and add its uncertainty. "
        "An arrow goes on past the edge. A grey bar with no point has no finite estimate, as with no events.",
        chart,
        [rows],
        VIEW_SELECTORS,
        "Estimates with 95% intervals. Dashed: no effect."
        + (" Black ticks: the truth." if len(truth) else ""),
        _axis_values(rows),
    )


def rank_sensitivity(results: Results) -> Figure:
    """Empty unless there is more than one fit to compare."""
    ranks = results.named(results.latest(results["rank_sensitivity"]))
    fits = _estimates(ranks, pl.format("Rank {}", "rank"), "theta")
    names = [f"Rank {rank}" for rank in ranks["rank"].drop_nulls().unique().sort()]
    if results.settings.model.rank == "auto":
        learned = results.latest(results.posterior).filter(model="factor")
        fits = pl.concat(
            [fits.drop_nulls("rank"), _estimates(learned, pl.lit("Learned rank"), "theta")], how="diagonal"
        )
        names.insert(0, "Learned rank")
    colours = dict(zip(names, cycle((BLUE, GREEN, PURPLE, SKY, VERMILION)), strict=False))
    chart, rows = _by_exposure(results, fits if len(names) > 1 else fits.clear(), colours)
    lowered = ranks.filter(pl.col("fitted_rank") < pl.col("rank")).select("rank", "fitted_rank").unique()
    notes = [f"Rank {asked} was lowered to {fitted}." for asked, fitted in sorted(lowered.rows())]
    return Figure(
        "rank_sensitivity",
        "Sensitivity to the factor model's rank",
        "The corrected rate ratio at the latest period, with the factor model refitted at each rank. A "
        "conclusion that changes with the rank rests on the model, not on the data.",
        chart,
        [rows],
        VIEW_SELECTORS,
        " ".join(["Medians with 95% intervals. Dashed: no effect.", *notes]),
        _axis_values(rows),
    )


def database_forest(results: Results) -> Figure:
    """Empty unless databases are pooled."""
    alone = results.latest(results["database_effects"]).filter(model="pairwise")
    own = results.estimates_for(alone.select(*LOOK, "database_id"))
    databases = pl.concat(
        [
            _own_estimates(results.named(own), OWN_DATA),
            _estimates(results.named(alone), pl.lit("Corrected, this database alone"), "own_theta"),
        ],
        how="diagonal",
    ).with_columns(
        row=pl.col("database_id").replace(results.databases).fill_null("Database"),
        row_order=pl.col("database_id").rank("dense").fill_null(0).cast(pl.Int64),
    )
    pooled = results.latest(results.posterior).join(alone, on=LOOK, how="semi")
    names = {model: f"Pooled, {label.lower()}" for model, label in MODELS.items()}
    # No database's label ends in a space, so none can fall in this row.
    pooled = _estimates(pooled, pl.col("model").replace(names), "theta").with_columns(
        row=pl.lit("All databases "), row_order=pl.lit(len(results.databases) + 1, pl.Int64)
    )
    rows = by_evidence(results, pl.concat([databases, pooled], how="diagonal").sort("row_order", "series"))
    rows = _interval_rows(rows, "exposure", "outcome")
    series = [OWN_DATA, "Corrected, this database alone", *names.values()]
    colours = dict(zip(series, (GREY, GREEN, BLUE, ORANGE), strict=True))
    return Figure(
        "database_forest",
        "Each database beside the pooled effect",
        "Each database is corrected by its own negative controls. The pooled effect allows for the spread "
        "between databases. A database that reports late contributes its latest data.",
        lambda: _one_panel(Panel.of(rows, colours, width=520)),
        [rows],
        {"exposure": "Exposure", "outcome": "Outcome"},
        "Estimates with 95% intervals, at the latest period. Dashed: no effect." + _spread(results),
        _axis_values(rows),
    )


def _spread(results: Results) -> str:
    spread = results["database_spread"].filter(model="pairwise").sort("period_id")
    if spread.is_empty():
        return ""
    interval = Interval.of_posterior(spread.row(-1, named=True), "spread", "{:.2f}".format)
    return f"\nSD of θ between databases, pairwise model: {interval}."


def _by_exposure(
    results: Results, rows: pl.DataFrame, colours: dict[str, str]
) -> tuple[Callable[[], ChartSpec], pl.DataFrame]:
    rows = in_views(results, rows.sort("series", *PAIR, "median")).with_columns(
        row="outcome", panel=pl.format("{}, {}", "exposure", results.dated())
    )
    alone = rows["exposure"].n_unique() == 1 or (rows["view"] != "").any()
    rows = _interval_rows(rows, *VIEW_SELECTORS, "panel", "exposure_order")
    return lambda: _panels(Panel.of(rows, colours, 560 if alone else 330)), rows


_one_panel = cached_chart(_interval_chart)


@cached_chart
def _panels(panel: Panel) -> alt.FacetChart:
    facet = alt.Facet("panel:N", title=None, sort=in_order("exposure_order"))
    panels = _interval_chart(panel).facet(facet, columns=2, spacing={"row": 16, "column": 30})
    return panels.resolve_axis(x="independent")
