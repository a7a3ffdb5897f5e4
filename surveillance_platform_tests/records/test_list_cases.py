"""Extracts of line lists that were once misread or refused, each with its right result."""

import shutil
import tomllib
from datetime import date

import polars as pl
import pytest

from surveillance_platform.errors import UsageError
from surveillance_platform_tests.records.extracts import advice, controls, result, said
from surveillance_platform_tests.records.samples import read


@pytest.fixture
def case(reference_data, tmp_path):
    def reading(name, edit=None, **settings):
        source, folder = reference_data / "cases" / name, tmp_path / name
        (folder / "inbox").mkdir(parents=True, exist_ok=True)
        for path in (source / "inbox").iterdir():
            shutil.copyfile(path, folder / "inbox" / path.name)
        if edit:
            people = folder / "inbox" / "people.csv"
            pl.read_csv(people, infer_schema=False).with_columns(edit).write_csv(people)
        sections = tomllib.loads((source / "study.toml").read_text())
        return read(folder, sections.pop("records"), **{"input": settings} | sections)

    return reading


@pytest.mark.parametrize(
    ("name", "outcome", "known"),
    [
        ("code-ending-in-point-zero", "357.0", (24, 8, 150)),
        ("code-with-and-without-its-dot", "I40.9", (24, 8, 150)),
        ("subcodes-become-controls", "I40", (24, 8, 150)),
        ("second-dose-column-ignored", "myocarditis", (28, 12, 300)),
        ("dose-number-spellings-unmonitored", "myocarditis", (24, 8, 150)),
        ("list-of-one-vaccine-refused", "myocarditis", (24, 8, 150)),
        ("one-heading-in-two-tables", "myocarditis", (24, 8, 150)),
        ("demographics-apart-from-enrolment", "myocarditis", (24, 8, 150)),
    ],
)
def test_a_case_gives_its_counts(case, name, outcome, known):
    data = case(name)
    assert result(data, outcome) == known
    assert [each for _, each in controls(data, outcome)] == ["bunion", "earwax", "hernia", "sprain", "wart"]


@pytest.mark.parametrize(
    ("name", "words", "key", "number", "known"),
    [
        ("doses-not-given-are-counted", "the column status", "where", 0, (24, 150)),
        ("date-order-guessed", "people.csv, row 3: start_date", "period_format", 1, (11, 119)),
        ("person-ids-damaged-by-a-spreadsheet", "(and 30 more rows)", "person_ids", 0, (24, 150)),
    ],
)
def test_a_case_stops_with_a_setting_that_gives_its_counts(case, name, words, key, number, known):
    with pytest.raises(UsageError) as caught:
        case(name)
    assert words in str(caught.value)
    assert result(case(name, **advice(str(caught.value), key, number)))[::2] == known


@pytest.mark.parametrize(
    ("name", "mended", "doses"),
    [
        ("placeholder-dates-refused", pl.col("start_date").replace("1900-01-01", "2018-01-01"), 150),
        ("placeholder-dates-taken-as-real", pl.col("birth_date").replace("1900-01-01", None), 100),
        ("month-of-birth-refused", pl.col("birth_date") + "-15", 150),
        ("spells-that-share-a-day", pl.col("end_date").replace("2020-06-01", "2020-05-31"), 150),
    ],
)
def test_a_case_gives_what_its_mended_people_do(case, name, mended, doses):
    data = case(name)
    assert data.likelihoods.equals(case(name, [mended]).likelihoods) and result(data)[2] == doses
    assert ("placeholder" in said(data)) == name.startswith("placeholder")


def test_a_mistyped_year_does_not_extend_the_study(case):
    data = case("one-mistyped-year-extends-the-study")
    assert data.periods["end_date"].to_list() == [date(2021, 9, 5)]
    assert data.issues.filter(pl.col("message").str.contains("mistyped"))["file", "row"].rows() == [
        ("events.csv", 94)
    ]


def test_an_imputed_birth_datetime_gives_no_age_in_days(case):
    with pytest.raises(UsageError, match="the day of birth is not given, and age_cuts_days needs it"):
        case("imputed-birth-datetime")
