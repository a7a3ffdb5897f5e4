"""The sequential tests in words and in a table, and the rule that raises a study's signals."""

import polars as pl

from surveillance_platform.analysis.decisions.protocol import latest_tests
from surveillance_platform.report.pair_text import chance_text, counted
from surveillance_platform.report.parts import TextTable
from surveillance_platform.report.results import Results


def describe_rule(results: Results) -> str:
    signal = results.settings.signal
    if not results.settings.calibrated:
        return (
            f"A pair signals when the probability that its rate ratio is above {signal.min_rate_ratio:g}, "
            f"once corrected for bias, passes {signal.threshold:g} under either model."
        )
    return (
        "A pair signals when a sequential test, calibrated on the negative controls, finds a rate ratio "
        f"above {signal.min_rate_ratio:g}. A pair with no effect has a {100 * signal.alpha:g}% chance of "
        f"ever doing so in {counted(signal.looks, 'planned period')}. {false_alarms(results)}"
    ).strip()


def false_alarms(results: Results) -> str:
    """How many to expect of the calibrated test; nothing if no pair has been tested."""
    tested = latest_tests(results.whole["sequential_tests"])
    if tested.is_empty():
        return ""
    so_far, planned = tested["alpha_spent"].sum(), len(tested) * results.settings.signal.alpha
    to_come = f", and {_about(planned)} by the end of the plan" if planned > float(so_far) + 1e-9 else ""
    count = _about(float(so_far))
    return (
        f"With no real effect among the {counted(len(tested), 'pair')} tested, expect "
        f"{count} false alarm{'' if count == '1' else 's'} so far{to_come}."
    )


def sequential_table(results: Results) -> TextTable:
    """Every pair at its latest test, strongest first."""
    rows = results.named(latest_tests(results["sequential_tests"])).sort(
        "p_value", "exposure_order", "outcome_order"
    )
    verdict = (
        pl.when("evidence_stands").then(pl.lit("Signal")).when("signal").then(pl.lit("Signal; has faded"))
    )

    def said(name: str) -> pl.Expr:
        return pl.col(name).replace_strict({True: "Signal", False: "No"}, default=None)

    shown = rows.select(
        pl.col("exposure").alias("Exposure"),
        pl.col("outcome").alias("Outcome"),
        results.dated(bare=True).alias("At period"),
        verdict.otherwise(pl.lit("No")).alias("Calibrated test"),
        *(pl.Series(name[0], map(chance_text, rows[name]), pl.String) for name in ("p_value", "q_value")),
        pl.col("detectable_rate_ratio")
        .round_sig_figs(2)
        .cast(pl.String)
        .fill_null("none")
        .alias("Detectable RR"),
        said("maxsprt_signal").alias("MaxSPRT"),
        said("calibrated_maxsprt_signal").alias("Calibrated MaxSPRT"),
    )
    unused = "" if results.settings.calibrated else 'These raise no signal here; test = "calibrated" would. '
    return TextTable(
        f"Sequential tests of every pair{' shown' if results.is_partial else ''}",
        shown,
        f"{unused}At alpha {results.settings.signal.alpha:g}. p: the least alpha at which the pair has "
        "signalled. q: the share of false alarms to expect among pairs this strong. Detectable: the least "
        "rate ratio that had an 80% chance to signal at that period; a smaller risk may have been missed. "
        "Plain MaxSPRT ignores bias, and so raises many false alarms.",
        folded=True,
    )


def _about(count: float) -> str:
    return f"{count:,.0f}" if count >= 10 else f"{count:.2g}"
