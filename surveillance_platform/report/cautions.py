"""The report's warnings: whatever should make a reviewer trust the results less."""

import math
from collections.abc import Iterator

import polars as pl

from surveillance_platform.analysis.decisions.protocol import ignores_shared_bias, large_errors, past_the_plan
from surveillance_platform.report.number_text import counted, listed, listed_rows
from surveillance_platform.report.results import MODELS, Results
from surveillance_platform.report.signal_text import UNCORRECTED
from surveillance_platform.tables import LOOK, PAIR
from surveillance_platform.tables.inputs import DEGENERATE, OF_INTEREST
from surveillance_platform.tables.sequential import BORROWED, LARGE_ERROR

_CONTROLS = (
    pl.when(pl.col("n_informative") < pl.col("n_controls"))
    .then(
        pl.format(
            "{}, and {} with too little data to count",
            "n_informative",
            pl.col("n_controls") - pl.col("n_informative"),
        )
    )
    .otherwise(pl.col("n_controls").cast(pl.String))
)


def cautions(results: Results) -> list[str]:
    return [*_on_input(results), *cautions_on_results(results), *_on_rank(results)]


def cautions_on_results(results: Results) -> list[str]:
    """All but those on the input and on a lowered rank, which the terminal prints in full by itself."""
    kinds = _on_data, _on_bias, _on_systematic_error, _on_testing, _on_sampling
    return [caution for kind in kinds for caution in kind(results)]


def late_databases(results: Results) -> str:
    """A sentence on the pooled databases that have not reported an exposure's latest period, or blank."""
    period, reported = pl.col("period_id"), pl.col("reported_period_id")
    rows = (
        results["monitored_set"].drop_nulls("database_id").filter(period == period.max().over("exposure_id"))
    )
    rows = rows.group_by("database_id", "exposure_id").agg(period.max(), reported.max())
    late = results.named(
        rows.with_columns(n_exposures=pl.len().over("database_id")).filter(reported < period)
    )
    groups = late.sort("reported_period_id", "database_id", "exposure_order").group_by(
        "database_id", "reported_period_id", "period_id", maintain_order=True
    )
    said = []
    for (database, since, now), own in groups:
        behind = counted(sum(since < each <= now for each in results.periods), "period")
        which = "" if len(own) == own["n_exposures"][0] else f" on {listed(own['exposure'], 3, ', ')}"
        name = results.databases.get(database, database)
        said.append(f"{name} is {behind} behind{which}, with data to {results.when(since)}")
    return f"Database {listed(said)}." if said else ""


def _on_input(results: Results) -> Iterator[str]:
    issues = results["input_issues"]
    if left_out := len(issues.filter(severity="left_out")):
        yield f"Some input was left out ({counted(left_out, 'place')}). The record below says which, and why."
    if warnings := len(issues.filter(severity="warning")):
        yield f"The input gave {counted(warnings, 'warning')}, listed in the record below."


def _on_data(results: Results) -> Iterator[str]:
    pairs = results.latest_by_pair.unique(PAIR)
    if len(absent := pairs.filter(status="no_data")):
        yield f"No data for {counted(len(absent), 'pair')}, which cannot signal: {_pairs(absent)}."
    if late := late_databases(results):
        yield late
    own = results.estimates_for(results["monitored_set"].filter("included", role=OF_INTEREST))
    is_flat = pl.all_horizontal(pl.col("log_rr_lower", "log_rr_upper", "beyond_grid").is_null())
    is_flat &= pl.col("log_likelihood_ratio") < 1e-6
    if len(flat := pairs.join(own.filter(is_flat.all().over(LOOK)), on=LOOK, how="semi")):
        yield (
            f"The data say nothing of the rate ratio of {counted(len(flat), 'pair')}, as when there is no "
            f"event in either group: {_pairs(flat)}."
        )
    if len(beyond := pairs.join(own.filter(pl.col("beyond_grid") > 0), on=LOOK).unique(PAIR)):
        end = pl.format(
            "{} with {} (over {})", "outcome", "exposure", pl.col("beyond_grid").exp().round_sig_figs(3)
        )
        yield (
            "The pair's own estimate lies beyond its profile's grid, so its rate ratio is the least that "
            f"it can be, for {_some(beyond.sort('exposure_order', 'outcome_order'), end)}."
        )
    ended = results.named(results.latest_looks).filter(pl.col("period_id") < max(results.periods, default=0))
    if len(ended):
        names = _some(ended.sort("exposure_order"), pl.format("{} ({})", "exposure", results.dated()))
        yield f"Data ends before the study's latest period, so results are from an earlier one, for {names}."


