"""Small studies of ordinary files, each of which invites a wrong answer."""

import math
import re

import polars as pl
import pytest

from surveillance_platform import fit
from surveillance_platform.analysis.fits.estimates import estimate_pairs
from surveillance_platform.inputs import read_inbox
from surveillance_platform.study import load_study
from surveillance_platform_tests.cli.test_init import surveil
from surveillance_platform_tests.inputs.samples import read

PLAIN = ["Periods: 1-2", "Events: 250 observed and 211.2 expected", "Negative controls: 8 "]
# The start of lines that `surveil check` must print, as patterns.
SAID = {
    **dict.fromkeys(("column-names", "sas-xpt-called-damaged", "stata-called-damaged", "wide-table"), PLAIN),
    "outcome-spelling-nbsp": [*PLAIN, r"Outcomes of interest: 1 \(Febrile seizure\)"],
    "period-dates": ["Periods: 2021-03, 2021-04 .* 30 April 2021"],
    "period-ddmmyyyy": ["Periods: 30112021, 31122021, 31012022 "],
    "year-and-week-columns": ["Periods: 2021-W51, 2021-W52, 2022-W01, 2022-W02 "],
    "cumulative-summed-again": ["  warning: .* only ever rises"],
    "zero-rows-absent": ["  warning: .* 101: it lacks 44 of 52 periods and never has a row with 0"],
    "profile-beyond-its-grid": ["  warning: .* 101.* the rate ratio is over 10;"],
    "flag-column-ignored": ["Negative controls: 8 ", r"Not monitored: 2 \(102, 103\)"],
    "true-effect-size-ignored": ["Negative controls: 20 ", r"Not monitored: 1 \(102\)", "  calibratedLogRr "],
    "strategus-control-list": ["Negative controls: 8 ", r"  outcomeConceptId \(in negativeControlOutcomes"],
    "strategus-folder": ["Databases: Claims A", "Analysis: .* against Drug B", r"Drug A \(1\) +1 +8 +1"],
    "strategus-incidence-names": [r"Outcomes of interest: 1 \(Bleed \(101\)\)"],
    "pooled-database-id-changes": ["Databases: A, B", "1 in A +1-8 +8 +1"],
    "comparators-mixed": ["Warning: 1 vs 3 has under 5 controls.* another comparison .*against 2"],
    "sccs-nesting-advice": ["1 +1 +8 +1", "1 in 77 +1 +8 +1"],
    "nested-and-not-nested": [f"{each} +1 +20 +2" for each in ("1", "2", "1 in 77", "2 in 77")],
    "targets-with-two-comparators": [f"{each} +1 +20 +2" for each in ("1 vs 11", "1 vs 12", "2", "3")],
    "interest-fails-diagnostics": [r"Error: .* flags as of interest \(101\) .* failed diagnostics"],
    "negative-control-exposures": ["Error: exposure 1 has no negative controls: .* are not supported. Add"],
    "strata-need-summing": ["Error: ", r'  If they are strata.* strata = \["sex", "age_group"\]'],
}


@pytest.fixture
def cases(reference_data):
    return reference_data / "cases"


@pytest.fixture
def study(cases, tmp_path):
    """A copy of a case, since reading a study leaves a cache in it."""

    def copied(name):
        for path in filter(lambda path: path.is_file(), (cases / name).rglob("*")):
            target = tmp_path / name / path.relative_to(cases / name)
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(path.read_bytes())
        return tmp_path / name

    return copied


@pytest.mark.parametrize("name", SAID)
def test_what_check_says(study, name):
    result = surveil("check", study(name))
    for line in SAID[name]:
        assert re.search(f"(?m)^{line}", result.output), line
    is_refused = SAID[name][0].startswith("Error")
    assert result.exit_code == 2 * is_refused
    if is_refused or re.search("(?mi)^ *warning", result.output):
        assert "Problems: none" not in result.output


def last_of_interest(frame):
    return frame.filter(outcome_id="101").sort("period_id").row(-1, named=True)


@pytest.mark.parametrize(
    ("name", "column", "value"),
    [
        ("doses-and-rates", "expected", 9.97),
        ("rr-with-interval", "log_rr", 0.182),
        ("rr-with-interval", "se_log_rr", 0.207),
    ],
)
def test_numbers_that_are_worked_out(cases, name, column, value):
    assert last_of_interest(read(cases / name / "inbox").likelihoods)[column] == pytest.approx(
        value, rel=2e-3
    )


def test_person_time_and_a_rate(cases):
    rows = pl.read_csv(cases / "person-time-and-rate/inbox/c.csv")
    found = read(cases / "person-time-and-rate/inbox").likelihoods
    assert found["expected"].sum() == pytest.approx((rows["person_time"] * rows["background_rate"]).sum())


def test_strata_are_proposed_and_summed(cases, tmp_path):
    assert surveil("init", tmp_path / "s", "--from", cases / "strata-need-summing/inbox").exit_code == 0
    first = read_inbox(load_study(tmp_path / "s")).likelihoods.filter(outcome_id="101", period_id=1)
    assert first["observed", "expected"].row(0) == pytest.approx((126, 40))


@pytest.mark.parametrize("name", ["targets-with-two-comparators", "nested-and-not-nested"])
def test_init_keeps_every_comparison(cases, tmp_path, name):
    assert "comparisons, each" in surveil("init", tmp_path / "s", "--from", cases / name / "inbox").stdout
    assert read_inbox(load_study(tmp_path / "s")).likelihoods["exposure_id"].n_unique() == 4


def test_a_choice_of_no_nesting_keeps_both_targets(cases):
    data = read(cases / "nested-and-not-nested/inbox", where={"nesting_cohort_id": "none"})
    assert data.comparisons["exposure_id", "nesting_cohort_id"].rows() == [("1", "none"), ("2", "none")]


def test_a_ratio_of_person_times_that_shifts_leaves_a_rate_ratio_of_1(cases):
    data = read(cases / "comparator-ratio-shifts/inbox", cumulative=False)
    assert estimate_pairs(data.likelihoods)["log_rr"].abs().max() < 1e-3


def test_no_interval_comes_from_a_guessed_tail(cases):
    found = last_of_interest(estimate_pairs(read(cases / "profile-beyond-its-grid/inbox").likelihoods))
    assert found["log_rr"] is None and found["log_rr_upper"] is None
    assert found["beyond_grid"] == pytest.approx(math.log(10), abs=1e-3)


CHOSEN = {"outcomes": [101], "negative_controls": "rest"}


@pytest.mark.parametrize(
    ("name", "settings", "rate_ratio", "is_signal"),
    [
        ("flag-column-ignored", CHOSEN, 2.84, True),
        ("pooled-database-id-changes", {"databases": "pool"}, 1.29, False),
        ("zero-rows-absent", {**CHOSEN, "cumulative": False}, None, False),
    ],
)
def test_what_is_fitted(cases, name, settings, rate_ratio, is_signal):
    found = last_of_interest(fit(cases / name / "inbox", **settings).pairwise_posterior)
    assert found["status"] == "ok" and (found["prob_theta_positive"] > 0.95) == is_signal
    assert rate_ratio is None or math.exp(found["theta_median"]) == pytest.approx(rate_ratio, rel=0.03)
