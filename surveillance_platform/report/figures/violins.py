"""Half-violins of theta over the periods: for one pair, and for one exposure under both models."""

import numpy as np
import polars as pl

from surveillance_platform.report.figures.bias_distribution import bias_distributions
from surveillance_platform.report.figures.layout import by_evidence, outcome_page, thin_looks
from surveillance_platform.report.figures.violin_chart import BIAS, OUTLINE_SCORES, violin_chart
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import FAULTS, MODELS, PAIR, Results
from surveillance_platform.tables.effects import QUANTILE_SCORES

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
        lambda: violin_chart(width, faults, has_truth, by_outcome=False),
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
        lambda: violin_chart(width, faults, has_truth, by_outcome=True),
        [effects, bias],
        {"exposure": "Exposure", "page": "Outcomes, strongest evidence first"},
        note,
        values,
    )
    return pair, exposure


def _effects(results: Results, posterior: pl.DataFrame) -> pl.DataFrame:
    key = ["period_id", "model", *PAIR]
    outline = pl.col("theta").list.gather([QUANTILE_SCORES.index(score) for score in OUTLINE_SCORES])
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
                np.append(OUTLINE_SCORES, [-1.96, 0, 1.96])
            ).round(3)
            database = results.databases.get(row["database_id"])
            shared = {
                "exposure": row["exposure"],
                # No outcome's label ends in a space, so none can fall in this row.
                "outcome": f"Bias in {database} " if database else "Bias ",
                "outcome_order": -1 / row["panel_order"],
                "mark": FAULTS.get(row["status"], BIAS),
                "look": periods.index(row["period_id"]) + 1,
            }
            summary = {"outline": outline, "median": median, "lower": lower, "upper": upper}
            rows += [shared | summary | {"model": model} for model in MODELS.values()]
    return pl.DataFrame(rows) if rows else pl.DataFrame(schema={"mark": pl.String})