def _on_bias(results: Results) -> Iterator[str]:
    least = results.settings.monitor.min_controls
    borrowed = results["systematic_error"].filter(status=BORROWED)
    few = results.latest_bias.filter(pl.col("n_informative") < least)
    few = few.join(borrowed, on=["period_id", "exposure_id"], how="anti", maintain_order="left")
    if not results.settings.corrected:
        yield UNCORRECTED
    elif len(few):
        names = _some(few, pl.format("{} (has {})", "panel", _CONTROLS))
        needed = counted(least, "negative control")
        yield f"With fewer than {needed}, the bias is assumed, not measured: {names}."
    controls = results["control_influence"].filter(family=results.settings.model.bias)
    # One sound control in a hundred is an outlier by chance: warn only of what their number cannot explain.
    outliers = controls.filter("outlier", pl.col("tail_probability") * len(controls) < 0.05)
    if len(outliers):
        rows = results.in_panels(outliers).sort("tail_probability", "panel_order", "outcome_order")
        names = _some(rows, pl.format("{} with {}", "outcome", "panel"))
        yield f"Negative controls that lie far from the rest, and may distort the bias: {names}."
    if len(left_out := results["monitored_set"].filter(reason=DEGENERATE)):
        rows = results.in_panels(left_out.unique(["database_id", *PAIR])).sort("panel_order", "outcome_order")
        names = _some(rows, pl.format("{} with {}", "outcome", "panel"))
        yield f"A negative control is left out where {DEGENERATE}; check the data of {names}."


def _on_systematic_error(results: Results) -> Iterator[str]:
    if len(large := results.in_panels(large_errors(results["systematic_error"])).sort("panel_order")):
        names = listed_rows(
            large, lambda row: f"{row['panel']} ({_over_limit(row['expected_absolute_error'])})"
        )
        yield (
            f"The bias is large: the expected absolute systematic error is over {LARGE_ERROR} for {names}. "
            + (
                "It is corrected for, but results then lean heavily on the negative controls."
                if results.settings.corrected
                else 'Use test = "calibrated" to correct for it.'
            )
        )
    if ignores_shared_bias(results["systematic_error"], results.settings):
        yield (
            "The negative controls show shared bias between exposures or databases, which the models may "
            "take for an effect: set [model] shared_bias = true."
        )


def _over_limit(error: float) -> float:
    """Round to two decimals, or to as many more as it takes to show that it is over `LARGE_ERROR`."""
    return next(
        (round(error, digits) for digits in range(2, 17) if round(error, digits) > LARGE_ERROR), error
    )


def _on_testing(results: Results) -> Iterator[str]:
    settings = results.settings
    late = results.named(past_the_plan(results["sequential_tests"], settings)).sort("exposure_order")
    if len(late):
        spent = pl.format("up to {}%", (100 * pl.col("alpha_spent")).round_sig_figs(3)).fill_null("higher")
        cost = pl.format("{} for {} ({} periods)", spent, "exposure", "look")
        cause = f"Testing has gone past the planned looks = {settings.signal.looks}"
        if (late["look"] <= (settings.signal.looks or math.inf)).all():
            cause = "Alpha was already spent when the plan was amended"
        yield (
            f"{cause}, so the chance of a false alarm is no longer alpha = {settings.signal.alpha:g}, but "
            f"{_some(late, cost)}."
        )
    if settings.tested and settings.monitor.rule != "available" and len(results.periods) > 1:
        yield (
            f'Under rule = "{settings.monitor.rule}" a new period can change the pairs tested earlier, '
            'and so their verdicts: use "available" for live surveillance.'
        )


def _on_sampling(results: Results) -> Iterator[str]:
    settings = results.settings
    if settings.model.inference == "paper":
        yield (
            'This study uses inference = "paper", which exists to reproduce the paper. Its intervals are not '
            'those of the posterior, and depend on its step sizes: use "modular" for decisions.'
        )
    unsettled = pl.concat(
        results[f"{model}_posterior"].filter(status="not_converged")[PAIR] for model in MODELS
    )
    if len(unsettled):
        when = _looks(results, results.sampling.filter(pl.col("fit") != "bias", pl.col("not_converged") > 0))
        length = "draws" if settings.model.inference == "paper" else "max_draws"
        yield (
            f"Sampling did not converge for {counted(unsettled.n_unique(PAIR), 'pair')} at "
            f"{when}. Those posteriors are unreliable; raise [sampler] {length}."
        )


def _on_rank(results: Results) -> Iterator[str]:
    rank = results.settings.model.rank
    if rank != "auto" and len(lowered := results.sampling.filter(pl.col("fitted_rank") < rank)):
        yield f"Too few exposures or outcomes for rank {rank}: it was lowered at {_looks(results, lowered)}."


def _looks(results: Results, rows: pl.DataFrame) -> str:
    looks = rows.select(pl.col("period_id").unique().sort()).select(results.dated(bare=True)).to_series()
    return ("" if results.dates else f"period{'' if len(looks) == 1 else 's'} ") + listed(
        looks, separator=", "
    )


def _pairs(rows: pl.DataFrame) -> str:
    return _some(rows.sort("exposure_order", "outcome_order"), pl.format("{} with {}", "outcome", "exposure"))


def _some(rows: pl.DataFrame, name: pl.Expr) -> str:
    return listed(rows.head(6).select(name).to_series(), 5, count=len(rows))
