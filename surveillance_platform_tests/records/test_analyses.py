"""Several analyses on one reading: each gives what a study of its own would."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform.analysis.monitored import sets_to_fit
from surveillance_platform.errors import SettingsError
from surveillance_platform.records import progress, read_study
from surveillance_platform.records.sources import spool
from surveillance_platform.study import Study, parse_settings
from surveillance_platform.study.analysis_settings import wider_analysis
from surveillance_platform_tests.records.cdm import MONITOR, as_cdm, with_concept_ids
from surveillance_platform_tests.records.samples import (
    PEOPLE,
    PLAIN,
    day,
    problems,
    random_records,
    read,
    read_plain,
    refusal,
    write,
)
from surveillance_platform_tests.records.test_designs import DESIGNS, random_settings

WHOLE_STUDY = {"end": day(89), "every": "month"}


def of_analysis(data, name, table):
    rows = getattr(data, table).join(
        data.comparisons.filter(analysis_id=name).select("exposure_id", "target_id"), on="exposure_id"
    )
    rows = rows.with_columns(exposure_id="target_id").drop("target_id")
    return rows.sort(
        column for column in ("period_id", "exposure_id", "outcome_id", "diagnostic") if column in rows
    )


def assert_same(data, name, alone, tables=("likelihoods", "counts", "diagnostics")):
    assert alone.counts["observed"].sum() > 0
    for table in tables:
        own = getattr(alone, table)
        own = own.sort(c for c in ("period_id", "exposure_id", "outcome_id", "diagnostic") if c in own)
        assert_frame_equal(of_analysis(data, name, table), own, abs_tol=1e-6)


def test_each_analysis_gives_what_a_study_of_its_own_gives(tmp_path, monkeypatch):
    write(tmp_path, **random_records(3, size=200))
    designs = {
        f"{design} {seed}": random_settings(design, seed) | WHOLE_STUDY | {"start": day(10 * (seed % 2))}
        for design, seeds in zip(DESIGNS, [(0, 3), (2,), (1, 4), (2,)], strict=True)
        for seed in seeds
    }
    # Two that share their people, doses and events.
    designs["short"] = designs["scri 2"] | {"risk_window": [8, 10], "doses": [2]}
    alone = {name: read(tmp_path, own) for name, own in designs.items()}
    monkeypatch.setattr(spool, "ROWS_IN_BATCH", 400)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    lines = []
    settings = {
        "records": WHOLE_STUDY,
        "analyses": [{"name": name} | own for name, own in designs.items()],
        "monitor": {"negative_controls": "rest"},
    }
    data = read_study(Study(tmp_path, parse_settings(settings)), say=lines.append)
    for name, own in alone.items():
        assert_same(data, name, own)
        assert (
            data.attrition.filter(analysis_id=name)
            .drop("analysis_id")
            .equals(own.attrition.drop("analysis_id"))
        )
    assert lines[0] == f"  7 analyses: [{'-' * 20}] 0%" and lines[-1] == f"  7 analyses: [{'#' * 20}] 100%"


@pytest.mark.parametrize("design", DESIGNS)
def test_a_subgroup_gives_what_its_own_records_give(design, tmp_path):
    tables = random_records(4, size=120)
    site = pl.when(pl.col("person_id") % 3 == 0).then(pl.lit("North")).otherwise(pl.lit("South"))
    tables["people"] = tables["people"].with_columns(site=site)
    settings = random_settings(design, 0) | WHOLE_STUDY
    analyses = [{"name": "all"}, {"name": "south", "people": {"Site": "south"}}]
    data = read(write(tmp_path / "all", **tables), settings, analyses=analyses)
    southern = {name: rows.filter(pl.col("person_id") % 3 > 0) for name, rows in tables.items()}
    assert_same(data, "south", read(write(tmp_path / "south", **southern), settings))
    read_in, *rest = data.attrition.filter(analysis_id="south")["people", "doses", "events"].rows()
    assert tuple(np.sum(rest, axis=0)) == read_in == data.attrition["people", "doses", "events"].row(0)


@pytest.mark.parametrize("design", ["scri", "concurrent"])
def test_age_and_sex_are_those_on_the_day_of_the_dose(design, tmp_path):
    """Everyone has a birthday near their doses, and some change stratum between spells."""
    tables = random_records(5, size=200)
    tables["events"] = tables["events"].drop("recorded_date")
    people = tables["people"].with_columns(
        pl.col("sex").first().over("person_id"), pl.col("birth_date").fill_null(day(-9000))
    )
    own = tables["exposures"].join(people.unique("person_id"), on="person_id", how="left", suffix="_")
    age_is = (pl.col("date") >= pl.col("birth_date").dt.offset_by("18y")) & (
        pl.col("date") < pl.col("birth_date").dt.offset_by("40y")
    )
    marked = own.with_columns(dose=pl.when(age_is, sex="F").then(1).otherwise(2)).select(
        tables["exposures"].columns
    )
    settings = random_settings(design, 0) | WHOLE_STUDY | {"strata": [], "age_cuts": []}
    analysis = {"name": "women", "people": {"gender": "Female", "age": [18, 39]}}
    data = read(write(tmp_path / "a", **tables | {"people": people}), settings, analyses=[analysis])
    alone = read(
        write(tmp_path / "b", people=people, exposures=marked, events=tables["events"]),
        settings | {"doses": [1]},
    )
    assert_same(data, "women", alone, ["likelihoods"])


@pytest.mark.parametrize("design", DESIGNS)
def test_a_later_period_changes_no_earlier_one_of_a_subgroup(design, tmp_path):
    write(tmp_path, **random_records(6, size=200))
    settings = random_settings(design, 1) | WHOLE_STUDY | {"people": {"age": [18, 39]}, "lag_days": 0}
    whole, early = (read(tmp_path, settings | {"end": day(last)}) for last in (89, 58))
    for table in ("likelihoods", "counts", "diagnostics"):
        assert_frame_equal(getattr(whole, table).filter(pl.col("period_id") < 202103), getattr(early, table))


@pytest.mark.parametrize("design", DESIGNS)
def test_an_analysis_with_nobody_yet_is_named_and_the_others_run(design, tmp_path):
    analyses = [{"name": "all"}, {"name": "infants", "people": {"age": [0, 0]}}]
    records = {"design": design, "history": [day(-300), day(-10)]}
    data = read_plain(tmp_path, records, {"analyses": analyses})
    assert data.likelihoods["exposure_id"].to_list() == ["v analysis all"]
    assert [message for *_, message in problems(data)] == [
        "in analysis infants: exposure v has no dose that counts, so no pair"
    ]


def test_an_analysis_that_is_added_later_starts_at_its_period(tmp_path):
    analyses = [{"name": "all"}, {"name": "late", "from_period": 202103}]
    data = read_plain(tmp_path, {"every": "month", "design": "sccs"}, {"analyses": analyses})
    periods = dict(data.likelihoods.group_by("exposure_id").agg("period_id").rows())
    assert periods == {"v analysis all": [202101, 202102, 202103], "v analysis late": [202103]}


def test_a_list_that_names_an_exposure_holds_for_each_of_its_analyses(tmp_path):
    roles = "exposure_id,exposure_name,outcome_id,negative_control\nv,Vax,o,1\n"
    data = read_plain(tmp_path, None, {"analyses": [{"name": "a"}, {"name": 2}]}, roles=roles)
    assert data.roles["exposure_id"].to_list() == ["v analysis 2", "v analysis a"]
    assert dict(data.exposure_names.rows()) == {
        "v": "Vax",
        "v analysis 2": "Vax (2)",
        "v analysis a": "Vax (a)",
    }


def test_a_subgroup_that_nobody_can_be_in_is_refused(tmp_path):
    assert "sex X, which nobody has" in refusal(tmp_path, {"people": {"sex": "X"}})
    assert "no column site" in refusal(tmp_path, {"people": {"site": "a"}})
    numbered = PEOPLE.replace(",F", ",2").replace(",M", ",1")
    assert "sex M, which nobody has" in refusal(tmp_path, {"people": {"sex": "M"}}, people=numbered)
    data = read_plain(tmp_path, {"people": {"sex": [2, 9]}}, people=numbered)
    assert data.counts["doses", "observed"].rows() == [(1, 1)]
    assert "sex 9, which nobody has" in problems(data)[0][2]


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        ({}, "[[analyses]] number 2 needs name"),
        ({"name": "ALL"}, "another analysis has that name"),
        ({"name": "b", "risk_windw": [1, 7]}, "did you mean [[analyses]] number 2 risk_window?"),
        ({"name": "b", "risk_window": [1, 40]}, "[[analyses]] number 2: the risk window and the control"),
        ({"name": "b", "every": "week"}, "every holds for the whole study"),
        ({"name": "b", "design": "historical"}, "needs history"),
        ({"name": "b", "people": {"age": [29, 12]}}, "like [12, 29]"),
        ({"name": "b", "people": {"age": "12-29"}}, "like [12, 29]"),
        ({"name": "b", "people": "men"}, 'like { sex = "M"'),
    ],
)
def test_a_faulty_analysis_is_named(analysis, message):
    with pytest.raises(SettingsError) as caught:
        parse_settings({"records": {"design": "scri"}, "analyses": [{"name": "all"}, analysis]})
    assert message in str(caught.value)


def test_records_may_hold_only_what_the_analyses_inherit():
    analysis = {"name": "a", "design": "scri", "risk_window": [1, 7]}
    settings = parse_settings({"records": {"control_window": [22, 42]}, "analyses": [analysis]})
    assert settings.designs["a"].control_window == (22, 42)
    assert parse_settings(settings.model_dump(mode="json")) == settings


def test_a_subgroup_draws_on_the_widest_analysis_of_its_design_and_windows():
    men, week = {"people": {"sex": "M"}}, {"risk_window": [1, 7]}
    written = {
        "all": {},
        "week": week,
        "men": men,
        "young men": {"people": {"sex": "male", "age": [12, 29]}, "doses": [2]} | week,
        "young men, early": {"people": {"sex": "M", "age": [12, 29]}, "risk_window": [1, 3]},
        "other design": men | {"design": "sccs"},
    }
    analyses = [{"name": name} | own for name, own in written.items()]
    analyses = parse_settings({"records": {"design": "scri"}, "analyses": analyses}).analyses
    found = [getattr(wider_analysis(each, analyses), "name", None) for each in analyses]
    assert found == [None, None, "all", "week", "all", None]


def test_an_analysis_tests_the_outcomes_that_it_lists_and_every_control(tmp_path):
    def monitored(*analyses):
        write(tmp_path, **random_records(1))
        sections = {"analyses": [*analyses], "monitor": {"outcomes": ["x"], "negative_controls": ["y"]}}
        study = Study(tmp_path, parse_settings({"records": PLAIN | {"run_in_days": 0}, **sections}))
        return (
            sets_to_fit(read_study(study), study)
            .filter(pair_exposure_id="a")["exposure_id", "outcome_id"]
            .rows()
        )

    listing = {"name": "x", "outcomes": ["x"]}
    assert monitored({"name": "bias", "outcomes": []}, listing) == [
        ("a analysis bias", "y"),
        ("a analysis x", "x"),
        ("a analysis x", "y"),
    ]
    with pytest.raises(SettingsError, match="lists y, which is no outcome of interest"):
        monitored(listing, {"name": "y", "outcomes": ["y"]})
    with pytest.raises(SettingsError, match="no analysis tests the outcome of interest x"):
        monitored({"name": "bias", "outcomes": []})


def test_an_outcomes_own_washout_gives_what_that_of_the_study_would(tmp_path):
    write(tmp_path, **random_records(2, size=150))
    settings = random_settings("concurrent", 0) | WHOLE_STUDY
    both = read(tmp_path, settings, outcomes={"x": {"washout_days": 20}}).likelihoods
    for outcome, washout in (("x", {"washout_days": 20}), ("y", {})):
        alone = read(tmp_path, settings | washout).likelihoods
        assert_frame_equal(both.filter(outcome_id=outcome), alone.filter(outcome_id=outcome))
    assert not both.equals(alone)


def test_a_subgroup_of_a_cdm_is_that_of_the_line_lists(tmp_path):
    lists = with_concept_ids(random_records(7, size=200))
    settings = PLAIN | {"run_in_days": 0, "washout_days": 0, "people": {"sex": "F", "age": [18, 39]}}
    plain, cdm = (
        read(write(tmp_path / name, **tables), settings, monitor=MONITOR)
        for name, tables in (("lists", lists), ("cdm", as_cdm(lists)))
    )
    assert plain.counts["observed"].sum() > 0
    assert_frame_equal(cdm.likelihoods, plain.likelihoods)
