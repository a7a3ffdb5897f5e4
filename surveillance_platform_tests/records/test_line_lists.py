"""Line lists as people keep them, and dirty ones. No message may show a person."""

import sqlite3
from contextlib import closing
from datetime import date

import duckdb
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from pyreadstat import write_dta, write_sav

from surveillance_platform.inputs.ids import clean_ids
from surveillance_platform.records.sources.date_spellings import exact_days
from surveillance_platform.records.sources.intake import clean_person_ids
from surveillance_platform_tests.records.samples import (
    EVENTS,
    EXPOSURES,
    PEOPLE,
    problems,
    random_records,
    read,
    read_plain,
    refusal,
    write,
)

RECORDS = {"design": "concurrent", "start": "2021-01-01", "end": "2021-03-31", "run_in_days": 0}
RECORDS |= {"strata": ["age", "sex"], "age_cuts": [18], "washout_days": 20}
HISTORICAL = {"design": "historical", "history": ["2020-01-01", "2020-12-31"]}
BY_AGE = {"design": "sccs", "age_cuts": [65]}


@pytest.fixture(scope="module")
def tables():
    return random_records(3)


@pytest.fixture(scope="module")
def clean(tables, tmp_path_factory):
    return read(write(tmp_path_factory.mktemp("clean"), **tables), RECORDS)


def as_parquet(tables, inbox):
    for name, rows in tables.items():
        rows.with_columns(pl.col(pl.Date).cast(pl.Datetime)).write_parquet(inbox / f"{name}.parquet")


def as_workbook(tables, inbox):
    with xlsxwriter.Workbook(inbox / "extract.xlsx") as book:
        for name, rows in tables.items():
            rows.write_excel(book, name, position="A3")
            book.get_worksheet_by_name(name).write("A1", "Extract of April")


def as_sqlite(tables, inbox):
    with closing(sqlite3.connect(inbox / "extract.db")) as connection, connection:
        for name, rows in tables.items():
            connection.execute(f"CREATE TABLE {name} ({', '.join(rows.columns)})")
            cells = rows.with_columns(pl.col(pl.Date).cast(pl.String)).rows()
            connection.executemany(f"INSERT INTO {name} VALUES ({', '.join('?' * rows.width)})", cells)


def as_duckdb(tables, inbox):
    write(inbox.parent / "text", **tables)
    with duckdb.connect(inbox / "extract.duckdb") as connection:
        for name in tables:
            connection.read_csv(str(inbox.parent / "text" / "inbox" / f"{name}.csv")).create(name)


def as_stata_and_spss(tables, inbox):
    for (name, rows), write_as in zip(tables.items(), (write_dta, write_sav, write_dta), strict=True):
        write_as(rows, inbox / f"{name}.data")


def as_usually_headed(tables, inbox):
    headings = {
        "people": ["Patient ID", "Enrolment start", "Enrolment end", "DOB", "Gender"],
        "exposures": ["PatientID", "Vaccine", "Vaccination date", "Stop date", "Dose number"],
        "events": ["patient", "Diagnosis", "Onset date", "Date recorded"],
    }
    for name, rows in tables.items():
        rows = rows.with_columns(pl.col("person_id").cast(pl.Float64) if name == "events" else "person_id")
        text = rows.rename(dict(zip(rows.columns, headings[name], strict=True)))
        (inbox / f"{name}.txt").write_text(text.write_csv(separator=";", date_format="%d.%m.%Y"), "utf-16")


