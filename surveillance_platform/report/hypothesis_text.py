"""Sentences on an alert of the scan, and the lines of `study.toml` that would monitor it."""

import re
from collections.abc import Mapping
from typing import Any

from surveillance_platform.escapes import one_line
from surveillance_platform.inputs.rows.selection import toml_text
from surveillance_platform.report.number_text import P_VALUE, count_texts, probability
from surveillance_platform.report.results import Results

Hypothesis = Mapping[str, Any]
"""A row of `Results.hypotheses`."""


def counted_hypotheses(count: int) -> str:
    return f"{count:,} {'hypothesis' if count == 1 else 'hypotheses'}"


def on_days(row: Hypothesis) -> str:
    return "" if row["first_day"] is None else f" on days {row['first_day']} to {row['last_day']}"


def given_comparison(row: Hypothesis) -> str:
    """A binomial scan expects a share of both groups' events, and so far more than the comparison's rate."""
    return (
        ""
        if row["comparator_observed"] is None
        else f", given {row['comparator_observed']:,.0f} in the comparison"
    )


def in_brief(row: Hypothesis, min_count: int = 0) -> str:
    """`80 events on days 2 to 4, against 20.1 expected; p = 0.0001`. A count under `min_count` is masked."""
    count, expected = count_texts(row)
    expected += "" if min_count else given_comparison(row)
    if row["observed"] < min_count:
        count, expected = f"fewer than {min_count:,}", ""
    return f"{count} events{on_days(row)}{expected and f', against {expected}'}; {p_text(row['p_value'])}"


def p_text(p_value: float) -> str:
    return probability(p_value, P_VALUE, "p")


def hypothesis_lines(row: Hypothesis, results: Results, min_count: int = 0) -> list[str]:
    scan = results.settings.scan
    basis = (
        "corrected for bias" if scan and scan.calibrated else "uncorrected for bias, which alone can raise it"
    )
    return [
        f"A hypothesis from the scan of every diagnosis, {basis}.",
        f"Data to {results.when(row['period_id'])}{in_comparison(row)}: {in_brief(row, min_count)}.",
        course(row, results),
    ]


def in_comparison(row: Hypothesis) -> str:
    return "" if row["comparison_id"] == row["exposure_id"] else f", in “{one_line(row['comparison_id'])}”"


def course(row: Hypothesis, results: Results) -> str:
    """When it first alerted, and what has become of it."""
    first, latest = (results.when(row[f"{end}_period_id"]) for end in ("first", "latest"))
    if row["stands"]:
        return f"First alerted at {first}."
    if row["part_of"]:
        return f"First alerted at {first}. At {latest} the alert {one_line(row['part_of'])} stands for it."
    return f"First alerted at {first}. At {latest} it does not alert ({p_text(row['latest_p_value'])})."


def monitoring_lines(row: Hypothesis, results: Results) -> str:
    """They replace `outcomes` under `[monitor]`. Only patient records can join codes in one outcome."""
    listed = results.settings.monitor.outcomes or results.findings["outcome_id"].unique().sort()
    added, definition = row["monitor_as"], ""
    if results.settings.records.design:
        name = re.sub(r"[^\w-]+", "_", f"scan_{row['node_id']}", flags=re.ASCII)
        added, definition = [name], f"\n\n[outcomes.{name}]\ncodes = {toml_text(added)}"
    return f"[monitor]\noutcomes = {toml_text([*dict.fromkeys([*listed, *added])])}{definition}"
