"""Each pair's finding, from tables that are written by hand; and what has changed in a study."""

from datetime import UTC, datetime

import polars as pl
import pytest

from surveillance_platform.analysis.decisions import changes
from surveillance_platform.analysis.decisions.findings import evidence_by_look, pair_findings
from surveillance_platform.analysis.decisions.signals import appended
from surveillance_platform.study import parse_settings
from surveillance_platform.tables import TABLES

PAIR = {"exposure_id": "E", "outcome_id": "O"}


def finding(chances, scores=3.0, review=None, status="ok", doubted=(), **counts):
    """A pair with a rate ratio of 4 (2 to 8), and this p-value at each period."""
    settings = parse_settings({"signal": {"test": "calibrated"}})
    rows = pl.DataFrame(
        {"period_id": range(1, len(chances) + 1), "current_p_value": chances, "score": scores, **PAIR}
    )
    rows = rows.with_columns(
        rate_ratio=4.0,
        rate_ratio_lower=0.9 if min(chances) > 0.05 else 2.0,
        rate_ratio_upper=8.0,
        doubt=pl.when(pl.col("period_id").is_in(doubted)).then(pl.lit("it is odd")),
        **{"observed": 40, "doses": 2e5} | counts,
        status=pl.lit(status),
        prob_theta_positive=0.9,
        evidence_stands=pl.col("current_p_value") <= 0.05,
        rate_ratio_limit=9.0,
    )
    names = ("factor_posterior", "pairwise_posterior", "effect_quantiles", "sequential_tests", "pair_counts")
    tables = {name: TABLES[name].complete(rows) for name in names}
    then = {"review_id": 1, "period_id": 1, "finding": "signal", "score": 3.0, "rate_ratio_lower": 2.0}
    reviews = (
        TABLES["signal_reviews"]
        .complete(pl.DataFrame([PAIR | then | (review or {})]))
        .head(int(bool(review)))
    )
    return pair_findings(evidence_by_look(tables, settings), reviews, settings).row(0, named=True)


@pytest.mark.parametrize(
    ("chances", "expected"),
    [
        ([0.5, 0.001], ("signal", "strong", 2, 2, 0)),
        ([0.01, *[0.3] * 7, 0.02, 0.02], ("signal", "moderate", 1, 9, 7)),
        ([0.001, 0.04], ("signal", "weak", 1, 1, 0)),
        ([0.01, 0.3], ("faded", None, 1, None, 1)),
        ([0.5, 0.08], ("borderline", None, None, None, None)),
        ([0.08, 0.5], ("no_signal", None, None, None, None)),
    ],
)
def test_a_finding_follows_the_evidence_at_every_period(chances, expected):
    row = finding(chances)
    assert (
        tuple(
            row[key] for key in ("finding", "strength", "first_period_id", "since_period_id", "periods_below")
        )
        == expected
    )
    assert row["awaits_review"] == (expected[2] is not None)


def test_excess_cases_are_the_attributable_share_of_those_seen():
    row = finding([0.01])
    ends = ("", "_lower", "_upper")
    assert [row[f"excess_cases{end}"] for end in ends] == pytest.approx([30, 20, 35])
    assert [row[f"excess_per_100k_doses{end}"] for end in ends] == pytest.approx([15, 10, 17.5])
    assert finding([0.01], observed_max=44)["excess_cases"] is None
    assert finding([0.01], doses=0)["excess_per_100k_doses"] is None


@pytest.mark.parametrize("status", ["few_controls", "not_converged"])
def test_a_tested_finding_owes_nothing_to_the_models(status):
    assert finding([0.5], status=status) == finding([0.5]) | {"status": status, "probability": 0.9}
    assert finding([0.5])["ruled_out"] == 9


@pytest.mark.parametrize(
    ("chances", "doubted", "expected"),
    [
        ([0.01, 0.9], [2], ("needs_attention", None, 0, 1)),
        ([0.01, 0.9, 0.9], [2, 3], ("needs_attention", None, 0, 1)),
        ([0.01, 0.01], [2], ("signal", None, 0, 1)),
        ([0.01, 0.9, 0.01], [2], ("signal", 9, 0, 1)),
        ([0.01, 0.9, 0.9], [2], ("faded", 9, 1, None)),
        ([0.01, 0.9, 0.9], [3], ("needs_attention", None, 1, None)),
        ([0.9, 0.9], [2], ("needs_attention", None, None, None)),
    ],
)
def test_data_in_doubt_rules_nothing_out_and_fades_no_signal(chances, doubted, expected):
    row = finding(chances, doubted=doubted)
    assert (row["finding"], row["ruled_out"], row["periods_below"], row["since_period_id"]) == expected
    assert (row["doubt"] is not None) == (len(chances) in doubted)


@pytest.mark.parametrize(
    ("scores", "review", "expected"),
    [
        ([3.0, 3.9, 3.9], {"status": "refuted"}, "refuted"),
        ([3.0, 4.0, 3.0], {"status": "refuted"}, "returned"),
        ([3.0, 3.0, 3.0], {"status": "closed", "rate_ratio_lower": 1.3}, "returned"),
        ([3.0, 3.0, 3.0], {"status": "not_validated", "finding": "faded"}, "returned"),
        ([9.0, 3.0, 3.0], {"status": "closed", "period_id": 2}, "closed"),
        ([3.0, 9.0, 9.0], {"status": "under_assessment"}, "under_assessment"),
    ],
)
def test_only_marked_growth_after_closing_brings_a_signal_back(scores, review, expected):
    assert finding([0.01] * 3, scores, review)["review"] == expected


def state(version="1", files="{}", **settings):
    text = parse_settings(settings).model_dump_json()
    return pl.DataFrame(
        {"settings": [text], "version": [version], "files": pl.Series([files], dtype=pl.String)}
    )


def test_a_class_is_a_cause_only_where_it_changed_in_a_published_period():
    def with_classes(*names):
        rows = pl.DataFrame([("a", *each) for each in enumerate(names, 1)], orient="row")
        return state().with_columns(classes=pl.lit(changes.class_record(rows)), study_period_id=len(names))

    before = with_classes("x", "x")
    assert changes.changes_between(before, with_classes("x", "x", "y")).is_empty()
    assert changes.changes_between(state(), with_classes(None, None)).is_empty()
    found = changes.changes_between(before, with_classes("x", "y", "z"))
    assert changes.cause_of_withdrawal(found, TABLES["study_changes"].empty()) == (
        "the class of a changed from x to x, then y from period 2"
    )


def test_each_kind_of_change_is_found_and_an_upgrade_invents_none():
    before = state(files='{"a.csv": "1", "b.csv": "2"}')
    after = state("2", '{"c.csv": "4", "a.csv": "3"}', description="New", signal={"alpha": 0.01})
    found = changes.changes_between(before, after)
    assert changes.cause_of_withdrawal(found, TABLES["study_changes"].empty()) == (
        "[signal] alpha changed from 0.05 to 0.01; a.csv was changed; b.csv was removed; "
        "surveillance-platform changed from 1 to 2; c.csv was added"
    )
    record = appended(TABLES["study_changes"], TABLES["study_changes"].empty(), found, 3, datetime.now(UTC))
    assert "description" in record["subject"]
    assert "the last change on record was that [signal] alpha" in changes.cause_of_withdrawal(
        found.clear(), record
    )
    first_release = state().with_columns(settings=pl.lit("{}"))
    assert changes.changes_between(first_release, state(preset="original")).is_empty()
