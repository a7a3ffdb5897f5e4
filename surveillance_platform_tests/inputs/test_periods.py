"""Periods as people write them."""

from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from surveillance_platform.inputs.periods import UnreadPeriod, named_periods, read_periods

DAYS = st.lists(st.dates(date(1995, 1, 1), date(2060, 12, 31)), min_size=1, max_size=6, unique=True)


@pytest.mark.parametrize(
    ("texts", "period_id", "end_date"),
    [
        (["7", "007", "Period 7", "look_7", "Week 7", "P7"], 7, None),
        (
            ["2021-03", "2021/3", "03/2021", "Mar 2021", "march-21", "2021 MAR", "2021M03"],
            202103,
            "2021-03-31",
        ),
        (["2021Q1", "2021-Q1", "Q1 2021"], 202103, "2021-03-31"),
        (["2021-W14", "2021W14", "2021 wk 14", "Week 14, 2021"], 202114, "2021-04-11"),
        (["2020-W53"], 202053, "2021-01-03"),
        (["2024-02"], 202402, "2024-02-29"),
        (
            [
                *("2021-03-31", "2021/3/31", "20210331", "31/03/2021", "3/31/2021", "31.03.21", "31032021"),
                *(
                    "31MAR2021",
                    "31-Mar-21",
                    "March 31st, 2021",
                    "2021-03-31 00:00:00",
                    "2021-03-31T23:59:59Z",
                ),
                "31MAR2021:00:00:00",
            ],
            20210331,
            "2021-03-31",
        ),
    ],
)
def test_each_way_to_write_one(texts, period_id, end_date):
    for text in texts:
        period = read_periods([text])[text]
        assert (period.id, period.end_date) == (period_id, end_date and date.fromisoformat(end_date)), text


@given(DAYS, st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%Y/%m/%d %H:%M"]))
def test_plain_dates_are_read_back(days, form):
    texts = [day.strftime(form) for day in sorted(days)]
    found = [read_periods(texts)[text] for text in texts]
    assert [period.end_date for period in found] == sorted(days)
    assert [period.id for period in found] == sorted({period.id for period in found})


@given(DAYS, st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%d%m%Y", "%m%d%Y"]))
def test_a_date_in_doubt_is_right_or_asked_about(days, form):
    texts = [day.strftime(form) for day in days]
    try:
        found = read_periods(texts)
    except UnreadPeriod as error:
        assert form in error.formats
        found = read_periods(texts, form)
    assert [found[text].end_date for text in texts] == days


@given(DAYS)
def test_weeks_end_on_their_sunday(days):
    texts = [day.strftime("%G-W%V") for day in days]
    for found in (read_periods(texts), read_periods(texts, "%G-W%V")):
        for day, text in zip(days, texts, strict=True):
            assert (found[text].end_date - day).days == 7 - day.isoweekday()


@given(st.lists(st.text("0123456789-/. WQmar:T", max_size=12), max_size=3))
def test_any_text_is_read_or_refused(texts):
    try:
        assert all(period.id >= 0 for period in read_periods(texts).values())
    except UnreadPeriod as error:
        assert error.text in texts


def test_one_date_settles_the_order_for_all():
    assert read_periods(["01/02/2021", "15/02/2021"])["01/02/2021"].id == 20210201
    assert read_periods(["01/02/2021", "02/15/2021"])["01/02/2021"].id == 20210102


def test_a_lost_leading_zero_is_restored():
    assert read_periods(["1122021"], "%d%m%Y")["1122021"].id == 20211201
    assert [period.id for period in read_periods(["12022", "122021"]).values()] == [202201, 202112]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2021"], 'may be 1 February 2021 or 2 January 2021; set period_format = "%d/%m/%Y" or'),
        (["13/02/2021", "02/13/2021"], "in another order"),
        (["2021-03", "2021-W14"], "write every period alike"),
        (["2021-03", "4"], "write every period alike"),
        *(([text], "is not a whole number") for text in ("2021-02-30", "2021-W54", "2021.1", "-1", "March")),
    ],
)
def test_what_cannot_be_put_in_order_is_refused(texts, message):
    with pytest.raises(UnreadPeriod, match=message):
        read_periods(texts)


@pytest.mark.parametrize(
    ("name", "period_id"),
    [
        ("period_07.csv", 7),
        ("period_7/export_2021-05-04.csv", 7),
        ("counts_2021-03.csv", 202103),
        ("2021/03/counts.csv", 202103),
        ("covid19_202103.csv", 202103),
        ("counts March 2021.xlsx[Sheet1]", 202103),
        ("saved 2022-01-05.xlsx[Mar 2021]", 202103),
        ("2021-W14.csv", 202114),
        ("week_14_2021.csv", 202114),
        ("cut_31mar2021.sas7bdat", 20210331),
        ("period_2021-03-31/a.csv", 20210331),
        ("look3.csv", 3),
    ],
)
def test_a_name_gives_a_period(name, period_id):
    assert [period.id for period in read_periods(named_periods(name)).values()] == [period_id]


@pytest.mark.parametrize("name", ["counts.csv", "covid19_v2.csv", "summary2021.csv", "cohort_21184.csv"])
def test_other_names_give_none(name):
    assert named_periods(name) == []


@given(st.lists(st.dates(date(2019, 1, 1), date(2036, 1, 1)), min_size=1, max_size=5))
def test_the_day_numbers_of_excel(days):
    numbers = {str((day - date(1899, 12, 30)).days): day for day in days}
    assert {text: period.end_date for text, period in read_periods(numbers).items()} == numbers


def test_five_digits_that_may_be_something_else():
    assert read_periods(["44286", "7"])["44286"].id == 44286
    with pytest.raises(UnreadPeriod, match="Excel's number for 2017-10-13") as caught:
        read_periods(["43021"])
    assert read_periods(["43021"], *caught.value.formats)["43021"].id == 20210430
