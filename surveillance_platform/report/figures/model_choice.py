"""Figures for choosing a model: bias families, influential controls, the rank, and intervals' widths."""

from __future__ import annotations

import polars as pl

from surveillance_platform.report.figures.layout import ratio_tooltips, status_text
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import FAULTS, Results
from surveillance_platform.report.theme import (
    BLUE,
    GREEN,
    GREY,
    INK,
    PURPLE,
    SHORTENED,
    VERMILION,
    in_order,
    null_line,
    row_axis,
)
from surveillance_platform.report.vega import ROWS, alt, cached_chart

FAMILIES = {"normal": "Normal", "student_t": "Student t", "mixture": "Mixture"}


def family_scores(results: Results) -> Figure:
    scores = results.in_panels(results["bias_family_scores"]).filter(pl.col("family") != "normal")
    fault = pl.col("status").filter(pl.col("status") != "ok").min().over("panel").str.to_lowercase()
    rows = scores.with_columns(status=status_text()).select(
        "panel_order",
        "gain",
        "gain_se",
        panel=pl.concat_str("panel", pl.format("({})", fault), separator=" ", ignore_nulls=True),
        family=pl.col("family").replace(FAMILIES),
        lower=pl.col("gain") - 2 * pl.col("gain_se"),
        upper=pl.col("gain") + 2 * pl.col("gain_se"),
    )
    return Figure(
        "bias_family_scores",
        "How well each bias family predicts a control that is left out",
        "A bar wholly to the right of the dashed line says that the heavier-tailed family describes these "
        f"controls better than the normal does. This study uses: {FAMILIES[results.settings.model.bias]}.",
        _scores_chart,
        [rows],
        note="Summed over the controls at each exposure's latest period, with two standard errors each way.",
    )


@cached_chart
def _scores_chart() -> alt.TopLevelMixin:
    robust = list(FAMILIES.values())[1:]
    title = "Gain in log predictive density over the normal family"
    gains = alt.Chart().encode(
        y=alt.Y("panel:N", title=None, sort=in_order("panel_order"), axis=row_axis()),
        yOffset=alt.YOffset("family:N", scale=alt.Scale(domain=robust)),
        color=alt.Color("family:N", title=None, scale=alt.Scale(domain=robust, range=[GREEN, PURPLE])),
        tooltip=[
            alt.Tooltip("family:N", title="Family"),
            *ratio_tooltips(("gain", "Gain"), ("gain_se", "SE")),
        ],
    )
    shape = alt.Shape("family:N", title=None, scale=alt.Scale(domain=robust, range=["circle", "square"]))
    return alt.layer(
        null_line("x"),
        gains.mark_rule(strokeWidth=1.5).encode(
            alt.X("lower:Q", title=title, axis=alt.Axis(tickCount=7)), x2="upper:Q"
        ),
        gains.mark_point(filled=True, size=45, opacity=1).encode(alt.X("gain:Q", title=title), shape),
        data=ROWS,
    ).properties(width=480, height=alt.Step(12))


def control_influence(results: Results) -> Figure:
    controls = results.in_panels(results["control_influence"]).sort(
        -pl.col("outlier").sum().over("panel").cast(pl.Int64), "panel_order", "family", "outcome_order"
    )
    sway = (pl.col("mu_shift") ** 2 + pl.col("tau_shift") ** 2).rank("ordinal", descending=True)
    rows = controls.select(
        "panel",
        "outcome",
        pl.col("mu_shift", "tau_shift", "tail_probability").round_sig_figs(3),
        family=pl.col("family").replace(FAMILIES),
        kind=pl.when("outlier").then(pl.lit("Outlier")).otherwise(pl.lit("Other control")),
        is_named=pl.col("outlier") & (sway.over("panel", "family", "outlier") == 1),
    )
    return Figure(
        "control_influence",
        "How much each negative control moves the bias",
        "Each point is a control: the posterior mean with it, less the mean without it. An outlier has "
        "under a 1% chance given the other controls, and the most influential is named. Check that it is "
        "truly unrelated to the exposure.",
        _influence_chart,
        [rows],
        {"panel": "Exposure"},
        "At the latest period, under each bias family.",
    )


