"""Placeholders, strays, partial births and deaths."""

from datetime import date

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from surveillance_platform.records.sources.date_spellings import (
    EVER,
    NEVER,
    exact_days,
    partial_dates,
    placeholder,
)
from surveillance_platform_tests.records.extracts import (
    BY_AGE,
    KNOWN,
    SCRI,
    SIZE,
    advice,
    changed,
    extract,
    in_some_rows,
    result,
    said,
    staged,
    stop,
    study,
    tally,
)
from surveillance_platform_tests.records.samples import day

FORMS = ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%d.%m.%Y"]
OPEN = {"design": "sccs", "start": "2021-01-01", "every": "once"}
FIRST, LAST = (pl.int_range(pl.len()) == number for number in (0, SIZE - 1))
quickly = settings(derandomize=True, database=None, max_examples=60, deadline=None)


@pytest.mark.parametrize("form", FORMS)
def test_placeholders_are_known_in_any_spelling(form):
    early = [date(1900, 1, 1), date(1899, 12, 30), date(1753, 1, 1)]
    late = [date(9999, 12, 31), date(2099, 12, 31), date(4712, 12, 31)]
    assert [placeholder(each.strftime(form)) for each in early + late] == [EVER] * 3 + [NEVER] * 3


def test_so_are_the_ends_of_time_and_one_shows_the_order_of_day_and_month():
    assert {*map(placeholder, ["-infinity", "0001-01-01", "0000-00-00", "1/1/0001", "00/01/1900", "0"])} == {
        EVER
    }
    assert {*map(placeholder, ["infinity", "+5881580-07-11", "99999999", "99/99/9999"])} == {NEVER}
    assert exact_days(["02/03/2021", "12/31/9999"], None) == {
        "02/03/2021": date(2021, 2, 3),
        "12/31/9999": NEVER,
    }


@quickly
@given(st.dates(date(1901, 1, 1), date(2098, 12, 31)), st.sampled_from([*FORMS, "%d%m%Y", "%d-%b-%y"]))
def test_no_real_day_is_a_placeholder_or_rough(real, form):
    assert placeholder(real.strftime(form)) is None and partial_dates([real.strftime(form)], None) == {}


@quickly
@given(
    st.dates(date(1901, 1, 1), date(2098, 12, 31)),
    st.sampled_from(["%Y-%m", "%m/%Y", "%b %Y", "%Y%m", "%Y-%m-00", "%Y"]),
)
def test_a_month_or_a_year_is_read_in_any_spelling(real, form):
    text = real.strftime(form)
    assert partial_dates([text], None) == {text: (real.year, None if form == "%Y" else real.month)}


@pytest.mark.parametrize(
    ("name", "column", "value", "meaning"),
    [
        ("people", "start_date", "1900-01-01", "2018-01-01"),
        ("people", "start_date", "-infinity", "2018-01-01"),
        ("people", "end_date", "1899-12-30", None),
        ("people", "birth_date", "9999-12-31", None),
        ("people", "birth_date", "1970-01-01", None),
        ("people", "start_date", "1970-01-01", "2018-01-01"),
        ("people", "death_date", "1900-01-01", None),
        ("events", "recorded_date", "9999-12-31", None),
    ],
)
def test_a_placeholder_has_the_meaning_of_its_column(name, column, value, meaning, tmp_path):
    tables = changed("events", changed("people", death_date=None), recorded_date="date")
    records = OPEN | {"age_cuts": [40], "end": "2021-12-31"}
    data = staged(tmp_path, changed(name, tables, **{column: in_some_rows(column, value)}), records)
    plain = staged(tmp_path, changed(name, tables, **{column: in_some_rows(column, meaning)}), records)
    assert data.rows | {"deaths": [row for row in data.rows["deaths"] if row["death_date"]]} == plain.rows
    assert f"{column} is a placeholder" in said(data) and "(20 rows)" in said(data)


def test_a_dose_or_event_on_a_placeholder_is_left_out_and_counted(tmp_path):
    tables = changed("doses", date=in_some_rows("date", "1900-01-01", LAST))
    data = study(
        tmp_path,
        changed("events", tables, date=in_some_rows("date", "9999-12-31", FIRST)),
        {"design": "scri"},
    )
    assert data.periods["label"].str.starts_with("2021").all()
    assert data.attrition["rule", "doses", "events"].rows()[:2] == [
        ("Read", SIZE, SIZE),
        ("Outside observation", 1, 1),
    ]


def test_if_every_start_is_a_placeholder_days_count_from_the_first_records(tmp_path):
    found = staged(tmp_path, changed("people", start_date=pl.lit("1900-01-01")), OPEN)
    [start] = {row["start_date"] for row in found.rows["spells"]}
    assert day(10 - 365) <= start < day(20 - 365)


@pytest.mark.parametrize(
    ("name", "column", "years"),
    [
        ("events", "date", 1),
        ("doses", "date", 4),
        ("events", "recorded_date", 3),
        ("people", "end_date", 4),
        ("doses", "date", -9),
    ],
)
def test_one_mistyped_year_moves_no_period(name, column, years, tmp_path):
    tables = changed("events", changed("people", end_date=pl.lit(None, pl.Date)), recorded_date="date")
    slip = pl.col(column).fill_null(day(100)).dt.offset_by(f"{years}y").cast(str)
    row = FIRST if column == "recorded_date" else LAST
    tables = changed(name, tables, **{column: in_some_rows(column, slip, row)})
    data = staged(tmp_path, tables, {"design": "scri"})
    assert day(10) <= data.span[0] < day(20) if years < 0 else day(150) < data.span[1] < day(210)
    if column == "recorded_date":
        data = study(tmp_path, {}, {"design": "scri", "every": "once"})
        assert result(data)[0] == KNOWN[0] and data.periods["end_date"].item() < day(210)
    [(file, number)] = data.issues.filter(pl.col("message").str.contains("mistyped"))["file", "row"].rows()
    assert (file, number) == (f"{name}.csv", 2 if row is FIRST else SIZE + 1)


