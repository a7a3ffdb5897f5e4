"""Days since the dose against a plain count, and each subgroup against an analysis that is limited to it."""

from collections import Counter, defaultdict
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform.analysis.follow_up import onset_tables, subgroup_estimates
from surveillance_platform.records.sources import spool
from surveillance_platform_tests.records import cdm, cohorts
from surveillance_platform_tests.records.cdm import as_cdm, with_concept_ids
from surveillance_platform_tests.records.day_by_day import Look
from surveillance_platform_tests.records.samples import (
    EXPOSURES,
    day,
    random_records,
    read,
    read_plain,
    write,
)
from surveillance_platform_tests.records.test_designs import DESIGNS, with_deaths_and_crowded_doses

RECORDS = {"start": day(0), "end": day(89), "every": "once", "run_in_days": 30, "lag_days": 0}
RECORDS |= {"risk_window": [1, 10], "control_window": [11, 20], "history": [day(-120), day(-30)]}
RECORDS |= {"washout_days": 20}
MONITOR = {"outcomes": ["x"], "negative_controls": "rest"}


def steady_records(seed, size):
    """Nobody changes sex, or passes a cut of age, or has two numbers for one dose."""
    tables = with_deaths_and_crowded_doses(random_records(seed, size), seed)
    person = pl.col("person_id")
    born = pl.date(pl.when(person % 3 == 0).then(2000).otherwise(1980), 3, 4)
    people = tables["people"].with_columns(birth_date=born, sex=pl.col("sex").min().over(person))
    doses = tables["exposures"].sort("dose").unique(["person_id", "exposure_id", "date"], keep="first")
    return tables | {"people": people, "exposures": doses}


def counted_by_day(tables, settings, last_day, days):
    """The events of the pair (a, x), and their share of the person-days of each dose, age and sex."""
    look, events, time = Look(tables, settings, last_day), defaultdict(Counter), defaultdict(Counter)
    for person, exposure, given, _, number in look.exposures:
        if exposure != "a" or given < settings["start"] or given > look.cutoff or person not in look.birth:
            continue
        [dose] = [each for each in look.doses(person, "a") if each.date == given]
        others, spell_end = look.doses(person, "b"), look.spell(person, dose)[1]
        for since in days:
            when = given + timedelta(since)
            if when not in look.days[person] or when > spell_end:
                continue
            if any(given < each.date <= when for each in (*others, *look.doses(person, "a"))):
                continue
            if any(each.date < given and look.is_at_risk(person, "b", each, when) for each in others):
                continue
            cell = number, look.birth[person], look.sex[person][when]
            events[cell][since] += look.has_event(person, "x", when)
            if settings["design"] == "scri" or not look.is_in_washout(person, "x", when):
                time[cell][since] += look.complete("x", when)
    observed = [sum(own[since] for own in events.values()) for since in days]
    return observed, [sum(events[c].total() * own[d] / own.total() for c, own in time.items()) for d in days]


@pytest.mark.parametrize(("design", "last_day"), [("historical", 56), ("scri", 42)])
def test_the_days_are_those_of_a_plain_count_at_the_last_period(design, last_day, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "ROWS_IN_BATCH", 2000)
    tables, settings = steady_records(1, 150), RECORDS | {"design": design, "every": "month"}
    data = read(write(tmp_path, **tables), settings, monitor=MONITOR | {"last_period": 202102})
    found = onset_tables(data.onset)[0]
    assert {*found["outcome_id"]} == {*data.subgroups["outcome_id"]} == {"x"}
    observed, expected = counted_by_day(tables, settings, day(58), range(1, last_day + 1))
    found = found.filter(exposure_id="a")
    assert found["observed"].to_list() == observed and sum(observed) > 5
    assert found["expected"].to_list() == pytest.approx(expected, abs=1e-6)
    last = data.counts.filter(period_id=202102, exposure_id="a", outcome_id="x")
    sums = data.subgroups.filter(exposure_id="a").group_by("variable").agg(pl.col("observed", "doses").sum())
    assert sums["observed", "doses"].rows() == last["observed", "doses"].rows() * 3


