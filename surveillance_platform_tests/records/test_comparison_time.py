"""Comparison time is unexposed and lived: other doses, deaths, and outcomes that end observation."""

import numpy as np
import polars as pl
import pytest

from surveillance_platform.records import read_study
from surveillance_platform.study import Study, load_study
from surveillance_platform_tests.records.cohorts import (
    DAYS,
    DESIGNS,
    NEVER,
    RECORDS,
    Cohort,
    analysed,
    is_near,
    pairs_of,
    within,
)
from surveillance_platform_tests.records.samples import problems, read
from surveillance_platform_tests.small_study import configure, query, update


@pytest.mark.parametrize(
    ("name", "pair", "ratio", "within_share", "counts"),
    [
        ("day0-in-control-window", ("Vax", "seizure"), 1.84, 0.02, None),
        ("mixed-brands", ("BrandA", "myocarditis"), 2.5, 0.1, None),
        ("other-brand-in-the-control-window", ("VaxA", "myocarditis"), 3, 1e-3, (12, 4)),
        ("days-after-death-counted", ("A", "fall"), 1, 0.15, None),
        ("scri-fatal-outcome", ("Vax", "cardiac_arrest"), 3, 1e-3, (339, 113)),
        ("late-inpatient-claims", ("Vax", "stroke"), 2.1, 0.02, None),
    ],
)
def test_a_reference_case_gives_its_result(name, pair, ratio, within_share, counts, reference_data, tmp_path):
    case = load_study(reference_data / "cases" / name)
    records = case.settings.records.model_copy(update={"source": str(case.inbox)})
    (tmp_path / "inbox").mkdir()
    row = pairs_of(read_study(Study(tmp_path, case.settings.model_copy(update={"records": records}))))[pair]
    assert row["ratio"] == pytest.approx(ratio, rel=within_share)
    assert row["observed"] / row["expected"] == pytest.approx(row["ratio"], rel=0.01)
    assert (row["lower"] > 1) == (ratio > 1) and row["upper"] > ratio
    assert counts in (None, (row["observed"], row["comparator_observed"]))


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """14 to 42 days after `a`, a third get `b`, and a third `a` again. One in 30 gets both on one day."""
    cohort = Cohort()
    group, later = np.arange(cohort.size) % 3, cohort.first + cohort.random.integers(14, 43, cohort.size)
    a, again = cohort.first, np.where(group == 2, later, NEVER)
    b = np.select([np.arange(cohort.size) % 30 == 0, group == 1], [a, later], NEVER)
    cohort.doses = [("a", a), ("a", again), ("b", b)]
    after_a = within(a) | within(again)
    cohort.draw("of_a", 1 + 1.5 * after_a)
    cohort.draw("of_b", 1 + 5.0 * within(np.where(group == 1, b, NEVER)))
    cohort.draw(
        "visit", (1 + after_a) * (1 + 40.0 * (within(a, 0, 0) | within(again, 0, 0) | within(b, 0, 0)))
    )
    return cohort.save(tmp_path_factory.mktemp("mixed"))


@pytest.mark.parametrize("design", DESIGNS)
def test_another_dose_neither_hides_a_risk_nor_makes_one(design, mixed):
    pairs = analysed(mixed, design)
    for pair, truth in {("a", "of_a"): 2.5, ("a", "of_b"): 1, ("a", "visit"): 2, ("b", "of_b"): 6}.items():
        row = pairs[pair]
        assert is_near(row, truth) or (pair[0] == "b" and row["lower"] < truth < row["upper"]), pair
        assert "events_left_out" not in row["fails"]
    assert pairs["a", "of_a"]["risk_days_left_out"] > 0
    assert 0 < pairs["a", "of_a"]["same_day_doses"] == pairs["b", "of_a"]["same_day_doses"] <= 200


