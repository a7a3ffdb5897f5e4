"""Sentences about a pair's finding and the study's signal rule, for the report, messages and terminal."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import polars as pl

from surveillance_platform.analysis.decisions.pairs import under_pair_ids
from surveillance_platform.analysis.decisions.protocol import latest_tests
from surveillance_platform.escapes import one_line
from surveillance_platform.report.hypothesis_text import hypothesis_lines
from surveillance_platform.report.number_text import (
    P_VALUE,
    POSTERIOR,
    Interval,
    amount,
    count_texts,
    counted,
    listed_rows,
    probability,
    ratio,
    ratio_from_log,
)
from surveillance_platform.report.results import Results
from surveillance_platform.study import Settings
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.findings import ATTENTION, AWAITING, RETURNED, SIGNAL
from surveillance_platform.tables.scan import HYPOTHESIS

Finding = Mapping[str, Any]
"""A row of `Results.findings`."""

ASSUMED = "The bias is assumed, not measured: some or all of the data has too few negative controls."
UNCORRECTED = "MaxSPRT does not correct for bias, which alone can raise a signal or hide one."
LEANS = "It does not stand alone: without the support of related exposures, it would not have signalled."
STANDS_ALONE = "It stands alone: its own data would have raised the signal too."

_REVIEWS = {AWAITING: "Awaits review", RETURNED: "Back for review"}


def pair_name(row: Finding) -> str:
    return f"{row['outcome']} with {row['exposure']}"


def in_analysis(row: Finding) -> str:
    """The words that follow a pair's name to say which of its analyses is meant. Blank if it has none."""
    return f", in the analysis “{one_line(row['analysis'])}”" if row["analysis"] else ""


def estimate(row: Finding, name: str = "rate_ratio") -> Interval | None:
    """The rate ratio, or a column of excess cases, with its 95% interval."""
    if row[name] is None:
        return None
    write = ratio if name == "rate_ratio" else amount
    return Interval(*(write(row[name + end]) for end in ("", "_lower", "_upper")))


def correction(results: Results, is_assumed: bool = False) -> str:
    """Whether and how the rate ratio is corrected for bias."""
    if not results.settings.corrected:
        return "uncorrected for bias"
    return "corrected for an assumed bias" if is_assumed else "corrected for bias"


def attention(row: Finding) -> str:
    """Why a pair is in doubt, and what follows from that."""
    is_held = row["finding"] != SIGNAL and row["since_period_id"] is not None
    follows = "Its signal stays active" if is_held else "Nothing is ruled out"
    return f"{row['doubt'][0].upper()}{row['doubt'][1:]}{in_analysis(row)}. {follows} until that is resolved."


def review_state(row: Finding, results: Results) -> str:
    """For a row of `under_review`: what has become of its signal."""
    if row["finding"] in (None, HYPOTHESIS):
        return "a hypothesis" if row["finding"] else "no longer monitored"
    if row["first_period_id"] is not None:
        return {SIGNAL: "active", ATTENTION: "its data is in doubt"}.get(row["finding"], "has faded")
    raised = results.history.filter(**{key: row[key] for key in PAIR})
    return "withdrawn since, by changed input or settings" if len(raised) else "has not signalled"


def events(row: Finding) -> tuple[str, str]:
    """`42 events` and `against 7.0 expected`. Each is blank if it is not known."""
    count, expected = count_texts(row)
    return count and f"{count} event{'' if count == '1' else 's'}", expected and f"against {expected}"


def evidence(row: Finding, results: Results, is_short: bool = False) -> str | None:
    """The p-value or posterior probability that the study's rule uses, at the pair's latest period."""
    if results.settings.tested:
        return None if row["current_p_value"] is None else probability(row["current_p_value"], P_VALUE, "p")
    if row["probability"] is None:
        return None
    event = "" if is_short else f" that the rate ratio is over {results.settings.signal.min_rate_ratio:g}"
    return probability(row["probability"], POSTERIOR, "probability") + event


