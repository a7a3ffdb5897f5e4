"""A row of `Results.findings` in plain words, the same in a page, a message and a terminal."""

import math
from collections.abc import Mapping
from typing import Any

import polars as pl

from surveillance_platform.report.pair_text import (
    chance_text,
    count_texts,
    counted,
    listed_rows,
    probability_text,
    ratio,
    ratio_text,
)
from surveillance_platform.report.results import PAIR, Results
from surveillance_platform.tables.findings import ATTENTION, AWAITING, RETURNED, SIGNAL

Finding = Mapping[str, Any]

ASSUMED = "The bias is assumed, not measured: some or all of the data has too few negative controls."
UNCORRECTED = "MaxSPRT does not correct for bias, which alone can raise a signal or hide one."

_REVIEWS = {AWAITING: "Awaits review", RETURNED: "Back for review"}


def pair_name(row: Finding) -> str:
    return f"{row['outcome']} with {row['exposure']}"


def amount(value: float) -> str:
    """A number of cases, to no more digits than it deserves."""
    return (f"{value:,.0f}" if abs(value) >= 10 else f"{value:.2g}").replace("-", "\N{MINUS SIGN}")


def estimate(row: Finding, name: str = "rate_ratio") -> str | None:
    """`5.81 (3.10 to 9.87)`."""
    if row[name] is None:
        return None
    write = ratio if name == "rate_ratio" else amount
    return "{} ({} to {})".format(*(write(row[name + end]) for end in ("", "_lower", "_upper")))


def correction(results: Results, is_assumed: bool = False) -> str:
    """What was done to a rate ratio."""
    if not results.settings.corrected:
        return "uncorrected for bias"
    return "corrected for an assumed bias" if is_assumed else "corrected for bias"


def attention(row: Finding) -> str:
    """Why a pair is in doubt, and what follows from that."""
    is_held = row["finding"] != SIGNAL and row["since_period_id"] is not None
    follows = "Its signal stays active" if is_held else "Nothing is ruled out"
    return f"{row['doubt'][0].upper()}{row['doubt'][1:]}. {follows} until that is resolved."


def review_state(row: Finding, results: Results) -> str:
    """For a row of `under_review`: what has become of its signal."""
    if row["finding"] is None:
        return "no longer monitored"
    if row["first_period_id"] is not None:
        return {SIGNAL: "active", ATTENTION: "its data is in doubt"}.get(row["finding"], "has faded")
    raised = results["signal_history"].filter(**{key: row[key] for key in PAIR})
    return "withdrawn since, by changed input or settings" if len(raised) else "has not signalled"


def events(row: Finding) -> str | None:
    """`42 events, against 7.0 expected`."""
    count, expected = count_texts(row)
    if not count:
        return None
    seen = f"{count} event{'' if count == '1' else 's'}"
    return f"{seen}, against {expected}" if expected else seen


def chance(row: Finding, results: Results, is_short: bool = False) -> str | None:
    """The number that the study's rule judges, at the pair's latest period."""
    if results.settings.tested:
        text = None if row["current_p_value"] is None else chance_text(row["current_p_value"])
        return text and f"p {'' if text[0] == '<' else '= '}{text}"
    if row["probability"] is None:
        return None
    event = "" if is_short else f" that the rate ratio is over {results.settings.signal.min_rate_ratio:g}"
    return f"probability {probability_text(row['probability'])}{event}"


def history(row: Finding, results: Results) -> str:
    """When it first signalled, and whether it has ever since."""
    first, below = f"First signalled at {results.when(row['first_period_id'])}", row["periods_below"]
    if not below:
        is_steady = row["first_period_id"] != row["period_id"] and row["finding"] == SIGNAL
        return f"{first}{', and at every period since' if is_steady else ''}."
    lapse = f"{first}; below the threshold at {counted(below, 'later period')}"
    if row["since_period_id"] is None:
        return f"{lapse}, including the latest."
    return f"{lapse}; above it again from {results.when(row['since_period_id'])}."


def awaiting_text(count: int) -> str:
    return f"{counted(count, 'signal')} {'awaits' if count == 1 else 'await'} review."


def review_text(review: str | None) -> str | None:
    return review and _REVIEWS.get(review, review.replace("_", " ").capitalize())


def evidence_lines(row: Finding, results: Results, min_count: int = 0) -> list[str]:
    """A count under `min_count` is masked, and the numbers from which it could be worked out are left out."""
    if min_count and results.settings.records.design:  # there it is the comparison's own count, scaled
        row = {**row, "expected": None}
    corrected, seen, tested = estimate(row), events(row), chance(row, results)
    excess, rate = (estimate(row, name) for name in ("excess_cases", "excess_per_100k_doses"))
    if row["observed"] is not None and row["observed"] < min_count:
        seen, excess = f"fewer than {max(min_count, (row['observed_max'] or 0) + 1):,.0f} events", None
    strength = row["strength"] and f"{row['strength']} evidence"
    lines = [
        corrected
        and f"Rate ratio {corrected}, {correction(results, row['bias_assumed'])}, with its 95% interval.",
        f"Data to {results.when(row['period_id'])}: {'; '.join(filter(None, [seen, tested, strength]))}.",
        excess and f"Excess cases: {excess}{f', or {rate} per 100,000 doses' if rate else ''}.",
        row["first_period_id"] is not None and history(row, results),
        row["bias_assumed"] and ASSUMED,
        row["doubt"] and f"It needs attention. {attention(row)}",
    ]
    return [line.replace(": .", ".") for line in lines if line]


def summary(row: Finding, results: Results) -> str:
    """A signal in one line."""
    corrected = estimate(row)
    if corrected and (row["bias_assumed"] or not results.settings.corrected):
        corrected += f", {correction(results, row['bias_assumed'])}"
    return f"rate ratio {corrected}. {history(row, results)}" if corrected else history(row, results)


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
        pairs = listed_rows(rows.filter(is_one), lambda row: f"{pair_name(row)} ({ratio_text(row['theta'])})")
        lines.append(f"  {heading}: {pairs or 'none'}.")
    return lines
