"""Headings, and tables in other forms than ours."""

import math

import polars as pl
import pytest

from surveillance_platform_tests.inputs.samples import counts, issues, read, refusal

CLEAN = read(counts()).likelihoods


def headed(*headings):
    return counts().rename(dict(zip(counts().columns, headings, strict=True)))


@pytest.mark.parametrize(
    "headings",
    [
        ("vaccine", "event", "month", "cases", "expected"),
        ("Drug", "Adverse event", "Week", "Observed cases", "Expected cases"),
        ("product_code", "AESI", "look", "n_events", "exp"),
        ("Vaccine name", "Outcome name", "Period", "OBS", "N expected"),
    ],
)
def test_usual_headings(headings):
    assert read(headed(*headings)).likelihoods.equals(CLEAN)


def test_any_other_heading_is_given_in_the_settings():
    frame = headed("Impfstoff", "Ereignis", "Monat", "Fälle", "Erwartet")
    assert "say so under [input], like columns =" in refusal(frame)
    columns = dict(zip(counts().columns, frame.columns, strict=True))
    assert read(frame, columns=columns).likelihoods.equals(CLEAN)
    assert 'columns names "Dosen", but no table' in refusal(frame, columns=columns | {"doses": "Dosen"})
    assert "has the key observd" in refusal(frame, columns={"observd": "Fälle"})


def test_our_own_name_wins_and_the_other_is_reported():
    data = read(counts().with_columns(cases=0, vaccine=pl.lit("v")))
    assert data.likelihoods.equals(CLEAN)
    assert data.columns.filter(pl.col("read_as").is_null())["heading"].to_list() == ["cases", "vaccine"]


def test_rival_headings_are_the_users_choice():
    frame = counts().rename({"observed": "cases"}).with_columns(events=0)
    assert "observed could be cases or events" in refusal(frame)
    assert read(frame, columns={"observed": "cases"}).likelihoods.equals(CLEAN)


def test_a_table_of_one_exposure():
    frame = counts().drop("exposure_id")
    assert "it lacks exposure_id" in refusal(frame)
    assert read(frame, exposure_id=21184).likelihoods.equals(CLEAN)


@pytest.mark.parametrize(
    "headings",
    [("rr", "ci_95_lb", "ci_95_ub"), ("IRR", "Lower 95% CI", "Upper 95% CI"), ("HR", "lcl", "ucl")],
)
def test_a_ratio_with_its_interval(headings):
    def estimate(*numbers):
        return counts()[:1, :3].with_columns(map(pl.Expr.alias, map(pl.lit, numbers), headings))

    found = read(estimate(1.2, 0.8, 1.8)).likelihoods["log_rr", "se_log_rr"].row(0)
    assert found == pytest.approx((math.log(1.2), 0.20687), abs=1e-5)
    assert "is no rate ratio within its bounds" in refusal(estimate(1.2, 1.8, 0.8))
    assert "is no rate ratio within its bounds" in refusal(estimate(0.18, -0.2, 0.6))
    assert issues(read(estimate(0.0, 0.0, 3.1)), "left_out")


@pytest.mark.parametrize("heading", ["{}_{}", "{1} {0}", "{} ({})"])
@pytest.mark.parametrize("periods", [("1", "2"), ("2021-12", "2022-01"), ("Dec 2021", "Jan 2022")])
def test_a_column_for_each_period(heading, periods):
    looks = [counts().with_columns(pl.col("observed") * n, period_id=pl.lit(periods[n - 1])) for n in (2, 1)]
    wide = counts()[:, :2].with_columns(
        look[name].alias(heading.format(name, look["period_id"][0]))
        for look in looks
        for name in ("observed", "expected")
    )
    assert read(wide).likelihoods.equals(read(looks).likelihoods)
    assert f"but no expected for period {periods[0]}" in refusal(wide[:, :-1])


def test_columns_of_periods_must_say_what_they_hold():
    assert "give one row for each period" in refusal(
        counts()[:, :2].with_columns(pl.lit(3).alias(month) for month in ("2021-01", "2021-02"))
    )


@pytest.mark.parametrize(
    "extra", [{"date": "2021-01-01", "year": 2021}, {"time_at_risk": 12345.5}, {"doses": "two"}]
)
def test_a_usual_heading_whose_cells_are_something_else_is_not_used(inbox, extra):
    table = counts().drop("period_id").with_columns(**{name: pl.lit(cell) for name, cell in extra.items()})
    data = read(inbox({"period_1.csv": table}))
    assert data.likelihoods.equals(read(counts()).likelihoods)
    assert {*data.columns.filter(pl.col("read_as").is_null())["heading"]} == {*extra}


def test_person_times_in_two_units_are_brought_to_one():
    table = counts().drop("expected").with_columns(person_years=2, comparator_cases=5, comparator_days=1461)
    assert read(table).likelihoods["person_time", "comparator_person_time"].row(0) == (2, 4)


def test_an_interval_that_is_lopsided_or_of_logs():
    ids = counts()[:1, :3]
    assert not issues(read(ids.with_columns(rr=1.2, lower=0.7, upper=1.9)), "warning")
    assert "far from the middle" in issues(read(ids.with_columns(rr=1.2, lower=1.1, upper=9)), "warning")[0]
    assert "if it is a log" in refusal(ids.with_columns(rr=-0.1, lower=-0.5, upper=0.3))