def raised(row: Finding, results: Results, is_dated: bool = True) -> str:
    """When a signal was really raised, which is after its first period if that was judged in hindsight."""
    time, period = results.whole.raised.get((row["exposure_id"], row["outcome_id"]), (None, None))
    is_later = period is not None and period > row["first_period_id"]
    said = [
        time and is_dated and f"on {time:%Y-%m-%d}",
        is_later and f"in hindsight, with data to {results.when(period or 0)}",
    ]
    return f"raised {when}" if (when := ", ".join(each for each in said if each)) else ""


def history(row: Finding, results: Results, is_dated: bool = True) -> str:
    """When the pair was raised, when it first signalled, and whether it has stayed above the threshold."""
    when = raised(row, results, is_dated)
    return f"{when and f'It was {when}. '}{_course(row, results)}"


def _course(row: Finding, results: Results) -> str:
    first, below = f"First signalled at {results.when(row['first_period_id'])}", row["periods_below"]
    if not below:
        is_steady = (
            row["since_period_id"] == row["first_period_id"] != row["period_id"] and row["finding"] == SIGNAL
        )
        return f"{first}{', and at every period since' if is_steady else ''}."
    lapse = f"{first}; below the threshold at {counted(below, 'later period')}"
    if row["since_period_id"] is None:
        return f"{lapse}, including the latest."
    return f"{lapse}; above it again from {results.when(row['since_period_id'])}."


def stands_alone(row: Finding, results: Results) -> bool | None:
    """Whether any of a signal's analyses would have signalled unweighted. None unless a test raised it."""
    rules = results.written.signal, *results.written.amendments
    if row["first_period_id"] is None or any(each.test == "probability" for each in rules):
        return None
    return any(each["signal_alone"] for each in side_by_side(row, results)) or row["signal_alone"]


def awaiting_text(count: int) -> str:
    return f"{counted(count, 'signal')} {'awaits' if count == 1 else 'await'} review."


def review_text(review: str | None) -> str | None:
    return review and _REVIEWS.get(review, review.replace("_", " ").capitalize())


def evidence_lines(row: Finding, results: Results, min_count: int = 0) -> list[str]:
    """A pair's evidence in a few sentences.

    A count under `min_count` is masked, and the numbers from which it could be worked out are left out.
    """
    if min_count and results.settings.records.design:  # the expected count reveals the comparator's count
        row = {**row, "expected": None}
    if row["finding"] == HYPOTHESIS:
        return hypothesis_lines(row, results, min_count)
    corrected, seen = estimate(row), ", ".join(filter(None, events(row)))
    excess, rate = (estimate(row, name) for name in ("excess_cases", "excess_per_100k_doses"))
    if row["observed"] is not None and row["observed"] < min_count:
        seen, excess = f"fewer than {max(min_count, (row['observed_max'] or 0) + 1):,.0f} events", None
    basis = correction(results, row["bias_assumed"])
    strength = row["strength"] and f"{row['strength']} evidence"
    data = "; ".join(filter(None, [seen, evidence(row, results), strength]))
    lines = [
        corrected and f"Rate ratio {corrected}{in_analysis(row)}, {basis}, with its 95% interval.",
        f"Data to {results.when(row['period_id'])}{data and f': {data}'}.",
        excess and f"Excess cases: {excess}{f', or {rate} per 100,000 doses' if rate else ''}.",
        row["first_period_id"] is not None and history(row, results),
        stands_alone(row, results) is False and LEANS,
        row["bias_assumed"] and ASSUMED,
        row["doubt"] and f"It needs attention. {attention(row)}",
    ]
    return [*(line for line in lines if line), *_analysis_lines(row, results)]


def side_by_side(row: Finding, results: Results) -> list[Finding]:
    """The rows of a pair's analyses, in the order of the settings. Empty unless it has several."""
    if (row["n_analyses"] or 0) < 2:
        return []
    order = {each.name: place for place, each in enumerate(results.settings.analyses)}
    rows = results.whole.analysed.filter(**{key: row[key] for key in PAIR}).to_dicts()
    return sorted(rows, key=lambda each: order.get(each["analysis"], 0))


def finding_text(row: Finding) -> str:
    return row["finding"].replace("_", " ")


