"""The periods of whole files: their order, labels and last days."""

import io
from datetime import date, datetime

import polars as pl
import pytest
import xlsxwriter

from surveillance_platform_tests.inputs.containers.test_containers import parquet, r_bytes, to_pandas
from surveillance_platform_tests.inputs.samples import counts, issues, read, refusal

ENDS = [date(2021, 12, 31), date(2022, 1, 31)]


def looks(**columns):
    """Counts for each row of these columns, in which outcome 1 has 12, 24, 36 and so on."""
    when = pl.DataFrame(columns).with_row_index("n", 1)
    rows = when.join(counts().drop("period_id"), how="cross")
    return rows.with_columns(pl.col("observed", "expected") * pl.col("n")).drop("n").reverse()


def order(data):
    assert data.likelihoods.filter(outcome_id="1")["observed"].to_list() == [12, 24]
    assert not issues(data, "warning")
    return data.periods.rows()


@pytest.mark.parametrize(
    ("columns", "labels", "last_day"),
    [
        ({"month": ["Dec 2021", "Jan 2022"]}, ["Dec 2021", "Jan 2022"], ENDS[1]),
        ({"month": [202112, 202201]}, ["2021-12", "2022-01"], ENDS[1]),
        ({"year": [2021, 2022], "month": [12, 1]}, ["2021-12", "2022-01"], ENDS[1]),
        (
            {"Year": [2021, 2022], "Month": ["December", "January"]},
            ["2021-December", "2022-January"],
            ENDS[1],
        ),
        ({"iso_year": [2021, 2022], "iso_week": [52, 1]}, ["2021-W52", "2022-W01"], date(2022, 1, 9)),
        ({"year": [2021, 2022], "period": [52, 1]}, ["2021-W52", "2022-W01"], date(2022, 1, 9)),
        ({"year": [2021, 2022], "quarter": [4, 1]}, ["2021-Q4", "2022-Q1"], date(2022, 3, 31)),
        ({"year_week": ["2021-09", "2021-10"]}, ["2021-W09", "2021-W10"], date(2021, 3, 14)),
        ({"year": [2021, 2022]}, ["2021", "2022"], None),
        ({"period_id": [31122021, 31012022]}, ["31122021", "31012022"], ENDS[1]),
        ({"week_ending": ENDS}, ["2021-12-31", "2022-01-31"], ENDS[1]),
        ({"period_id": [1, 2], "end_date": ENDS}, ["1", "2"], ENDS[1]),
        ({"period_id": [12, 13], "year": [2021, 2022]}, ["12", "13"], None),
    ],
)
def test_periods_are_in_the_calendars_order(columns, labels, last_day):
    periods = order(read(looks(**columns)))
    assert [label for _, label, _ in periods] == labels and periods[-1][2] == last_day


def test_date_cells(inbox):
    workbook = io.BytesIO()
    with xlsxwriter.Workbook(workbook, {"in_memory": True}) as book:
        looks(period=ENDS).write_excel(book)
    moments = looks(period=[datetime(day.year, day.month, day.day) for day in ENDS])
    saved = [workbook.getvalue(), parquet(looks(period=ENDS)), parquet(moments)]
    for source in (*(inbox({"a": content}) for content in saved), to_pandas(moments)):
        assert order(read(source)) == [(int(f"{day:%Y%m%d}"), str(day), day) for day in ENDS]
    assert order(read(inbox({"a": r_bytes(to_pandas(looks(period=list(map(str, ENDS)))))})))[0][2] == ENDS[0]


def test_names_of_files(inbox):
    first, second = looks(when=[1, 2]).sort("when").partition_by("when", include_key=False)
    folder = inbox({"b Dec 2021.csv": first, "a Jan 2022.csv": second})
    assert order(read(folder)) == [(202112, "Dec-2021", ENDS[0]), (202201, "Jan-2022", ENDS[1])]
    assert "c.csv has no period_id column" in refusal([folder, inbox({"c.csv": first})])


def test_day_and_month_in_doubt_are_asked_about(inbox):
    folder = inbox({"a.csv": looks(date=["02/01/2022", "01/02/2022"])})
    assert 'a.csv, row 2: period_id "01/02/2022" may be 1 February 2022 or 2 January' in refusal(folder)
    assert [row[0] for row in order(read(folder, period_format="%d/%m/%Y"))] == [20220102, 20220201]
    assert "does not match period_format" in refusal(folder, period_format="%Y-%m")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"week": [51, 52, 1, 2]}, "periods jump from 2 to 51"),
        ({"month": [11, 12, 1]}, "periods jump from 1 to 11"),
        ({"period_id": [301121, 311221, 310122]}, 'set period_format = "%d%m%y"'),
    ],
)
def test_numbers_that_may_be_out_of_order_are_warned_of(columns, message):
    assert any(message in warning for warning in issues(read(looks(**columns), cumulative=False), "warning"))


def test_where_takes_a_period_by_its_label_or_id():
    frame = looks(month=["Dec 2021", "Jan 2022"])
    for where in ({"month": "Jan 2022"}, {"period_id": 202201}):
        assert read(frame, where=where).periods["label"].to_list() == ["Jan 2022"]


def test_input_with_no_period_is_one_look(inbox):
    undated = counts().drop("period_id")
    assert read(inbox({"counts.csv": undated})).likelihoods.equals(read(counts()).likelihoods)
    later = undated.with_columns(pl.col("observed") + 1)
    assert "No file gives a period" in refusal(inbox({"a.csv": undated, "b.csv": later}))
