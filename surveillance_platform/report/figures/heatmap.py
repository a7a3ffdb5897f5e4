"""The probability of raised risk, for every pair at every period."""

from __future__ import annotations

import polars as pl

from surveillance_platform.analysis.decisions.signals import JUDGED
from surveillance_platform.report.figures.layout import (
    LABELLED,
    PERIOD_LABEL,
    VIEW_SELECTORS,
    in_views,
    status_text,
    thin_looks,
)
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import FAULTS, MODELS, Results
from surveillance_platform.report.theme import INK, SHORTENED, in_order
from surveillance_platform.report.vega import ROWS, alt, cached_chart
from surveillance_platform.tables import LOOK

# Pale in the middle, where there is little evidence, and never so dark as to hide a number or an outline.
SHADES = {0: "#4393C3", 0.1: "#9CCAE1", 0.25: "#D9E9F2", 0.5: "#F7F7F7"}
SHADES |= {0.75: "#FCE1D1", 0.9: "#F5AC8B", 1: "#DA6A55"}
_ON_MODELS = "Signals rest on this, under either model."
_ON_TESTS = (
    "Signals rest on the test, not on this number. The factor model can shrink a lone signal to near 0.5."
)
SIGNS = {"no_data": "·", "few_controls": "†", "not_converged": "?"}


def heatmap_figures(results: Results) -> tuple[Figure, Figure]:
    """The heatmap of Pr(theta > 0) and that of Pr(beta > 0). They share their rows."""
    cells, thinned = thin_looks(results, results["probability_heatmap"], results.shown_periods)
    cells = in_views(results, results.named(cells).sort(pl.col("model") != "pairwise", "period_id"))
    signal = results.settings.signal
    outlined = "" if signal.min_rate_ratio != 1 else f"Outlined: above the threshold of {signal.threshold:g}."
    signals = (pl.col("prob_theta_positive") > signal.threshold) & bool(outlined)
    if results.settings.tested:
        tests = results["sequential_tests"].select(*LOOK, "evidence_stands")
        cells = cells.join(tests, on=LOOK, how="left", maintain_order="left")
        outlined = "Outlined: past the test's boundary." if len(tests) else ""
        signals = pl.col("evidence_stands").fill_null(False)
    has_data = pl.col("status") != "no_data"
    rows = cells.select(
        *VIEW_SELECTORS,
        *("exposure", "exposure_order", "outcome", "row_order", "period_id"),
        model=pl.col("model").replace(MODELS),
        theta=pl.when(has_data).then("prob_theta_positive").round(3),
        beta=pl.when(has_data).then("prob_beta_positive").round(3),
        status=status_text(),
        sign=pl.col("status").replace_strict(SIGNS, default=""),
        signals=signals & (has_data if results.settings.tested else pl.col("status").is_in(JUDGED)),
    )
    signs = [
        f"{sign} {FAULTS[status].lower()}" for status, sign in SIGNS.items() if status in cells["status"]
    ]
    key = " ".join(filter(None, [f"Marks: {', '.join(signs)}." if signs else "", thinned]))
    selectors = {"model": "Model"} | VIEW_SELECTORS
    looks, values = rows["period_id"].n_unique(), {"labels": results.dates}
    step, columns = (
        32 if looks > 3 else 70 // max(looks, 1) + 20,
        4 if looks <= 4 else 2 if looks <= 12 else 1,
    )
    basis = _ON_TESTS if results.settings.tested else _ON_MODELS
    theta = Figure(
        "heatmap_theta",
        "Pr(θ > 0): evidence of raised risk, corrected for bias",
        "The probability that the exposure raises the outcome's rate, once bias is taken out. "
        f"Near 0.5, the data say nothing either way. {basis}",
        lambda: _chart("theta", "Pr(θ > 0)", step, columns),
        [rows],
        selectors,
        f"{outlined} {key}".strip(),
        values,
    )
    beta = Figure(
        "heatmap_beta",
        "Pr(β > 0): evidence of raised risk, with the bias still in it",
        "The probability that the effect and the bias together are positive. A pair that is red here and "
        "pale in the corrected heatmap is explained by bias. No signal rests on this."
        + (" β is the databases' weighted mean." if len(results.databases) > 1 else ""),
        lambda: _chart("beta", "Pr(β > 0)", step, columns),
        [rows],
        selectors,
        key,
        values,
    )
    return theta, beta


@cached_chart
def _chart(quantity: str, title: str, step: int, columns: int) -> alt.FacetChart:
    value = f"datum.{quantity}"
    shades = alt.Scale(domain=list(SHADES), range=list(SHADES.values()), interpolate="lab")
    legend = alt.Legend(
        gradientLength=200, gradientThickness=10, values=[0, 0.25, 0.5, 0.75, 1], format=".2~f"
    )
    cells = (
        alt.Chart()
        .transform_calculate(period=PERIOD_LABEL)
        .encode(
            x=alt.X(
                "period_id:O",
                title="Period",
                axis=alt.Axis(
                    labelAngle=0,
                    labelExpr=LABELLED,
                    labelOverlap=True,
                    labelSeparation=4,
                    ticks=False,
                    domain=False,
                    labelPadding=4,
                ),
            ),
            y=alt.Y(
                "outcome:N",
                title=None,
                sort=in_order("row_order"),
                axis=alt.Axis(ticks=False, domain=False, labelPadding=6, labelExpr=SHORTENED),
            ),
            tooltip=[
                alt.Tooltip("exposure:N", title="Exposure"),
                alt.Tooltip("outcome:N", title="Outcome"),
                alt.Tooltip("period:N", title="Period"),
                alt.Tooltip(f"{quantity}:Q", title=title, format=".3f"),
                alt.Tooltip("status:N", title="Status"),
            ],
        )
    )
    number = f"{value} > 0.99 ? '>.99' : {value} < 0.01 ? '<.01' : slice(format({value}, '.2f'), 1)"
    layers = [
        cells.mark_rect(color="#D9D9D9", stroke="white"),
        cells.transform_filter(f"isValid({value})")
        .mark_rect(stroke="white")
        .encode(color=alt.Color(f"{quantity}:Q", title=title, scale=shades, legend=legend)),
        cells.transform_calculate(text=f"(isValid({value}) ? ({number}) : '') + datum.sign")
        .mark_text(fontSize=10, color=INK)
        .encode(text="text:N"),
    ]
    if quantity == "theta":
        layers.append(
            cells.transform_filter("datum.signals").mark_rect(filled=False, stroke=INK, strokeWidth=1.6)
        )
    panel = alt.layer(*layers, data=ROWS).properties(width=alt.Step(step), height=alt.Step(21))
    facet = alt.Facet("exposure:N", title=None, sort=in_order("exposure_order"))
    return panel.facet(facet, columns=columns).resolve_axis(x="independent")
