"""From a study's folder to the designs that are planned, and to the command's page."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import surveillance_platform as sp
from surveillance_platform.cli import main
from surveillance_platform.errors import UsageError
from surveillance_platform.planning.projection import Assumptions, Projection
from surveillance_platform.records import read_study
from surveillance_platform.study import load_study

EXPECTED = "period,exposure,outcome,expected\n1,A,x,2\n2,A,x,5\n"
DOSES = "vaccine,doses\nA,365250\n"
RATES = "outcome,background_rate_per_100k_person_years\nx,100\n"  # so one event for each day of the window
SCRI = '[records]\ndesign = "scri"\nrisk_window = [1, 14]\ncontrol_window = [15, 42]\n'


@pytest.fixture
def project(tmp_path):
    def projected(settings="", place="inbox", assumed=None, **files):
        (tmp_path / place).mkdir(exist_ok=True)
        (tmp_path / "study.toml").write_text(settings, encoding="utf-8")
        for name, text in files.items():
            (tmp_path / place / f"{name}.csv").write_text(text, encoding="utf-8")
        return Projection(load_study(tmp_path), Assumptions(**assumed or {}))

    return projected


def expected_of(projection):
    return {(p.exposure, p.outcome): pytest.approx(p.design.expected) for p in projection.pairs}


@pytest.mark.parametrize(
    "files",
    [
        {"a": EXPECTED},
        {"a": "Projected;;;\n\nMonth;Vaccine;AESI;Expected cases\nJan 2027;A;x;2,0\nFeb 2027;A;x;5,0\n"},
        {"a": "exposure,outcome,expected_1,expected_2\nA,x,2,5\n"},
        {"a": "period,exposure,outcome,cases,expected\n1,A,x,<5,2\n2,A,x,99,5\n"},
        {"a": "period,exposure,outcome,sex,expected\n1,A,x,F,1\n1,A,x,M,1\n2,A,x,F,1\n2,A,x,M,4\n"},
        {"a": "look,drug,outcome,doses,background_rate_per_million_doses\n1,A,x,2e5,10\n2,A,x,5e5,10\n"},
        {
            "a": "period,exposure,outcome,doses,risk_window,background_rate_per_person_day\n"
            "1,A,x,2,0-9,.1\n2,A,x,5,0-9,.1\n"
        },
        {"a": "period,exposure,person_years\n1,A,2000\n2,A,5000\n", "b": RATES},
        {
            "a": "period,exposure,doses\n1,A,2\n2,A,5\n",
            "b": "outcome,risk_window_days,rate_per_person_day\nx,10,0.1\n",
        },
    ],
)
def test_every_form_of_a_projection_gives_the_same_counts(project, files):
    assert expected_of(project(**files)) == {("A", "x"): (2, 5)}


def test_amounts_may_be_per_period_or_one_total(project):
    assert expected_of(project(a=EXPECTED, assumed={"per_period": True})) == {("A", "x"): (2, 7)}
    total = "exposure,outcome,expected\nA,x,6\n"
    assert expected_of(project("[signal]\nlooks = 3", a=total)) == {("A", "x"): (2, 4, 6)}
    assert project(a=total).pairs[0].design.signal.looks == 1


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "holds no projection"),
        ({"a": EXPECTED.replace(",5", ",2")}, "--per-period"),
        ({"a": EXPECTED.replace(",5", ",1")}, "--per-period"),
        ({"a": EXPECTED.replace(",5", ",")}, "row 3: its expected events"),
        ({"a": EXPECTED + "1,A,y,1\n"}, "no cumulative amount for 2"),
        ({"a": DOSES, "b": RATES}, "window is missing"),
        ({"a": DOSES}, "names no outcome"),
        ({"a": "exposure,outcome,person_years,background_rate\nA,x,1000,35\n"}, "implausible"),
        ({"a": "exposure,outcome,expected,comparator_person_time\nA,x,1,2\n"}, "--comparator-ratio"),
        ({"a": "exposure,outcome,log_rr,se_log_rr\nA,x,1,2\n"}, "holds estimate"),
        ({"a": "period,exposure,outcome,projected\n1,A,x,1\n"}, "is no projection"),
    ],
)
def test_a_projection_that_is_half_understood_is_refused(project, files, message):
    with pytest.raises(UsageError, match=message):
        project(**files)


def test_controls_are_those_of_the_study(project):
    rows = EXPECTED + "1,A,c,1\n2,A,c,10\n1,A,d,1\n2,A,d,20\n"
    assert [len(pair.design.controls) for pair in project(a=rows).pairs] == [30, 30, 30]
    found = project('[monitor]\noutcomes = ["x", "z"]\nnegative_controls = "rest"', a=rows)
    assert [(pair.outcome, pair.design.controls) for pair in found.pairs] == [("x", (2, 4))]
    assert found.warnings == ["A: z is not planned, as no event of it is expected."]
    listed = '[monitor]\nnegative_controls = ["c", "d", "e", "f"]'
    assert [pair.design.controls for pair in project(listed, a=rows).pairs] == [(2, 2, 4, 4)]
    assert project("[monitor]\nnegative_controls = []", a=EXPECTED).pairs[0].design.controls == ()


def test_the_comparisons_of_a_pair_share_alpha(project):
    found = project(a="exposure,outcome,risk_window,expected\nA,x,7,1\nA,x,28,4\nA,y,28,9\n")
    assert {(p.exposure, p.outcome): p.design.signal.alpha for p in found.pairs} == {
        ("A window 7", "x"): 0.025,
        ("A window 28", "x"): 0.025,
        ("A window 28", "y"): 0.05,
    }
    assert found.warnings == []
    found = project(a="exposure,outcome,analysis_id,expected\nA,x,1,1\nA,x,2,4\nB,x,1,9\n")
    assert [pair.analyses for pair in found.pairs] == [2, 2, 1]


def test_each_analysis_has_its_own_window_and_a_subgroup_needs_its_own_doses(project):
    settings = SCRI + (
        '[[analyses]]\nname = "main"\n[[analyses]]\nname = "short"\nrisk_window = [1, 7]\noutcomes = ["x"]\n'
        '[[analyses]]\nname = "men"\npeople = { sex = "M" }\n'
    )
    found = project(settings, "plan", a=DOSES, b=RATES + "y,200\n")
    assert expected_of(found) == {("A, main", "x"): (14,), ("A, main", "y"): (28,), ("A, short", "x"): (7,)}
    assert [(p.analyses, p.design.comparator_ratio) for p in found.pairs] == [(3, 2), (2, 2), (3, 4)]
    assert "men is not planned" in found.warnings[0]
    found = project(
        settings, "plan", a="vaccine,analysis,doses\nA,main,365250\nA,short,365250\nA,men,36525\n", b=RATES
    )
    assert [(p.design.expected[0], p.analyses) for p in found.pairs] == [
        (pytest.approx(each), 3) for each in (14, 7, 1.4)
    ]


@pytest.mark.parametrize("design", ["scri", "concurrent"])
def test_records_join_their_projection_and_have_the_days_that_it_planned(project, tmp_path, design):
    settings = SCRI.replace("scri", design) + (
        'every = "week"\nrun_in_days = 0\nend = 2021-03-28\n'
        '[monitor]\noutcomes = ["x"]\nnegative_controls = []'
    )
    monday = date(2021, 1, 4)
    weeks = "".join(f"2021-W{week:02},A,{70 * week}\n" for week in range(1, 13))
    before = project(settings, a="week,vaccine,doses\n" + weeks, b="outcome,rate_per_person_day\nx,1\n")
    days = [monday + timedelta(person // 10) for person in range(840)]
    records = {
        "people": "person_id,start_date,end_date\n"
        + "".join(f"{p},2020-01-01,2021-12-31\n" for p in range(840)),
        "doses": "person_id,vaccine,date\n" + "".join(f"{p},A,{day}\n" for p, day in enumerate(days)),
        "events": "person_id,outcome,date\n"
        + "".join(f"{p},x,{days[p] + timedelta(1 + p % 42)}\n" for p in range(400)),
    }
    assert project(settings, **records).pairs[0].design == before.pairs[0].design
    counts = read_study(load_study(tmp_path)).counts.sort("period_id")
    planned = np.array(before.pairs[0].design.expected)[-len(counts) :]
    assert planned == pytest.approx(counts["risk_days"].to_numpy(), abs=150)  # about a day's doses


def test_the_settings_of_the_records_do_not_misread_a_projection(project):
    settings = (
        SCRI + 'every = "once"\n[input]\nperiod_format = "%d/%m/%Y"\ncolumns = { event_date = "month" }'
    )
    found = project(settings, a="month,vaccine,doses\n2027-01,A,1000\n2027-02,A,365250\n", b=RATES)
    assert expected_of(found) == {("A", "x"): (14,)}


def test_data_without_its_events_still_stops_a_run(project, tmp_path):
    project(a=EXPECTED)
    with pytest.raises(UsageError, match=r"lacks observed.*folder plan"):
        read_study(load_study(tmp_path))


def test_the_command_writes_only_its_page_and_the_numbers_of_the_function(project, tmp_path):
    project('name = "<i>"\n[signal]\ntest = "maxsprt"\nlooks = 2', a=EXPECTED.replace(",x,", ",=<script>,"))
    result = CliRunner().invoke(main, ["plan", str(tmp_path), "-r", "3"])
    assert result.exit_code == 0, result.output
    assert {path.name for path in tmp_path.iterdir()} == {"inbox", "study.toml", "plan.html", "plan.csv"}
    rows, own = pl.read_csv(tmp_path / "plan.csv"), sp.plan([2, 5], [1, 3], test="maxsprt")
    assert rows["power"].equals(own["power"]) and rows["outcome"][0] == "'=<script>"
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert f"{own['power'][-1]:.0%}" in result.output and f">{own['power'][-1]:.0%}<" in page
    assert "<script" not in page and "<i>" not in page and "NaN" not in page
    assert page.count('aria-roledescription="line mark"') == 3
