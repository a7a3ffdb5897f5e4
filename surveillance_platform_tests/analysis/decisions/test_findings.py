"""Each pair's finding, from tables that are written by hand; and what is ruled out, against known answers."""

import math
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest
from scipy.optimize import brentq

from surveillance_platform.analysis.decisions import changes
from surveillance_platform.analysis.decisions.findings import evidence_by_look, pair_findings
from surveillance_platform.analysis.decisions.signals import appended
from surveillance_platform.study import parse_settings
from surveillance_platform.tables import TABLES
from surveillance_platform_tests.sequential_studies import growing_counts, run_tests

PAIR = {"exposure_id": "E", "outcome_id": "O"}


def finding(chances, scores=3.0, review=None, status="ok", **counts):
    """A pair with a rate ratio of 4 (2 to 8), and this p-value at each period."""
    settings = parse_settings({"signal": {"test": "calibrated"}})
    rows = pl.DataFrame(
        {"period_id": range(1, len(chances) + 1), "current_p_value": chances, "score": scores, **PAIR}
    )
    rows = rows.with_columns(
        **{
            f"theta_{end}": math.log(ratio)
            for end, ratio in (("median", 4), ("lower", 0.9 if min(chances) > 0.05 else 2), ("upper", 8))
        },
        **{"observed": 40, "doses": 2e5} | counts,
        status=pl.lit(status),
        prob_theta_positive=0.9,
        prob_beta_positive=0.9,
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
        ([0.001, 0.04], ("signal", "borderline", 1, 1, 0)),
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


def test_nothing_is_ruled_out_or_corrected_without_controls():
    assert finding([0.5])["ruled_out"] == 9
    row = finding([0.5], status="few_controls")
    assert [row[key] for key in ("finding", "rate_ratio", "ruled_out", "excess_cases")] == [
        "not_judged",
        None,
        None,
        None,
    ]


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


def test_with_no_bias_the_limit_is_the_likelihood_ratio_limit_of_a_poisson_count():
    frame = growing_counts(0, np.ones((1, 4)), n_controls=60)
    seen = {"o0": 0, "o1": 2, "o2": 10, "o3": 60}
    ids = sorted(each for each in frame["outcome_id"] if each.startswith("o"))
    observed = pl.col("outcome_id").replace_strict(dict(zip(ids, seen.values(), strict=True)), default=5000)
    expected = pl.when(pl.col("outcome_id").is_in(ids)).then(5.0).otherwise(5000.0)
    limits = run_tests(frame.with_columns(observed=observed.cast(pl.Float64), expected=expected))[
        "rate_ratio_limit"
    ]

    def by_deviance(count):
        return brentq(lambda mean: 2 * (mean - count + count * math.log(count / mean)) - 1.96**2, count, 200)

    at_zero = -math.log(0.05)  # the mid-p limit: half the chance of no event is 2.5%
    exact = [at_zero, *map(by_deviance, [2, 10, 60])]
    assert (5 * limits).to_list() == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize("events", [1.0, 30.0])
def test_a_true_risk_is_seldom_ruled_out(events):
    tests = pl.concat(
        run_tests(growing_counts(seed, np.full((4, 60), 3.0), expected=events)) for seed in range(4)
    )
    wrong = (tests["rate_ratio_limit"] < 3).sum() / len(tests)
    assert 0 < wrong < 0.025 + 3 * math.sqrt(0.025 * 0.975 / len(tests))


def state(version="1", files="{}", **settings):
    text = parse_settings(settings).model_dump_json()
    return pl.DataFrame(
        {"settings": [text], "version": [version], "files": pl.Series([files], dtype=pl.String)}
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
    assert changes.changes_between(state(files=None).with_columns(settings=pl.lit("{}")), before).is_empty()
