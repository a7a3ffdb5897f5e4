"""Bias belongs to a comparison."""

import tomllib

import polars as pl
import pytest

from surveillance_platform_tests.inputs.assembly.test_names_and_roles import OUTCOME, REST, controls
from surveillance_platform_tests.inputs.samples import counts, issues, read, refusal


def compared(heading, *values, target=1):
    return pl.concat(
        counts().with_columns(pl.lit(value, pl.String).alias(heading), exposure_id=target) for value in values
    )


@pytest.mark.parametrize(
    ("heading", "values", "exposures"),
    [
        ("comparator_id", ["8", "9"], ["1 vs 8", "1 vs 9"]),
        ("Comparator", ["flu", None], ["1 vs flu", "1 vs none"]),
        ("nestingCohortId", ["77", None], ["1", "1 in 77"]),
        ("risk_window", ["1-21", "1-42"], ["1 window 1-21", "1 window 1-42"]),
        ("risk_window_days", ["21", "42"], ["1 window 21", "1 window 42"]),
    ],
)
def test_each_comparison_is_an_exposure(heading, values, exposures):
    frame = pl.concat([compared(heading, *values), compared(heading, values[0], target=2)])
    data = read(frame)
    assert data.comparisons["exposure_id", "target_id"].rows() == [*((e, "1") for e in exposures), ("2", "2")]
    assert data.likelihoods.height == 21 and not issues(data, "warning")
    assert controls(frame, **REST, exposures=[1]) == dict.fromkeys(exposures, "123456")


def test_controls_of_another_comparison_are_not_borrowed():
    frame = counts().with_columns(exposure_id=1, comparator_id=pl.when(OUTCOME == 7).then(3).otherwise(2))
    assert read(frame).likelihoods.filter(exposure_id="1 vs 3")["outcome_id"].to_list() == ["7"]


def test_a_list_flags_controls_for_each_comparison(inbox):
    listing = "target_id,comparator_id,outcome_id\n1,8,1\n1,9,2\n1,,3\n"
    folder = inbox({"a.csv": compared("comparator_id", "8", "9"), "negative_controls.csv": listing})
    assert controls(folder, outcomes=[7]) == {"1 vs 8": "13", "1 vs 9": "23"}


def test_where_chooses_none_and_says_what_it_leaves_out():
    frame = pl.concat(
        [compared("nesting_cohort_id", "77", None), compared("nesting_cohort_id", "77", target=2)]
    )
    data = read(frame, where={"nesting_cohort_id": "none"})
    assert data.comparisons["exposure_id", "nesting_cohort_id"].rows() == [("1", "none")]
    assert "the frame:None `where` leaves out exposure 2" in issues(data, "info")


def test_a_suggested_where_keeps_every_exposure():
    frame = pl.concat([compared("analysis_id", "1", "2"), compared("analysis_id", "3", target=2)])
    suggested = tomllib.loads(refusal(frame).splitlines()[-1])
    assert read(frame, **suggested).comparisons["exposure_id", "analysis_id"].rows() == [
        ("1", "1"),
        ("2", "3"),
    ]


def test_a_suggested_where_names_what_it_loses():
    frame = compared("analysis_id", "1", "2").filter((OUTCOME != 7) | (pl.col("analysis_id") == "2"))
    frame = frame.filter((OUTCOME != 6) | (pl.col("analysis_id") == "1"))
    assert "The choice of analysis_id below leaves out outcome 7." in refusal(frame)


def test_analyses_in_a_list_are_monitored_apart(inbox):
    names = "analysis_id,description\n1,Crude\n2,Matched\n"
    folder = inbox({"a.csv": compared("analysis_id", "1", "2", "3"), "analyses.csv": names})
    assert read(folder, where={"analysis_id": [1, 2]}).comparisons["exposure_id", "description"].rows() == [
        ("1 analysis 1", "analysis 1 (Crude)"),
        ("1 analysis 2", "analysis 2 (Matched)"),
    ]


def test_windows_of_two_lengths():
    table = counts().drop("expected").with_columns(doses=100_000, background_rate_per_100k_person_years=200)
    both = read(pl.concat(table.with_columns(risk_window_days=days) for days in (21, 42))).likelihoods
    expected = dict(both.filter(outcome_id="7")["exposure_id", "expected"].rows())
    assert expected == pytest.approx({f"21184 window {days}": 200 * days / 365.25 for days in (21, 42)})
    by_outcome = table.with_columns(risk_window_days=pl.Series([42] * 6 + [7]))
    assert "windows of 7, 42 days for different outcomes" in issues(read(by_outcome), "warning")[0]


def test_a_total_of_the_exposures_is_warned_of():
    table = pl.concat(counts().with_columns(exposure_id=pl.lit(name)) for name in ("A", "B", "Total"))
    assert "exposure Total looks like a total" in issues(read(table), "warning")[0]