@cached_chart
def _influence_chart() -> alt.FacetChart:
    kinds = ["Outlier", "Other control"]
    numbers = (
        ("tail_probability", "Tail probability"),
        ("mu_shift", "Shift in μ"),
        ("tau_shift", "Shift in τ"),
    )
    points = alt.Chart().encode(
        x=alt.X(
            "mu_shift:Q",
            title="Shift in μ, the centre",
            scale=alt.Scale(padding=15),
            axis=alt.Axis(tickCount=5),
        ),
        y=alt.Y(
            "tau_shift:Q",
            title="Shift in τ, the scale",
            scale=alt.Scale(padding=20),
            axis=alt.Axis(tickCount=5),
        ),
    )
    chart = alt.layer(
        null_line("x"),
        null_line("y"),
        points.mark_point(filled=True, opacity=0.8).encode(
            size=alt.SizeValue(40, {"test": "datum.kind == 'Outlier'", "value": 110}),
            color=alt.Color("kind:N", title=None, scale=alt.Scale(domain=kinds, range=[VERMILION, GREY])),
            shape=alt.Shape(
                "kind:N", title=None, scale=alt.Scale(domain=kinds, range=["triangle-up", "circle"])
            ),
            tooltip=[alt.Tooltip("outcome:N", title="Control"), *ratio_tooltips(*numbers)],
        ),
        points.transform_calculate(label="datum.is_named ? datum.outcome : ''")
        .mark_text(
            dy=-12, fontSize=10, color=INK, limit=170, align=alt.expr("datum.mu_shift < 0 ? 'left' : 'right'")
        )
        .encode(text="label:N"),
        data=ROWS,
    ).properties(width=250, height=220)
    return chart.facet(column=alt.Column("family:N", title=None, sort=list(FAMILIES.values())))


def rank_posterior(results: Results) -> Figure:
    ranks = results["rank_posterior"].sort(-pl.col("period_id"), "rank")
    return Figure(
        "rank_posterior",
        "The learned rank",
        "How many patterns the effects share across exposures and outcomes. At 0, whatever effects there are "
        "stand alone.",
        _rank_chart,
        [ranks.select("rank", "probability", look=pl.format("Period {}", results.dated(bare=True)))],
        {"look": "Period"},
        "Posterior over the number of factors that matter.",
    )


@cached_chart
def _rank_chart() -> alt.TopLevelMixin:
    bars = alt.Chart().encode(
        x=alt.X("rank:O", title="Number of factors", axis=alt.Axis(labelAngle=0)),
        y=alt.Y(
            "probability:Q",
            title="Posterior probability",
            scale=alt.Scale(domain=[0, 1]),
            axis=alt.Axis(tickCount=5),
        ),
        tooltip=[alt.Tooltip("rank:O", title="Factors"), *ratio_tooltips(("probability", "Probability"))],
    )
    labels = bars.mark_text(dy=-7, fontSize=11, color=INK).encode(
        text=alt.Text("probability:Q", format=".2f")
    )
    return alt.layer(bars.mark_bar(color=BLUE), labels, data=ROWS).properties(width=alt.Step(50), height=200)


_QUANTITIES = {"theta": "θ, corrected for bias", "beta": "β, with the bias still in it"}
_COLUMNS = ("Period", "Factor model", "Pairwise model", "Reduction")


def endpoint_precision(results: Results) -> Figure:
    """The paper's table of interval widths at the last period, drawn as a chart so that it exports too."""
    cells = []
    table = results.named(results["endpoint_precision"]).sort("exposure_order", "quantity")
    for row in table.iter_rows(named=True):
        texts = [
            results.when(row["period_id"], bare=True),
            _width(row, "factor"),
            _width(row, "pairwise"),
            _percent(row["reduction"]),
        ]
        exposure = row["exposure"] + ("" if row["status"] == "ok" else f" ({FAULTS[row['status']].lower()})")
        shared = (exposure, row["exposure_order"], _QUANTITIES[row["quantity"]])
        cells += [(*shared, column, text) for column, text in zip(_COLUMNS, texts, strict=True)]
    rows = pl.DataFrame(cells, ["exposure", "exposure_order", "quantity", "column", "text"], orient="row")
    return Figure(
        "endpoint_precision",
        "Width of the 95% intervals at each exposure's last period",
        "Reduction is how much narrower the factor model's intervals are on average. Narrower is better only "
        "if the intervals still hold the truth, which an evaluation on the controls measures.",
        _precision_chart,
        [rows],
        note="Mean (SD) over the outcomes of interest, on the log scale.",
    )


@cached_chart
def _precision_chart() -> alt.FacetChart:
    heads = alt.Axis(
        orient="top", labelAngle=0, ticks=False, domainColor=INK, labelPadding=6, labelFontSize=12
    )
    names = alt.Axis(ticks=False, domain=False, labelFontSize=12, labelPadding=8, labelExpr=SHORTENED)
    return (
        alt.Chart(ROWS, width=alt.Step(92), height=alt.Step(22))
        .mark_text(fontSize=12, color=INK)
        .encode(
            x=alt.X("column:N", title=None, scale=alt.Scale(domain=_COLUMNS), axis=heads),
            y=alt.Y("exposure:N", title=None, sort=in_order("exposure_order"), axis=names),
            text="text:N",
        )
        .facet(column=alt.Column("quantity:N", title=None, sort="descending"))
    )


def _width(row: dict, model: str) -> str:
    mean, sd = row[f"{model}_width_mean"], row[f"{model}_width_sd"]
    return "" if mean is None else f"{mean:.3f}" if sd is None else f"{mean:.3f} ({sd:.3f})"


def _percent(fraction: float | None) -> str:
    return "" if fraction is None else f"{fraction:.1%}".replace("-", "\N{MINUS SIGN}")
