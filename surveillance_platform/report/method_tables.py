"""The tables of the report's methods part: both models' estimates, the sequential tests, and the bias."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import polars as pl

from surveillance_platform.analysis.decisions.protocol import latest_tests
from surveillance_platform.report.number_text import (
    P_VALUE,
    POSTERIOR,
    Interval,
    events_cell,
    probability,
    ratio_from_log,
)
from surveillance_platform.report.parts import TextTable
from surveillance_platform.report.results import FAULTS, MODELS, OWN_DATA, Results
from surveillance_platform.tables import LOOK, PAIR
from surveillance_platform.tables.sequential import BORROWED

_P_VALUES = {"p": "current_p_value", "Lowest p": "p_value", "q": "q_value"}


def latest_table(results: Results) -> TextTable:
    """Every pair of interest at its own latest period. The page hides any column that is wholly empty."""
    looks = results.latest_by_pair.select(LOOK).unique()
    columns = [results.dated(bare=True).alias("At period")]

    def latest(rows: pl.DataFrame) -> pl.DataFrame:
        return rows.join(looks, on=LOOK, how="semi")

    cells: dict[str, tuple[pl.DataFrame, Callable[[Mapping[str, Any]], str]]] = {
        "Events": (latest(results["pair_counts"]).drop_nulls("observed"), events_cell)
    }
    if len(results.databases) <= 1:  # with several, no single estimate stands for the pair
        cells[OWN_DATA] = latest(results["pair_estimates"]), _own_estimate_cell
    for model, heading in MODELS.items():
        posterior = results.with_signal_probability(latest(results.posterior.filter(model=model)), model)
        cells[heading] = posterior, partial(_posterior_cell, bound=results.settings.signal.min_rate_ratio)
    for heading, (rows, cell) in cells.items():
        texts = pl.Series(heading, map(cell, rows.iter_rows(named=True)), pl.String)
        looks = looks.join(rows.select(LOOK).with_columns(texts), on=LOOK, how="left")
        columns.append(pl.col(heading))
    if len(results["true_effects"]):
        truth = results["true_effects"].join(looks, on=PAIR, how="semi")
        ratios = pl.Series("True RR", [ratio_from_log(theta) for theta in truth["theta"]], pl.String)
        looks = looks.join(truth.select(*PAIR, ratios), on=PAIR, how="left")
        columns.append(pl.col("True RR"))
    signals = results["signals"].select(*PAIR, "active", "models_disagree", raised_by="model")
    notes = [
        pl.when("active").then(pl.lit("Signal")),
        pl.when(pl.col("raised_by").is_in([*MODELS])).then(pl.format("First by the {} model", "raised_by")),
        pl.when("models_disagree").then(pl.lit("Models disagree")),
    ]
    rows = results.named(looks.join(signals, on=PAIR, how="left")).sort("exposure_order", "outcome_order")
    return TextTable(
        f"Every pair{' shown,' if results.is_partial else ''} at its latest period",
        rows.select(
            pl.col("exposure").alias("Exposure"),
            pl.col("outcome").alias("Outcome"),
            pl.concat_str(notes, separator=". ", ignore_nulls=True).alias("Note"),
            *columns,
        ),
        "Each model's posterior rate ratio (RR), with its 95% interval. Both correct for bias, and both "
        "priors draw it towards 1: the factor model can shrink a lone signal a long way.",
        folded=True,
    )


def _posterior_cell(row: Mapping[str, Any], bound: float) -> str:
    chance = probability(row["probability"], POSTERIOR, f"Pr(RR > {bound:g})")
    fault = "" if row["status"] == "ok" else f"; {FAULTS[row['status']].lower()}"
    return f"{Interval.of_posterior(row, 'theta', ratio_from_log)}\n{chance}{fault}"


def _own_estimate_cell(row: Mapping[str, Any]) -> str:
    def written(column: str, if_null: str) -> str:
        return if_null if row[column] is None else ratio_from_log(row[column])

    is_over = (row["beyond_grid"] or 0) > 0
    point = written("log_rr", f"over {ratio_from_log(row['beyond_grid'])}" if is_over else "no estimate")
    interval = Interval(point, written("log_rr_lower", "0"), written("log_rr_upper", "∞"))
    return f"{interval}\nbeyond its profile's grid" if is_over else str(interval)


def sequential_table(results: Results) -> TextTable:
    """Every pair at its latest test, strongest first."""
    rows = results.named(latest_tests(results["sequential_tests"])).sort(
        "p_value", "exposure_order", "outcome_order"
    )
    verdict = (
        pl.when("evidence_stands").then(pl.lit("Signal")).when("signal").then(pl.lit("Signal; has faded"))
    )

    is_corrected = results.settings.corrected

    def said(name: str) -> pl.Expr:
        return pl.col(name).replace_strict({True: "Signal", False: "No"}, default=None)

    shown = rows.select(
        pl.col("exposure").alias("Exposure"),
        pl.col("outcome").alias("Outcome"),
        results.dated(bare=True).alias("At period"),
        verdict.otherwise(pl.lit("No")).alias("Calibrated test" if is_corrected else "Test"),
        *(
            pl.Series(heading, [probability(p, P_VALUE) for p in rows[name]], pl.String)
            for heading, name in _P_VALUES.items()
        ),
        pl.col("detectable_rate_ratio")
        .round_sig_figs(2)
        .cast(pl.String)
        .fill_null("none" if is_corrected else "")
        .alias("Detectable RR"),
        said("maxsprt_signal").alias("MaxSPRT"),
        said("calibrated_maxsprt_signal").alias("Calibrated MaxSPRT"),
    )
    unused = "" if results.settings.tested else 'These raise no signal here; test = "calibrated" would. '
    return TextTable(
        f"Sequential tests of every pair{' shown' if results.is_partial else ''}",
        shown,
        f"{unused}At alpha {results.settings.signal.alpha:g}. p: the least alpha at which the pair signals "
        "now. q: the share of false alarms to expect among pairs whose lowest p is as low. Detectable: the "
        "least rate ratio that had an 80% chance to signal at that period; a smaller risk may have been "
        "missed. Plain MaxSPRT ignores bias, and so raises many false alarms.",
        folded=True,
    )


def bias_table(results: Results) -> TextTable:
    key = ["period_id", "database_id", "exposure_id"]
    errors = results["systematic_error"].select(
        *key, "expected_absolute_error", "n_positive_controls", of_test="status"
    )
    rows = results.latest_bias.join(errors, on=key, how="left", nulls_equal=True, maintain_order="left")
    cells = [
        (
            row["panel"],
            "The test draws on a wider analysis"
            if row["of_test"] == BORROWED
            else FAULTS.get(row["status"], ""),
            results.when(row["period_id"], bare=True),
            row["n_controls"],
            str(row["n_positive_controls"] or ""),
            str(Interval.of_posterior(row, "mu", ratio_from_log)),
            str(Interval.of_posterior(row, "tau", "{:.2f}".format)),
            "" if row["expected_absolute_error"] is None else f"{row['expected_absolute_error']:.2f}",
            "" if row["shared_median"] is None else f"{row['shared_median']:.2f}",
        )
        for row in rows.iter_rows(named=True)
    ]
    headings = [
        "Exposure",
        "Note",
        "Period",
        "Controls",
        "Positive controls",
        "Typical bias, exp(μ)",
        "Spread, τ",
        "EASE",
        "Shared",
    ]
    return TextTable(
        "Bias at the latest period",
        pl.DataFrame(cells, headings, orient="row"),
        "Medians with 95% intervals. At a typical bias of 1.2, the design overstates rate ratios by 20%. "
        "EASE is the expected absolute systematic error of a log rate ratio."
        + (
            " Shared is the part of τ common to databases, or else exposures."
            if rows["shared_median"].count()
            else ""
        ),
    )


def outlier_table(results: Results) -> TextTable:
    outliers = results["control_influence"].filter("outlier", family=results.settings.model.bias)
    rows = results.in_panels(outliers).sort("tail_probability", "panel_order", "outcome_order")
    numbers = rows.select("panel", "outcome", "tail_probability", "mu_shift", "tau_shift")
    cells = [
        (panel, control, f"{chance:.2g}", f"{mu:+.3f}", f"{tau:+.3f}")
        for panel, control, chance, mu, tau in numbers.iter_rows()
    ]
    return TextTable(
        "Outlying negative controls",
        pl.DataFrame(cells, ["Exposure", "Control", "Chance", "Shift in μ", "Shift in τ"], orient="row"),
        "Under this study's bias family. Chance is that of a result so extreme, given the other controls. "
        "About one sound control in a hundred is listed by chance.",
    )