@pytest.mark.parametrize("design", DESIGNS)
def test_a_subgroup_is_an_analysis_that_is_limited_to_it(design, tmp_path):
    limits = {"male": {"people": {"sex": "M"}}, "18 to 29": {"people": {"age": [18, 29]}}}
    limits |= {} if design == "concurrent" else {"2": {"doses": [2]}}  # whose comparison is of any dose
    tables = steady_records(2, 400)
    tables["events"] = tables["events"].drop("recorded_date")  # each analysis has its own estimate of delays
    analyses = [{"name": "all"}, *({"name": name, "outcomes": []} | own for name, own in limits.items())]
    monitor = MONITOR | {"outcomes": ["x", "z"]}  # z is fatal, so has its planned windows
    data = read(write(tmp_path, **tables), RECORDS | {"design": design}, analyses=analyses, monitor=monitor)
    found, alone = subgroup_estimates(data.subgroups), cohorts.pairs_of(data)
    assert {*found["exposure_id"]} == {"a analysis all", "b analysis all"}
    for row in found.filter(pl.col("level").is_in([*limits])).to_dicts():
        own = alone[row["exposure_id"].replace("all", row["level"]), row["outcome_id"]]
        assert own["observed"] > 0 or row["outcome_id"] == "z"
        excess = own["observed"] - own["expected"]
        assert [row[name] for name in ("observed", "expected", "doses", "excess_per_100k_doses")] == (
            pytest.approx(
                [own["observed"], own["expected"], own["doses"], 1e5 * excess / own["compared_doses"]],
                abs=0.01,
            )
        )
        ratios = [row[f"rate_ratio{end}"] or 0 for end in ("", "_lower", "_upper")]
        assert ratios == pytest.approx([own[name] or 0 for name in ("ratio", "lower", "upper")], rel=1e-4)


def test_a_concurrent_dose_is_held_against_the_control_windows_of_any_dose(tmp_path):
    people = "person_id,start_date,end_date\n" + "".join(f"{each},2019-01-01,\n" for each in range(5))
    doses = "person_id,exposure_id,date,dose\n0,v,2021-02-01,2\n1,v,2021-02-01,1\n"
    doses += "2,v,2021-01-04,1\n3,v,2021-01-04,1\n4,v,2021-01-04,2\n"
    events = "person_id,outcome_id,date\n0,x,2021-02-05\n2,x,2021-02-09\n"
    records = {"design": "concurrent", "washout_days": 0}
    data = read_plain(tmp_path, records, {"monitor": MONITOR}, people=people, exposures=doses, events=events)
    [second] = subgroup_estimates(data.subgroups).filter(level="2")["rate_ratio"]
    assert second == pytest.approx(3, rel=1e-3) and {*data.subgroups["variable"]} == {"dose"}


def test_the_cdm_gives_what_line_lists_give(tmp_path):
    lists = with_concept_ids(random_records(3))
    one, other = (
        read(write(tmp_path / name, **own), RECORDS | {"design": "scri"}, monitor=cdm.MONITOR)
        for name, own in (("lists", lists), ("cdm", as_cdm(lists)))
    )
    assert {"0 to 4", "18 to 29", "female", "male"} < {*one.subgroups["level"]}
    assert_frame_equal(one.subgroups, other.subgroups)
    assert_frame_equal(onset_tables(one.onset)[0], onset_tables(other.onset)[0])


