"""Which periods a study of records has, and its settings."""

from datetime import date, timedelta

import polars as pl
import pytest

from surveillance_platform.errors import NoDataError, SettingsError
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.records.looks import plan_looks
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.records.samples import day


def looks(last_event, spell_end=date(2999, 12, 31), a_day=5, strays=(), **records):
    """Doses from 10 January 2021, and steady events up to the day of that number."""
    rows = [("dose", day(9), 1), ("spell start", date(2019, 1, 1), 1), ("spell end", spell_end, 1)]
    rows += [("event", day(number), a_day) for number in range(last_event + 1)]
    rows += [("event", each, 1) for each in strays]
    issues, settings = Issues(), parse_settings({"records": {"design": "scri", **records}}).records
    found = plan_looks(settings, pl.DataFrame(rows, ["what", "date", "n"], orient="row"), "the inbox", issues)
    return found, [(issue.severity, issue.message) for issue in issues.found]


def test_periods_are_months_iso_weeks_or_one():
    found, issues = looks(70, lag_days=3)
    assert [(look.period_id, look.label, look.cutoff) for look in found] == [
        (202101, "2021-01", date(2021, 1, 28)),
        (202102, "2021-02", date(2021, 2, 25)),
    ]
    assert not issues
    found, _ = looks(20, every="week")
    assert [(look.period_id, look.label, look.last_day) for look in found] == [
        (202101, "2021-W01", date(2021, 1, 10)),
        (202102, "2021-W02", date(2021, 1, 17)),
    ]
    assert [(look.period_id, look.label) for look in looks(70, every="once")[0]] == [(20210312, "2021-03-12")]


def test_one_look_gets_all_of_alpha_unless_the_settings_plan_more():
    once = {"records": {"design": "sccs", "every": "once"}}
    written = [
        once,
        once | {"preset": "robust"},
        once | {"signal": {"looks": 3}},
        {"records": {"design": "sccs"}},
    ]
    assert [parse_settings(each).signal.looks for each in written] == [1, 1, 3, None]


def test_the_end_of_observation_or_a_stated_end_completes_a_period():
    assert looks(87)[0][-1].label == "2021-02"
    assert looks(87, spell_end=day(89))[0][-1].label == "2021-03"
    assert looks(87, end="2021-03-31")[0][-1].label == "2021-03"
    assert looks(87, end="2021-03-15")[0][-1].last_day == date(2021, 3, 15)


@pytest.mark.parametrize(
    ("given", "severity"),
    [
        ({"spell_end": date(2022, 12, 31)}, "warning"),
        ({"strays": [date(2024, 3, 1)]}, "warning"),
        ({"end": "2021-12-31"}, "info"),
    ],
)
def test_days_after_the_events_stop_are_not_taken_as_days_with_none(given, severity):
    found, [issue] = looks(100, **given)
    assert found[-1].label == "2021-03"
    assert issue[0] == severity and "the events stop on 2021-04-11" in issue[1]


def test_few_events_cannot_show_where_they_stop_and_no_look_is_in_the_future():
    found, [issue] = looks(20, a_day=1, end="2021-12-31")
    assert len(found) == 12 and "nothing is dated after 2021-01-21" in issue[1]
    assert looks(20, a_day=1, end=date.today() + timedelta(days=400))[0][-1].last_day <= date.today()
    with pytest.raises(NoDataError, match="covers no whole month"):
        looks(20)


@pytest.mark.parametrize(
    ("records", "words"),
    [
        ({"design": None, "risk_window": [1, 7]}, "design is required"),
        ({"design": "scci"}, 'did you mean "sc'),
        ({"risk_window": [28, 1]}, "its first day is after its last"),
        ({"risk_window": [1, "stop"]}, "a window is its first and last day"),
        ({"risk_window": [-3, 7]}, "from 0 up"),
        ({"risk_window": [1, 29]}, "the risk window and the control window overlap"),
        ({"risk_window": [1, "end"]}, r'write a window like \["end\+1"'),
        ({"design": "sccs", "other_windows": [[-9, -1], [-3, 0]]}, "overlap"),
        ({"design": "historical"}, "needs history"),
        (
            {"design": "historical", "history": ["2019-01-01", "2021-01-01"], "start": "2021-01-01"},
            "before start",
        ),
        ({"design": "concurrent", "strata": ["age"]}, "needs its bands"),
        ({"age_cuts": [18], "age_cuts_days": [400]}, "not both"),
        ({"start": "01/02/2021"}, "a date is written like"),
        ({"start": "2021-02-01", "end": "2021-01-01"}, "is after end"),
        ({"source": "postgresql://me:hunter2@127.0.0.1/cdm"}, "source cannot hold an address"),
    ],
)
def test_settings_that_cannot_be_meant_are_refused(records, words):
    with pytest.raises(SettingsError, match=words) as caught:
        parse_settings({"records": {"design": "scri"} | records})
    assert "hunter2" not in str(caught.value)


def test_a_stated_end_is_the_last_day():
    assert looks(100, end="2021-02-15")[0][-1].last_day == date(2021, 2, 15)