def _analysis_lines(row: Finding, results: Results) -> Iterator[str]:
    """They give no counts, since the difference of two could reveal a small one."""
    if rows := side_by_side(row, results):
        yield f"Its {len(rows)} analyses:"
    for each in rows:
        said = [
            finding_text(each),
            f"rate ratio {estimate(each) or 'unknown'}",
            evidence(each, results),
        ]
        yield f"- {one_line(each['analysis'] or each['comparison_id'])}: {'; '.join(filter(None, said))}."


def summary(row: Finding, results: Results) -> str:
    """A signal in one line."""
    if (interval := estimate(row)) is None:
        return history(row, results, is_dated=False)
    is_usual = results.settings.corrected and not row["bias_assumed"]
    caveat = "" if is_usual else f", {correction(results, row['bias_assumed'])}"
    return f"rate ratio {interval}{caveat}{in_analysis(row)}. {history(row, results, is_dated=False)}"


def truth_lines(results: Results) -> list[str]:
    """For a simulated study: which signals are true, which are not, and which true risks have none."""
    if results["true_effects"].is_empty():
        return []
    rows = results.findings.join(results["true_effects"], on=PAIR, maintain_order="left")
    is_real = pl.col("theta") > math.log(results.settings.signal.min_rate_ratio) + 1e-9
    has_signalled = pl.col("first_period_id").is_not_null()
    kinds = {
        "True signals": is_real & has_signalled,
        "False alarms": ~is_real & has_signalled,
        "True risks with no signal": is_real & ~has_signalled,
    }
    lines = ["This data is simulated, so the true rate ratios are known."]
    for heading, is_one in kinds.items():
        pairs = listed_rows(
            rows.filter(is_one), lambda row: f"{pair_name(row)} ({ratio_from_log(row['theta'])})"
        )
        lines.append(f"  {heading}: {pairs or 'none'}.")
    return lines


def describe_rule(results: Results) -> str:
    """The rule that is now in force, and the amendments that led to it or are still to come."""
    return " ".join([_rule(results), *amendment_lines(results.written, results.when)])


def amendment_lines(settings: Settings, when: Callable[[int], str]) -> Iterator[str]:
    rules = [settings.signal, *(each.rule for each in settings.amendments)]
    for each, before in zip(settings.amendments, rules, strict=False):
        old, new = before.model_dump(), each.rule.model_dump()
        changed = [
            f"{key} is {_value(new[key])}, not {_value(old[key])}" for key in new if new[key] != old[key]
        ]
        note = f" “{one_line(each.note)}”" if each.note else ""
        yield f"Amended from {when(each.from_period)}: {'; '.join(changed) or 'the rule is the same'}.{note}"


def _value(setting: float | str | None) -> str:
    return f"{setting:g}" if isinstance(setting, float) else str(setting or "open-ended")


def _rule(results: Results) -> str:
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
    plan += ", in all its analyses together" if results.whole.analysed["analysis"].count() else ""
    least = f", with at least {signal.min_events:,} events" if signal.min_events > 1 else ""
    return (
        f"A pair signals when {test} finds a rate ratio above {signal.min_rate_ratio:g}{least}. A pair with "
        f"no effect{barring} has at most a {100 * signal.alpha:g}% chance of ever doing so {plan}. "
        f"{false_alarms(results)}"
    ).strip()


def false_alarms(results: Results) -> str:
    """A sentence on how many false alarms to expect. Blank unless the calibrated test has been applied."""
    tested = latest_tests(results.whole["sequential_tests"])
    tested = under_pair_ids(tested, results["pair_findings"]).group_by(PAIR).agg(pl.col("alpha_spent").max())
    if tested.is_empty() or results.settings.signal.test != "calibrated":
        return ""
    so_far, planned = tested["alpha_spent"].sort().sum(), len(tested) * results.settings.signal.alpha
    when = "by the end of the plan" if results.settings.signal.looks else "at most in all"
    to_come = f", and {_about(planned)} {when}" if planned > float(so_far) + 1e-9 else ""
    count = _about(float(so_far))
    return (
        f"With no real effect among the {counted(len(tested), 'pair')} tested, expect "
        f"{count} false alarm{'' if count == '1' else 's'} so far{to_come}."
    )


def _about(count: float) -> str:
    return f"{count:,.0f}" if count >= 10 else f"{count:.2g}"


def terms(results: Results) -> dict[str, str]:
    """The report's glossary, for a reader who is not a statistician."""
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
