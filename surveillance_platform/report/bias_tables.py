"""The bias in numbers: each exposure's, and the negative controls that sway it."""

import polars as pl

from surveillance_platform.report.pair_text import ratio_text
from surveillance_platform.report.parts import TextTable
from surveillance_platform.report.results import FAULTS, Results


def bias_table(results: Results) -> TextTable:
    key = ["period_id", "database_id", "exposure_id"]
    errors = results["systematic_error"].select(*key, "expected_absolute_error", "n_positive_controls")
    rows = results.latest_bias.join(errors, on=key, how="left", nulls_equal=True, maintain_order="left")
    cells = [
        (
            row["panel"],
            FAULTS.get(row["status"], ""),
            results.when(row["period_id"], bare=True),
            row["n_controls"],
            str(row["n_positive_controls"] or ""),
            "{} ({} to {})".format(*(ratio_text(row[f"mu_{end}"]) for end in ("median", "lower", "upper"))),
            "{:.2f} ({:.2f} to {:.2f})".format(*(row[f"tau_{end}"] for end in ("median", "lower", "upper"))),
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