def test_a_late_event_of_a_rare_outcome_is_no_stray(tmp_path):
    events = extract()["events"].head(10).with_columns(date=pl.Series([day(110 * n + 30) for n in range(10)]))
    found = staged(tmp_path, changed("people", end_date=None) | {"events": events}, OPEN)
    assert found.span[1] > day(1020) and not said(found)


def test_excels_day_numbers_are_read(tmp_path):
    numbers = pl.col(pl.Date).cast(int) + 25_569
    tables = {name: rows.with_columns(numbers) for name, rows in extract().items()}
    tables["people"] = tables["people"].with_columns(pl.col("birth_date").clip(10_000))
    data = staged(tmp_path, tables, BY_AGE)
    assert "read as Excel's" in said(data)
    assert data.rows == staged(tmp_path, extract(), BY_AGE).rows


@pytest.mark.parametrize(
    ("written", "meant"),
    [("%Y-01-01", "%Y-07-01"), ("15/06/%Y", "%Y-07-01"), ("%Y-%m-01", "%Y-%m-15"), ("%m/%Y", "%Y-%m-15")],
)
def test_a_rough_or_imputed_birthday_is_the_middle_of_its_year_or_month(written, meant, tmp_path):
    records, born = OPEN | {"age_cuts": list(range(20, 70))}, pl.col("birth_date").dt.strftime
    data = staged(tmp_path, changed("people", birth_date=born(written)), records)
    assert "age_cuts_days needs it" in stop(tmp_path, {}, OPEN | {"age_cuts_days": [9000]})
    assert data.rows == staged(tmp_path, changed("people", birth_date=born(meant)), records).rows


def deaths(days_after_dose):
    """A table of deaths for every third person, and the extract in which their spells end then."""
    tables = extract()
    died = tables["doses"]["date"] + pl.select(pl.duration(days=days_after_dose)).item()
    cut = changed("people", end_date=in_some_rows("end_date", pl.lit(died).cast(str)))
    return cut["people"].gather_every(3).select("person_id", death_date="end_date"), cut


def test_a_death_ends_follow_up_wherever_it_is_given(tmp_path):
    died, cut = deaths(60)
    tables = extract()
    parts = {
        f"{part}_of_death": getattr(pl.col("death_date").str.to_date().dt, part)()
        for part in ("year", "month", "day")
    }
    known = staged(tmp_path, tables | {"deaths": died}, OPEN)
    assert len(known.rows["deaths"]) == 20
    for more in (
        {"deaths": died.rename({"death_date": "date"})},
        {"deaths": died.select("person_id", **parts)},
        {"events": tables["events"].join(died, on="person_id", how="left")},
        {
            "people": tables["people"].join(
                died.rename({"death_date": "deceased"}), on="person_id", how="left"
            )
        },
        changed("people", cut, exit_reason=pl.when(pl.col("end_date") < "2021-12-31").then(pl.lit("Died"))),
    ):
        assert staged(tmp_path, tables | {"deaths": None} | more).rows["deaths"] == known.rows["deaths"]


def test_deaths_with_no_date_or_an_unknown_heading_stop_the_reading(tmp_path):
    died, cut = deaths(60)
    message = stop(
        tmp_path,
        changed("people", cut, vital_status=in_some_rows("sex", "dead").replace(["F", "M"], "alive")),
    )
    assert "row 2 (and 19 more rows): vital_status says that the person died" in message
    assert tally(staged(tmp_path, {}, **advice(message, "ignore"))) == KNOWN
    people = extract()["people"].join(
        died.rename({"death_date": "ons_death_reg"}), on="person_id", how="left"
    )
    data = staged(tmp_path, {}, OPEN, **advice(stop(tmp_path, {"people": people}), "columns"))
    assert data.rows == staged(tmp_path, extract() | {"deaths": died}, OPEN).rows
    flags = changed("people", deceased=pl.lit("Y")) | {"deaths": died}
    assert "row 3 (and 39 more rows): this row says that the person died" in stop(tmp_path, flags)
    assert "gives only a year" in stop(tmp_path, {"deaths": "person_id,death_date\nP000,2021\n"})


def test_what_follows_a_death_is_left_out_and_counted(tmp_path):
    died = "person_id,death_date\nP000,2017-05-05\nP001,2021-01-02\nP001,2021-11-02\nP999,2021-01-02\n"
    data = study(tmp_path, extract() | {"deaths": died})
    assert result(data) == (13, 5, SIZE - 2)
    assert ("Outside observation", 2, 2) in data.attrition["rule", "doses", "events"].rows()
    for words in ("spell that starts after", "several dates of death", "a death of a person with no spell"):
        assert data.issues.filter(pl.col("message").str.contains(words))["message"].item().endswith("(1 row)")
    assert "ends before it starts" not in said(data)


def test_a_month_of_death_keeps_the_events_in_it(tmp_path):
    tables = extract()
    died = tables["events"].head(20).select("person_id", death_date=pl.col("date").dt.strftime("%Y-%m"))
    data = study(tmp_path, tables | {"deaths": died}, SCRI)
    assert "after the person's death" not in said(data) and "gives only a month" in said(data)