def in_pieces(tables, inbox):
    for name, rows in tables.items():
        for number, piece in enumerate(rows.iter_slices(rows.height // 2 + 1)):
            form = ["%d%b%Y", "%m/%d/%Y", "%Y%m%d"][len(name) % 3 * number]
            piece.write_csv(inbox / f"{name}_{number}.csv", date_format=form, null_value="NA")


@pytest.mark.parametrize(
    "save", [as_parquet, as_workbook, as_sqlite, as_duckdb, as_stata_and_spss, as_usually_headed, in_pieces]
)
def test_any_container_and_spelling_gives_the_same(save, tables, clean, tmp_path):
    (tmp_path / "inbox").mkdir()
    save(tables, tmp_path / "inbox")
    data = read(tmp_path, RECORDS)
    assert data.likelihoods.equals(clean.likelihoods)
    assert data.attrition.equals(clean.attrition)


def test_a_folder_or_a_file_elsewhere_is_a_source_and_the_inbox_may_hold_lists(tables, clean, tmp_path):
    write(tmp_path / "study", negative_controls="outcome_id,outcome_name\ny,Ingrown nail\n")
    (tmp_path / "store").mkdir()
    as_duckdb(tables, tmp_path / "store")
    for source in ("../store/extract.duckdb", str(tmp_path / "text" / "inbox")):
        data = read(tmp_path / "study", RECORDS | {"source": source}, monitor={"outcomes": ["x"]})
        assert data.likelihoods.equals(clean.likelihoods)
        assert data.roles.rows() == [(None, "y", "negative_control", None)]
        assert data.outcome_names.rows() == [("y", "Ingrown nail")]
    assert "holds patient records, but [records] source is elsewhere" in refusal(
        tmp_path / "study", {"source": source}
    )


def test_headings_of_ones_own_are_named_and_rivals_are_asked_about(tmp_path):
    events = "Member,outcome,outcome_name,onset date,admission date\nP71,o,Fever,2021-01-15,2021-02-20\n"
    message = refusal(tmp_path, events=events)
    assert (
        'date could be onset date or admission date; choose under [input], like columns = { event_date = "'
        in message
    )
    data = read_plain(
        tmp_path, sections={"input": {"columns": {"event_date": "admission date"}}}, events=events
    )
    assert data.counts["observed", "expected"].rows() == [(0, 1)]
    assert data.outcome_names.rows() == [("o", "Fever")]
    assert data.columns.filter(pl.col("read_as").is_null(), file="events.csv")["heading"].to_list() == [
        "onset date"
    ]


@pytest.mark.parametrize(
    ("table", "row", "records", "words"),
    [
        ("people", "P71,2020-06-01,2021-01-12,1950-03-04,F", {}, "repeats or overlaps another"),
        ("people", "P71,2019-01-01,,1950-03-04,F", {}, "repeats or overlaps another"),
        ("people", "P73,2021-01-01,2020-01-01,1950-03-04,F", {}, "ends before it starts is left out"),
        ("people", "P73,2019-01-01,,,F", BY_AGE, "no birth date is left out"),
        ("exposures", "P71,v,2021-01-10", {}, "is counted once"),
        ("exposures", "P73,v,2021-01-10", {}, "not among the people is left out"),
        ("exposures", "P71,v,2018-01-10", {}, "only the observed days"),
        ("events", "P71,o,2021-01-15", {"washout_days": 0}, "is counted once"),
        ("events", "P73,o,2021-01-15", {}, "not among the people is left out"),
        ("events", "P71,o,2018-01-15", {}, "observation is left out"),
    ],
)
def test_a_dirty_row_gets_a_counted_warning_and_changes_nothing(table, row, records, words, tmp_path):
    before = read_plain(tmp_path, records)
    text = {"people": PEOPLE, "exposures": EXPOSURES, "events": EVENTS}[table]
    data = read_plain(tmp_path, records, **{table: f"{text}{row}\n"})
    [(file, number, message)] = problems(data)
    assert (file, number, problems(before)) == (f"{table}.csv", 4, [])
    assert message.endswith("(1 row)") and words in message and "P7" not in message
    assert data.likelihoods.equals(before.likelihoods) and data.counts.equals(before.counts)


def test_a_stratum_with_no_history_is_left_out_and_no_history_at_all_is_an_error(tmp_path):
    people = PEOPLE.replace("P72,2019-01-01", "P72,2020-01-05")
    events = EVENTS + "P71,o,2020-05-05\nP72,o,2021-01-25\n"
    records = HISTORICAL | {"strata": ["sex"], "washout_days": 0}
    data = read_plain(tmp_path, records, people=people, events=events)
    [(file, row, message)] = problems(data)
    assert (file, row) == ("exposures.csv", 3) and "in a stratum with no history" in message
    assert data.counts["observed", "person_days"].rows() == [(1, 28)]
    assert data.counts["expected"].item() == pytest.approx(28 / 366)
    message = refusal(tmp_path, records | {"history": ["2019-01-01", "2019-12-31"]})
    assert "exposures.csv, row 2 (and 1 more row): nobody is observed in [records] history" in message


def test_a_dose_whose_control_window_is_cut_off_is_warned_of(tmp_path):
    data = read_plain(tmp_path, exposures=EXPOSURES + "P71,v,2021-01-31\n")
    [(file, row, message)] = problems(data)
    assert (file, row) == ("exposures.csv", 2) and "a risk after it goes unseen" in message
    assert data.counts["observed", "doses"].rows() == [(0, 2)]


def test_a_year_of_birth_stands_for_its_middle_and_a_blank_stratum_is_one_of_its_own(tmp_path):
    people = "person_id,start_date,end_date,birth_year,site\n"
    people += "P71,2019-01-01,,1955,\nP72,2019-01-01,9999-12-31,1955.0,\n"
    records = HISTORICAL | {"strata": ["age", "Site"], "age_cuts": [65]}
    data = read_plain(tmp_path, records, people=people, events=EVENTS + "P72,o,2020-12-31\n")
    assert problems(data) == [("people.csv", 2, "site is blank in 2 rows, which form a stratum of their own")]
    assert data.counts["expected"].item() == round(
        5 / (2 * 184), 7
    )  # 65 from 1 July; at risk up to the event
    assert "age_cuts_days needs it" in refusal(
        tmp_path, {"design": "sccs", "age_cuts_days": [400]}, people=people
    )


@pytest.mark.parametrize(
    ("tables", "records", "words"),
    [
        ({"events": EVENTS + "P71,o,2021-02-30\n"}, {}, "events.csv, row 4: date is not a date"),
        ({"events": EVENTS + "P71,o,22370\n"}, {}, "events.csv, row 4: date is not a date"),
        ({"events": EVENTS + "P71,o,March 2021\n"}, {}, "events.csv, row 4: date is not a date"),
        ({"events": EVENTS + "o,2021-01-15,P71\n"}, {}, "events.csv, row 4: date is not a date"),
        (
            {"events": EVENTS + "P71,o,\nP72,o,NA\n"},
            {},
            "events.csv, row 4 (and 1 more row): date is missing",
        ),
        ({"events": EVENTS + ",o,2021-01-15\n"}, {}, "events.csv, row 4: person_id is missing"),
        ({"events": EVENTS + "P71,,2021-01-15\n"}, {}, "events.csv, row 4: outcome_id is missing"),
        ({"events": EVENTS + "P71,o\n"}, {}, "events.csv, row 4 has 2 cells"),
        (
            {"events": EVENTS + "P71,o,03/04/2021\n"},
            {},
            "row 4: date does not show whether day or month comes first",
        ),
        ({"events": EVENTS + "P71,o,13/01/2021\nP72,o,01/14/2021\n"}, {}, "another order than other dates"),
        ({"events": EVENTS.replace("P7", "Q7")}, {}, "has no event of a monitored outcome within a known"),
        ({"events": EVENTS.partition("\n")[2]}, {}, "events.csv has no header"),
        ({"events": "P71,rate,15JAN2021\n"}, {}, "events.csv has no header"),
        ({"events": EVENTS.replace("date", "when")}, {}, "as a table of events, it lacks date"),
        (
            {"events": "person_id,vaccine,outcome,date\nP71,v,o,2021-01-15\n"},
            {},
            "both exposures and outcomes",
        ),
        ({"events": None}, {}, "no table of events, with the columns person_id, outcome_id, date"),
        (
            {"counts": "exposure_id,outcome_id,observed,expected\nv,o,1,2\n"},
            {},
            "holds counts or likelihoods",
        ),
        (
            {"people": PEOPLE + "P71,2010-01-01,2011-01-01,1950-04-03,F\n"},
            BY_AGE,
            "row 4: another row of this",
        ),
        (
            {"people": PEOPLE.replace("1950-03-04", "04-Mar-50")},
            BY_AGE,
            "row 2: the birth date is over a year",
        ),
        ({"people": PEOPLE.replace("birth_date", "bd")}, BY_AGE, "has no birth_date or birth_year"),
        (
            {"people": PEOPLE + "P71,2020-01-01,,1950-03-04,M\n"},
            HISTORICAL | {"strata": ["sex"]},
            "people.csv, row 4: this spell overlaps another",
        ),
        ({}, HISTORICAL | {"strata": ["region"]}, "people.csv has no column region"),
        (
            {},
            {"design": "sccs", "risk_window": [1, "end"]},
            'has no column end_date, and a window runs to "end"',
        ),
        ({}, {"doses": [1]}, "has no column dose"),
        ({}, {"run_in_days": 1000}, "Within the run-in: 2"),
        ({}, {"start": "2021-02-01"}, "no dose of a monitored exposure on or after 2021-02-01"),
        ({}, {"source": "elsewhere"}, "elsewhere, which does not exist"),
        ({}, {"source": ".."}, "which holds the study itself"),
    ],
)
def test_records_that_cannot_be_understood_are_refused(tables, records, words, tmp_path):
    assert words in refusal(tmp_path, records, **tables)


def test_an_outcome_with_no_events_is_monitored_only_if_a_list_has_it(tmp_path):
    monitor = {"monitor": {"outcomes": ["oo"], "negative_controls": ["o"]}}
    assert "outcomes lists what is in no record: oo (nearest: o)" in refusal(tmp_path, sections=monitor)
    data = read_plain(tmp_path, sections=monitor, names="outcome_id,outcome_name\noo,Very rare\n")
    assert data.counts["outcome_id", "observed"].rows() == [("o", 1), ("oo", 0)]
    assert "are for counts" in refusal(tmp_path, sections={"input": {"cumulative": False}})


def test_a_bare_id_and_a_heading_that_no_table_has_are_not_passed_over(tmp_path):
    events = "id,outcome_id,date,nhi\nP71,o,2021-01-15,x\n"
    [(_, _, message)] = problems(read_plain(tmp_path, {"end": "2021-03-20"}, events=events))[:1]
    assert 'set columns = { person_id = "id" }' in message
    named = {"input": {"columns": {"recorded_date": "Paid on"}}}
    assert 'columns names "Paid on", but no table has that column' in refusal(tmp_path, sections=named)


def test_no_table_shows_the_order_of_day_and_month_in_another(tmp_path):
    events = "person_id,outcome_id,date\nP71,o,02/03/2021\n"
    exposures = "person_id,exposure_id,date\nP71,v,31/01/2021\n"
    assert 'tables."events.csv".period_format' in refusal(tmp_path, exposures=exposures, events=events)
    own = {"input": {"tables": {"events.csv": {"period_format": "%m/%d/%Y"}}}}
    assert (
        read_plain(tmp_path, sections=own, exposures=exposures, events=events).counts["observed"].item() == 1
    )
    form = {"input": {"period_format": "%m/%d/%Y"}}
    assert read_plain(tmp_path, sections=form, events=events).counts["observed"].item() == 1


FORMS = [
    "%Y-%m-%d",
    "%Y%m%d",
    "%Y/%m/%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d%b%Y",
    "%d %B %Y",
    "%b %d, %Y",
]


@settings(derandomize=True, database=None, max_examples=60, deadline=None)
@given(st.sets(st.dates(date(1901, 1, 1), date(2098, 12, 31)), max_size=8), st.sampled_from(FORMS))
def test_dates_in_any_one_spelling_are_read_back(days, form):
    written = {day.strftime(form): day for day in {*days, date(2021, 1, 25)}}
    assert exact_days({*written}, None) == written


@settings(derandomize=True, database=None, max_examples=100, deadline=None)
@given(
    st.lists(st.from_regex(r" ?(NA|[0-9]{1,3}([.,]00?|e\+02)?|[A-Bé -]{0,3})", fullmatch=True) | st.none())
)
def test_ids_of_people_are_spelled_as_all_other_ids_are(cells):
    cells = pl.Series(cells, dtype=pl.String)
    assert clean_person_ids(cells).to_list() == clean_ids(cells).to_list()


def test_second_spellings_of_an_outcome_are_joined_or_kept_from_the_controls(tmp_path):
    events = EVENTS.replace(",o,", ",Bell palsy,") + "P71,Bell  palsy,2021-01-16\nP71,bell palsy,2021-01-17\n"
    monitor = {"monitor": {"outcomes": ["Bell palsy"], "negative_controls": "rest"}}
    data = read_plain(tmp_path, {"washout_days": 0}, monitor, events=events)
    assert data.counts["outcome_id", "observed"].rows() == [("Bell palsy", 2), ("bell palsy", 1)]
    assert data.other_flags["outcome_id"].to_list() == ["bell palsy"]
    assert any("look alike" in message for *_, message in problems(data))
