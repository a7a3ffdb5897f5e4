"""Half-violins of theta over the periods: for one pair, and for one exposure under both models."""

from __future__ import annotations

import numpy as np
import polars as pl

from surveillance_platform.report.figures.bias_density import bias_distributions
from surveillance_platform.report.figures.layout import by_evidence, outcome_page, ratio_tooltips, thin_looks
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import FAULTS, MODELS, Results
from surveillance_platform.report.theme import BLUE, GREEN, GREY, INK, ORANGE, VERMILION, in_order, null_line
from surveillance_platform.report.vega import ROWS, alt, cached_chart
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.effects import QUANTILE_SCORES

# Fifteen of the stored quantiles outline the central 99% of a posterior.
_OUTLINE_SCORES = np.arange(-7, 8) * 3 / 8
_BIAS = "Bias"
_STYLES = {
    MODELS["factor"]: (BLUE, "circle"),
    MODELS["pairwise"]: (ORANGE, "circle"),
    _BIAS: (GREEN, "circle"),
    FAULTS["no_data"]: ("#A0A0A0", "diamond"),
    FAULTS["not_converged"]: (VERMILION, "triangle-up"),
    FAULTS["few_controls"]: (GREY, "square"),
}


@cached_chart
def _violin_chart(width: int, faults: tuple[str, ...], has_truth: bool, by_outcome: bool) -> alt.FacetChart:
    """One tall row, or a short row for each outcome. A row's `look` is its place in `labels`, from 1."""
    panel = _panel(width, faults, has_truth, *((90, None) if by_outcome else (260, "θ (log rate ratio)")))
    column = alt.Column("model:N", title=None)
    if by_outcome:
        header = alt.Header(labelAngle=0, labelAlign="left", labelFontSize=11, labelFontWeight="normal")
        row = alt.Row("outcome:N", title=None, sort=in_order("outcome_order"), header=header)
        chart = panel.facet(row=row, column=column, spacing=12).resolve_scale(y="independent")
    else:
        chart = panel.facet(column=column)
    # Vega-Lite miswires shared scales when a layer of a facet flattens, so it is done before the facet.
    return (
        chart.transform_calculate(
            low="datum.outline ? datum.outline[0] : 0",
            high="datum.outline ? peek(datum.outline) : 0",
            i="sequence(datum.outline ? length(datum.outline) : 1)",
        )
        .transform_joinaggregate(lowest="min(low)", highest="max(high)", groupby=["outcome"])
        .transform_flatten(["i"])
    )


