"""Tables for those who must act: what is found for each pair, and what people have decided."""

import polars as pl

from surveillance_platform.tables import inputs, sequential, signals
from surveillance_platform.tables.declaration import (
    BOOLEAN,
    EXPOSURE,
    INTEGER,
    NUMBER,
    OUTCOME,
    PAIR_EXPOSURE,
    TEXT,
    Column,
    Table,
)

SIGNAL, FADED, ATTENTION, BORDERLINE = "signal", "faded", "needs_attention", "borderline"
NO_SIGNAL, NOT_JUDGED = "no_signal", "not_judged"
FINDINGS = (SIGNAL, FADED, ATTENTION, BORDERLINE, NOT_JUDGED, NO_SIGNAL)
"""In the order in which they are shown."""
STRENGTHS = STRONG, MODERATE, WEAK = "strong", "moderate", "weak"

STATUSES = {
    "validated": "The evidence is enough to look into it further.",
    "not_validated": "It is not, for now.",
    "under_assessment": "It is being assessed.",
    "refuted": "The assessment found no causal link.",
    "potential_risk": "A link is suspected, and not confirmed.",
    "identified_risk": "There is adequate evidence of a link.",
    "closed": "No further action is planned.",
}
"""After the steps of signal management in the EMA's GVP Module IX."""
CLOSING = ("not_validated", "refuted", "closed")
AWAITING, RETURNED = "awaiting", "returned"


def _with_interval(name: str, meaning: str) -> tuple[Column, ...]:
    return (
        Column(name, NUMBER, meaning),
        Column(f"{name}_lower", NUMBER, "The lower end of its 95% interval."),
        Column(f"{name}_upper", NUMBER, "The upper end of its 95% interval."),
    )


_SOURCES = {
    column.name: column for column in (*inputs.PAIR_COUNTS.values, *sequential.SEQUENTIAL_TESTS.values)
}

EVIDENCE = (
    Column("period_id", INTEGER, "The pair's latest period with data."),
    Column("finding", TEXT, f"One of {', '.join(f'`{each}`' for each in FINDINGS)}."),
    _SOURCES["observed"],
    _SOURCES["observed_max"],
    Column("expected", NUMBER, "Events expected at a rate ratio of 1."),
    *_with_interval(
        "rate_ratio", "The estimate of `sequential_tests`: corrected for bias, except by MaxSPRT."
    ),
    _SOURCES["p_value"],
    _SOURCES["score"],
    Column(
        "probability",
        NUMBER,
        "The higher of the two models' Pr(rate ratio > `min_rate_ratio`), but at most "
        f"{signals.DISAGREEMENT} above the pairwise model's.",
    ),
)

PAIR_FINDINGS = Table(
    "pair_findings",
    "What is found for each pair of interest and analysis at its latest period, and where its review stands.",
    key=(EXPOSURE, OUTCOME),
    values=(
        *EVIDENCE,
        Column("status", TEXT, "The status of the pair's fit under the pairwise model."),
        Column("strength", TEXT, f"Of a signal that stands: `{STRONG}`, `{MODERATE}` or `{WEAK}`."),
        Column("first_period_id", INTEGER, "The first period at which it signalled."),
        Column("since_period_id", INTEGER, "The period since which it has signalled without a break."),
        Column("periods_below", INTEGER, "How many periods since its first signal were below the threshold."),
        Column("ruled_out", NUMBER, "Rate ratios above this are ruled out; null if none is, or in `doubt`."),
        *_with_interval("excess_cases", "Observed events times 1 - 1 / `rate_ratio`; null if masked or 0."),
        *_with_interval("excess_per_100k_doses", "Excess cases per 100,000 doses; null if not known."),
        Column(
            "review",
            TEXT,
            f"`{AWAITING}`; `{RETURNED}` if its evidence has grown since it was closed; or the last status.",
        ),
        Column("awaits_review", BOOLEAN, f"Whether `review` is `{AWAITING}` or `{RETURNED}`."),
        _SOURCES["current_p_value"],
        _SOURCES["bias_assumed"],
        Column("doubt", TEXT, "Why the pair needs attention, which a signal can too; null if it does not."),
        PAIR_EXPOSURE,
        Column("is_lead", BOOLEAN, "Whether this analysis speaks for its pair. Count and add up only those."),
        _SOURCES["support"],
        _SOURCES["signal_alone"],
    ),
    partitioned=False,
)

_OF_A_DECISION = Column("finding", TEXT, "As in `pair_findings`; or `hypothesis`, for an alert of the scan.")

SIGNAL_REVIEWS = Table(
    "signal_reviews",
    "Each decision on a signal, with the evidence of that time, as `reviews.jsonl` holds them. Append-only.",
    key=(Column("review_id", INTEGER, "The decision's place in the record, from 1."),),
    values=(
        signals.WHOLE_EXPOSURE,
        OUTCOME,
        Column("status", TEXT, f"One of {', '.join(f'`{each}`' for each in STATUSES)}."),
        Column("note", TEXT, "The reason for the decision."),
        Column(
            "reviewer", TEXT, "The name that the reviewer gave, or their login name. Nothing verifies it."
        ),
        Column("recorded_at", pl.Datetime("us"), "When the decision was recorded, in UTC."),
        *(_OF_A_DECISION if each.name == "finding" else each for each in EVIDENCE),
    ),
    partitioned=False,
)
