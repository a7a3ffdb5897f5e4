"""Forest plots of each exposure's latest period: before and after correction, by rank, and by database."""

from __future__ import annotations

from collections.abc import Callable
from itertools import cycle

import polars as pl

from surveillance_platform.report.charting import Drawing, alt, drawing
from surveillance_platform.report.figures.intervals import (
    Panel,
    axis_values,
    estimates,
    interval_chart,
    interval_rows,
    own_estimates,
)
from surveillance_platform.report.figures.layout import VIEW_SELECTORS, by_evidence, in_views
from surveillance_platform.report.pair_text import OWN_DATA
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import MODELS, PAIR, Results
from surveillance_platform.report.theme import BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION, in_order

_CORRECTED = {model: f"Corrected, {label.lower()}" for model, label in MODELS.items()}
_LOOK = ["period_id", *PAIR]


def latest_forest(results: Results) -> Figure:
    posterior = results.latest(results.posterior)
    with_data = (
        results.latest(results["monitored_set"]).filter("included").join(posterior, on=_LOOK, how="semi")
    )
    own = own_estimates(results.named(results.estimates_for(with_data)), OWN_DATA)
    several = own["database_id"].n_unique() > 1
    if several:
        own = own.drop("lower", "upper")
    rows = pl.concat(
        [estimates(posterior, pl.col("model").replace(_CORRECTED), "theta"), own], how="diagonal"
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
        axis_values(rows),
    )


def rank_sensitivity(results: Results) -> Figure:
    """Empty unless there is more than one fit to compare."""
    ranks = results.named(results.latest(results["rank_sensitivity"]))
    fits = estimates(ranks, pl.format("Rank {}", "rank"), "theta")
    names = [f"Rank {rank}" for rank in ranks["rank"].drop_nulls().unique().sort()]
    if results.settings.model.rank == "auto":
        learned = results.latest(results.posterior).filter(model="factor")
        fits = pl.concat(
            [fits.drop_nulls("rank"), estimates(learned, pl.lit("Learned rank"), "theta")], how="diagonal"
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
        axis_values(rows),
    )


def database_forest(results: Results) -> Figure:
    """Empty unless databases are pooled."""
    alone = results.latest(results["database_effects"]).filter(model="pairwise")
    own = results.estimates_for(alone.select(*_LOOK, "database_id"))
    databases = pl.concat(
        [
            own_estimates(results.named(own), OWN_DATA),
            estimates(results.named(alone), pl.lit("Corrected, this database alone"), "own_theta"),
        ],
        how="diagonal",
    ).with_columns(
        row=pl.col("database_id").replace(results.databases).fill_null("Database"),
        row_order=pl.col("database_id").rank("dense").fill_null(0).cast(pl.Int64),
    )
    pooled = results.latest(results.posterior).join(alone, on=_LOOK, how="semi")
    names = {model: f"Pooled, {label.lower()}" for model, label in MODELS.items()}
    # No database's label ends in a space, so none can fall in this row.
    pooled = estimates(pooled, pl.col("model").replace(names), "theta").with_columns(
        row=pl.lit("All databases "), row_order=pl.lit(len(results.databases) + 1, pl.Int64)
    )
    rows = by_evidence(results, pl.concat([databases, pooled], how="diagonal").sort("row_order", "series"))
    rows = interval_rows(rows, "exposure", "outcome")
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
        axis_values(rows),
    )


def _spread(results: Results) -> str:
    spread = results["database_spread"].filter(model="pairwise").sort("period_id")
    if spread.is_empty():
        return ""
    median, lower, upper = spread.select("spread_median", "spread_lower", "spread_upper").row(-1)
    return f"\nSD of θ between databases, pairwise model: {median:.2f} ({lower:.2f} to {upper:.2f})."


def _by_exposure(
    results: Results, rows: pl.DataFrame, colours: dict[str, str]
) -> tuple[Callable[[], Drawing], pl.DataFrame]:
    rows = in_views(results, rows.sort("series", *PAIR, "median")).with_columns(
        row="outcome", panel=pl.format("{}, {}", "exposure", results.dated())
    )
    alone = rows["exposure"].n_unique() == 1 or (rows["view"] != "").any()
    rows = interval_rows(rows, *VIEW_SELECTORS, "panel", "exposure_order")
    return lambda: _panels(Panel.of(rows, colours, 560 if alone else 330)), rows


_one_panel = drawing(interval_chart)


@drawing
def _panels(panel: Panel) -> alt.FacetChart:
    facet = alt.Facet("panel:N", title=None, sort=in_order("exposure_order"))
    panels = interval_chart(panel).facet(facet, columns=2, spacing={"row": 16, "column": 30})
    return panels.resolve_axis(x="independent")