def _panel(
    width: int, faults: tuple[str, ...], has_truth: bool, height: int, y_title: str | None
) -> alt.LayerChart:
    looks, end = alt.ExprRef("sequence(1, length(labels))"), alt.ExprRef("length(labels)")
    axis = alt.Axis(values=looks, labelExpr="labels[datum.value]", labelOverlap=True, labelSeparation=4)
    x = alt.X("look:Q", title="Period", axis=axis, scale=alt.Scale(domain=[0.5, end], nice=False))

    def y(column: str) -> alt.Y:
        scale = alt.Scale(nice=False, padding=6)
        return alt.Y(f"{column}:Q", title=y_title, scale=scale, axis=alt.Axis(tickCount=height // 45 + 2))

    colours, shapes = zip(*_STYLES.values(), strict=True)
    legend = alt.Legend(values=list(faults), title=None) if faults else None
    colour = alt.Color("mark:N", scale=alt.Scale(domain=list(_STYLES), range=colours), legend=legend)
    shape = alt.Shape("mark:N", scale=alt.Scale(domain=list(_STYLES), range=shapes), legend=legend)
    once = alt.Chart().transform_filter("datum.i == 0")
    estimated = once.transform_filter("isValid(datum.median)").transform_calculate(
        period="labels[datum.look]",
        ratio="exp(datum.median)",
        ratio_lower="exp(datum.lower)",
        ratio_upper="exp(datum.upper)",
    )
    tooltip = [
        alt.Tooltip("period:O", title="Period"),
        alt.Tooltip("mark:N", title="Estimate"),
        *ratio_tooltips(("ratio", "Rate ratio"), ("ratio_lower", "Lower 95%"), ("ratio_upper", "Upper 95%")),
    ]
    area = _outlines().mark_area(orient="horizontal", interpolate="monotone", opacity=0.4)
    unestimated = once.transform_filter("!isValid(datum.median)").mark_text(
        angle=270, fontSize=10, color=GREY
    )
    layers = [
        # Unseen, and the same under both models, so that the two panels of a row share a scale.
        once.mark_rule(opacity=0, aria=False).encode(x, y("lowest"), y2="highest:Q"),
        area.encode(x, y("value"), x2="edge:Q", detail="look:O", color=colour),
        null_line("y"),
        estimated.mark_rule(strokeWidth=1.6).encode(x, y("lower"), y2="upper:Q", color=colour),
        estimated.mark_point(filled=True, size=42, opacity=1).encode(
            x, y("median"), color=colour, shape=shape, tooltip=tooltip
        ),
        unestimated.encode(x, y=alt.YValue(height / 2), text="mark:N"),
    ]
    if has_truth:
        truth = alt.Chart().transform_filter("isValid(datum.truth)").transform_aggregate(truth="min(truth)")
        layers.insert(3, truth.mark_rule(color=INK, strokeWidth=1.2).encode(y("truth")))
    return alt.LayerChart(data=ROWS, layer=layers, width=width, height=height)


def _outlines() -> alt.Chart:
    """A density from quantiles q at normal scores z: the normal density at z, over the slope of q there."""
    first, step, last = _OUTLINE_SCORES[0], _OUTLINE_SCORES[1] - _OUTLINE_SCORES[0], len(_OUTLINE_SCORES) - 1
    return (
        alt.Chart()
        .transform_filter("isValid(datum.outline)")
        .transform_calculate(
            value="datum.outline[datum.i]", left="max(datum.i - 1, 0)", right=f"min(datum.i + 1, {last})"
        )
        .transform_calculate(
            density=f"densityNormal({first} + datum.i * {step}) * (datum.right - datum.left) "
            "/ max(datum.outline[datum.right] - datum.outline[datum.left], 0.001)"
        )
        .transform_joinaggregate(peak="max(density)", groupby=["model", "outcome", "look"])
        .transform_calculate(edge="datum.look + 0.75 * datum.density / datum.peak")
    )


_OUTCOMES_IN_A_VIEW = 6
_MOST_BIAS_ROWS = 4


def violin_figures(results: Results) -> tuple[Figure, Figure]:
    """The figure for a pair and the one for an exposure. They share their rows, which are many."""
    posterior, thinned = thin_looks(results, results.posterior, results.detailed_periods)
    periods = posterior["period_id"].unique().sort().to_list()
    values = {"labels": [0, *(results.when(period, bare=True) for period in periods)]}
    width = min(390, 80 + 60 * len(periods))
    with_bias = len(results.databases) <= _MOST_BIAS_ROWS
    effects, bias = _effects(results, posterior), _bias(results, periods if with_bias else [])
    marks = {*effects.drop_nulls("median")["mark"].unique(), *bias["mark"]}
    faults = tuple(fault for fault in FAULTS.values() if fault in marks)
    note = "Points: medians. Bars: 95% intervals. Dashed: no effect."
    has_truth = effects["truth"].is_not_null().any()
    note += " Solid: the truth." if has_truth else ""
    note = f"{note} {thinned}".strip()
    pair = Figure(
        "theta_over_looks",
        "Bias-corrected effect over the periods",
        "Each half-violin is the posterior of θ, the log rate ratio once bias is taken out, from all data "
        "up to that period. 0 is no effect, 0.69 a doubling and 1.39 a fourfold rise. The interval stops "
        "narrowing at a floor set by the spread of the bias, however much data arrives.",
        lambda: _violin_chart(width, faults, has_truth, by_outcome=False),
        [effects],
        {"exposure": "Exposure", "outcome": "Outcome"},
        note,
        values,
    )
    joint = results.settings.model.inference == "joint"
    top_row = (
        "Above them is the bias that the negative controls predict for a new outcome; both models start from "
        f"it{', and joint inference then refines it' if joint else ''}. "
    )
    exposure = Figure(
        "factor_and_pairwise",
        "Factor model beside the pairwise model (log rate ratios)",
        f"Each outcome's row is its θ. {top_row if with_bias else ''}The factor model shares strength across "
        "pairs, so it is usually narrower, but it can shrink a lone signal.",
        lambda: _violin_chart(width, faults, has_truth, by_outcome=True),
        [effects, bias],
        {"exposure": "Exposure", "page": "Outcomes, strongest evidence first"},
        note,
        values,
    )
    return pair, exposure


def _effects(results: Results, posterior: pl.DataFrame) -> pl.DataFrame:
    key = ["period_id", "model", *PAIR]
    outline = pl.col("theta").list.gather([QUANTILE_SCORES.index(score) for score in _OUTLINE_SCORES])
    quantiles = results["effect_quantiles"].select(*key, outline=outline.list.eval(pl.element().round(3)))
    truth = results["true_effects"].select(*PAIR, truth="theta")
    rows = posterior.join(quantiles, on=key, how="left").join(truth, on=PAIR, how="left").sort(key)
    return (
        by_evidence(results, rows)
        .select(
            "exposure",
            "outcome",
            "outcome_order",
            "truth",
            page=outcome_page(_OUTCOMES_IN_A_VIEW),
            model=pl.col("model").replace(MODELS),
            mark=pl.col("status").replace_strict(FAULTS, default=pl.col("model").replace(MODELS)),
            look=pl.col("period_id").rank("dense"),
            outline=pl.when(pl.col("theta_median").is_not_null()).then("outline"),
            median="theta_median",
            lower="theta_lower",
            upper="theta_upper",
        )
        .with_columns(pl.col(pl.Float64).round(3))
    )


def _bias(results: Results, periods: list[int]) -> pl.DataFrame:
    rows = []
    for row, distribution in bias_distributions(results, results.detailed_periods) if periods else ():
        if row["period_id"] in periods:
            *outline, lower, median, upper = distribution.quantiles(
                np.append(_OUTLINE_SCORES, [-1.96, 0, 1.96])
            ).round(3)
            database = results.databases.get(row["database_id"])
            shared = {
                "exposure": row["exposure"],
                # No outcome's label ends in a space, so none can fall in this row.
                "outcome": f"Bias in {database} " if database else "Bias ",
                "outcome_order": -1 / row["panel_order"],
                "mark": FAULTS.get(row["status"], _BIAS),
                "look": periods.index(row["period_id"]) + 1,
            }
            summary = {"outline": outline, "median": median, "lower": lower, "upper": upper}
            rows += [shared | summary | {"model": model} for model in MODELS.values()]
    return pl.DataFrame(rows) if rows else pl.DataFrame(schema={"mark": pl.String})
