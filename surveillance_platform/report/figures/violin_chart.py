"""The drawing of half-violins over the periods, from quantiles, with a column for each model."""

from __future__ import annotations

import numpy as np

from surveillance_platform.report.charting import ROWS, alt, drawing
from surveillance_platform.report.figures.layout import ratio_tooltips
from surveillance_platform.report.results import FAULTS, MODELS
from surveillance_platform.report.theme import BLUE, GREEN, GREY, INK, ORANGE, VERMILION, in_order, null_line

# Fifteen of the stored quantiles outline the central 99% of a posterior.
OUTLINE_SCORES = np.arange(-7, 8) * 3 / 8
BIAS = "Bias"
_STYLES = {
    MODELS["factor"]: (BLUE, "circle"),
    MODELS["pairwise"]: (ORANGE, "circle"),
    BIAS: (GREEN, "circle"),
    FAULTS["no_data"]: ("#A0A0A0", "diamond"),
    FAULTS["not_converged"]: (VERMILION, "triangle-up"),
    FAULTS["few_controls"]: (GREY, "square"),
}


@drawing
def violin_chart(width: int, faults: tuple[str, ...], has_truth: bool, by_outcome: bool) -> alt.FacetChart:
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
    first, step, last = OUTLINE_SCORES[0], OUTLINE_SCORES[1] - OUTLINE_SCORES[0], len(OUTLINE_SCORES) - 1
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
