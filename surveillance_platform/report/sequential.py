"""The sequential tests in words and in a table, and the rule that raises a study's signals."""

import polars as pl

from surveillance_platform.analysis.decisions.protocol import latest_tests
from surveillance_platform.report.pair_text import chance_text, counted
from surveillance_platform.report.parts import TextTable
from surveillance_platform.report.results import Results

_CHANCES = {"p": "current_p_value", "Lowest p": "p_value", "q": "q_value"}


def describe_rule(results: Results) -> str:
    signal = results.settings.signal
    if not results.settings.tested:
        return (
            f"A pair signals when the probability that its rate ratio is above {signal.min_rate_ratio:g}, "
            f"once corrected for bias, passes {signal.threshold:g} under either model."
        )
    plan = f"in {counted(signal.looks, 'planned period')}" if signal.looks else "however long the study runs"
    test, barring = "a sequential test, calibrated on the negative controls,", ""
    if not results.settings.corrected:
        test, barring = "MaxSPRT, a sequential test that is uncorrected for bias,", " and no bias"
    least = f", with at least {signal.min_events:,} events" if signal.min_events > 1 else ""
    return (
        f"A pair signals when {test} finds a rate ratio above {signal.min_rate_ratio:g}{least}. A pair with "
        f"no effect{barring} has at most a {100 * signal.alpha:g}% chance of ever doing so {plan}. "
        f"{false_alarms(results)}"
    ).strip()


def false_alarms(results: Results) -> str:
    """How many to expect, if the calibrated test raises the signals and has tested a pair."""
    tested = latest_tests(results.whole["sequential_tests"])
    if tested.is_empty() or results.settings.signal.test != "calibrated":
        return ""
    so_far, planned = tested["alpha_spent"].sum(), len(tested) * results.settings.signal.alpha
    when = "by the end of the plan" if results.settings.signal.looks else "at most in all"
    to_come = f", and {_about(planned)} {when}" if planned > float(so_far) + 1e-9 else ""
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

    is_corrected = results.settings.corrected

    def said(name: str) -> pl.Expr:
        return pl.col(name).replace_strict({True: "Signal", False: "No"}, default=None)

    shown = rows.select(
        pl.col("exposure").alias("Exposure"),
        pl.col("outcome").alias("Outcome"),
        results.dated(bare=True).alias("At period"),
        verdict.otherwise(pl.lit("No")).alias("Calibrated test" if is_corrected else "Test"),
        *(pl.Series(heading, map(chance_text, rows[name]), pl.String) for heading, name in _CHANCES.items()),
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


def _about(count: float) -> str:
    return f"{count:,.0f}" if count >= 10 else f"{count:.2g}"


def terms(results: Results) -> dict[str, str]:
    """What a reader who is no statistician needs to be told."""
    found = {
        "Rate ratio": "The outcome's rate with the exposure, over its rate without: 2 is a doubled risk, and "
        "1 no effect. The 95% interval is the range that the data allow.",
        "Negative control": "An outcome that the exposure is known not to cause. Any excess that it shows "
        "comes from the data or the design, so such outcomes measure the bias.",
    }
    if results.settings.tested:
        found["p"] = (
            "The chance that a pair with no effect would show evidence this strong, allowing for the testing "
            f"at every period. A pair signals when p is {results.settings.signal.alpha:g} or less."
        )
    return found