def test_what_only_the_subgroups_read_is_unknown_if_odd_and_changes_nothing_else(tmp_path):
    def reading(columns, cells):
        people = f"person_id,start_date,end_date{columns}\n"
        people += "".join(f"P7{at},2019-01-01,{each}\n" for at, each in enumerate(cells, 1))
        people += f"P76,2017-01-01,2017-06-01{cells[0]}\n"
        doses = f"person_id,exposure_id,date{columns and ',dose'}\n"
        doses += "".join(
            f"P7{at},v,2021-01-10{columns and (',1' if at == 1 else ',5 ml')}\n" for at in range(1, 7)
        )
        doses += ",,,2\n" if columns else ""
        return read_plain(tmp_path, None, {"monitor": {"outcomes": ["o"]}}, people=people, exposures=doses)

    plain = reading("", [""] * 6)
    assert plain.subgroups.is_empty()
    births = ["24/03/1990", "Quixote", "31/02/1950", "01/01/1900", "04/03/2050", "25/03/1951"]
    by_dose = {"dose 1": 1, "dose unknown": 5}
    by_age = by_dose | {"age 30 to 49": 1, "age unknown": 5}
    sexes = ["M", "Quixote", "", "female", "2", "F"]
    by_sex = {"sex male": 1, "sex female": 1, "sex code 2": 1, "sex unknown": 3}
    for columns, cells, doses in (
        (",dob,sex", [f",{born},{sex}" for born, sex in zip(births, sexes, strict=True)], by_age | by_sex),
        (",yob", [",1990", ",50", ",?", ",", ",9999", ",1951"], by_age),
        (",dob,dob", [",1990-03-04,1950-03-04"] * 6, by_dose),
        (",dob", [",03/04/1990"] * 6, by_dose),
    ):
        data = reading(columns, cells)
        assert data.issues.equals(plain.issues) and data.likelihoods.equals(plain.likelihoods)
        assert {f"{a} {b}": n for a, b, n in data.subgroups["variable", "level", "doses"].rows()} == doses


def test_a_dose_column_that_cannot_be_read_is_passed_over(tmp_path):
    doses = pl.read_csv(EXPOSURES.encode()).with_columns(dose=timedelta(1))
    doses.write_parquet(write(tmp_path) / "inbox" / "doses.parquet")
    data = read_plain(tmp_path, None, {"monitor": {"outcomes": ["o"]}}, exposures=None)
    assert {*data.subgroups["variable"]} == {"age", "sex"}


def test_a_live_campaign_has_no_more_false_clusters_than_it_should(tmp_path):
    """The old come first and have ten times the rate. Second doses cut the days, and claims are late."""
    cohort = cohorts.Cohort(3000)
    is_old = np.arange(cohort.size) % 2 == 0
    first = cohort.random.integers(0, 40, cohort.size) + np.where(is_old, 285, 325)
    cohort.doses = [("v", first), ("v", np.where(cohort.random.random(cohort.size) < 0.7, first + 21, 999))]
    outcomes = [f"null {number}" for number in range(40)]
    for name in outcomes:
        person = cohort.random.choice(cohort.size, 1200, p=np.where(is_old, 10, 1) / (5.5 * cohort.size))
        cohort.events[name] = person, cohort.random.integers(200, 365, len(person))
    cohort.draw("real", np.where(cohorts.within(first, 2, 5), 20, 1))
    cohort.save(tmp_path, dict.fromkeys([*outcomes, "real"], 15))
    traits = pl.DataFrame({"person_id": range(cohort.size), "birth_year": np.where(is_old, 1940, 2000)})
    monitor = {"outcomes": [*outcomes, "real"]}
    data = read(write(tmp_path, persons=traits), cohorts.RECORDS | {"design": "scri"}, monitor=monitor)
    clusters = onset_tables(data.onset)[1]
    assert clusters.filter(outcome_id="real")["first_day", "last_day", "p_value"].rows() == [(2, 5, 0.001)]
    nulls = clusters.filter(pl.col("outcome_id") != "real")["p_value"]
    assert len(nulls) == 40 and (nulls <= 0.05).sum() <= 5 and 0.38 < nulls.mean() < 0.62