def test_a_brief_shows_both_windows_and_what_was_left_out(mixed, tmp_path):
    records = {key: str(value) for key, value in RECORDS.items() if key in ("every", "start", "end")}
    records |= {"design": "concurrent", "source": str(mixed / "inbox"), "run_in_days": 0, "washout_days": 0}
    (tmp_path / "inbox").mkdir()
    configure(
        tmp_path,
        records=records,
        monitor={"outcomes": ["of_a", "visit"], "negative_controls": []},
        signal={"test": "maxsprt"},
    )
    update(tmp_path)
    [row] = query(
        tmp_path,
        "FROM pair_findings NATURAL JOIN (SELECT * EXCLUDE (doubt, observed_max) FROM pair_counts) "
        "WHERE exposure_id = 'a' AND outcome_id = 'of_a'",
    ).to_dicts()
    # 1.5 more events in 1,000 days, over windows of 28 days that a second dose may cut short.
    assert row["excess_per_100k_doses_lower"] < 1.5e-3 * 27 * 1e5 < row["excess_per_100k_doses_upper"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in (
        f"The risk window has {row['observed']:,.0f} events in {row['risk_days']:,.0f} days, and the control "
        f"window {row['comparator_observed']:,.0f} events in {row['comparator_days']:,.0f} days.",
        f"{row['comparator_days_left_out']:,.0f} days of comparison",
        "Of its 8,000 doses, 200 (2.5%) came on the same day as another monitored exposure",
    ):
        assert words in page
    assert (
        query(tmp_path, "FROM record_attrition WHERE rule LIKE 'Exposed to another dose%'")["events"].item()
        > 100
    )


@pytest.mark.parametrize("design", DESIGNS)
def test_a_harm_on_days_that_two_exposures_share_is_never_ruled_out(design, tmp_path):
    cohort = Cohort(3000)
    cohort.doses = [("a", cohort.first), ("b", cohort.first + 14)]
    cohort.draw("acute", 1 + 9.0 * within(cohort.first + 14, 1, 7))
    cohort.draw("null")
    pairs = analysed(cohort.save(tmp_path), design)
    assert pairs["b", "acute"]["fails"] == {"events_left_out"} and pairs["b", "acute"]["doubt"]
    assert not pairs["b", "null"]["fails"]


@pytest.mark.parametrize("design", ["scri", "sccs"])
@pytest.mark.parametrize("is_of_cases", [False, True])
def test_an_outcome_that_ends_observation_is_held_against_its_planned_windows(design, is_of_cases, tmp_path):
    """With second doses, which the dead never get; or from an extract of the cases alone."""
    cohort = Cohort(30_000)
    second = cohort.first + (NEVER if is_of_cases else 35)
    cohort.doses = [("a", cohort.first), ("a", second)]
    person, day = cohort.draw("arrest", 1 + 2.0 * (within(cohort.first) | within(second)), 2e-4)
    is_fatal = cohort.random.random(len(day)) < 0.7
    np.minimum.at(cohort.end, person[is_fatal], day[is_fatal])
    row = analysed(cohort.save(tmp_path, people=np.unique(person) if is_of_cases else slice(None)), design)[
        "a", "arrest"
    ]
    assert is_near(row, 3)
    assert row["fails"] == {"end_of_observation", "fatal_share"} and "planned windows" in row["doubt"]


@pytest.mark.parametrize("design", DESIGNS)
def test_follow_up_ends_at_a_death_that_leaves_the_spell_open(design, tmp_path):
    cohort = Cohort(12_000)
    cohort.doses, cohort.end = (
        [("a", cohort.first)],
        cohort.first + cohort.random.geometric(0.02, cohort.size),
    )
    cohort.end = cohort.end.clip(max=DAYS[-1])
    cohort.draw("null", rate=2e-3)
    people = cohort.save(tmp_path) / "inbox" / "people.parquet"
    pl.read_parquet(people).with_columns(death_date="end_date", end_date=None).write_parquet(people)
    row = analysed(tmp_path, design)["a", "null"]
    assert is_near(row, 1) and not row["fails"]


@pytest.mark.parametrize("design", ["historical", "sccs"])
def test_days_from_before_the_extract_of_events_are_not_compared(design, tmp_path):
    cohort = Cohort()
    cohort.doses = [("a", cohort.first)]
    for outcome in ("null", "other"):
        cohort.draw(outcome, DAYS >= -60, 2e-3)
    data = read(cohort.save(tmp_path), RECORDS | {"design": design})
    [(_, _, message)] = problems(data)
    assert message.startswith("the events start on 2020-11-02, so no earlier day is used")
    row = pairs_of(data)["a", "null"]
    assert is_near(row, 1) and not row["fails"]
