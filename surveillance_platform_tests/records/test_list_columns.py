"""Columns and tables that change what a line list means, and the settings for one table."""

from collections import Counter

import polars as pl
import pytest

from surveillance_platform_tests.records.extracts import (
    BY_AGE,
    EVERY_THIRD,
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

LATER = pl.col("date") + pl.duration(days=100)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("date", "date2"),
        ("Dose 1 date", "Dose 2 date"),
        ("date_of_1st_dose", "date_of_2nd_dose"),
        ("vax_date", "booster_date"),
    ],
)
def test_a_column_for_each_dose_is_a_row_for_each(first, second, tmp_path):
    tables = extract()
    doses = tables["doses"].select(
        "person_id",
        vaccine="exposure_id",
        **{first: pl.when(~EVERY_THIRD).then(pl.col("date") - pl.duration(days=200)), second: "date"},
    )
    last = "booster" if "booster" in second else "2"
    found = staged(tmp_path, tables | {"doses": doses}, SCRI | {"doses": [last]})
    assert tally(found) == (15, 5, 100)
    assert Counter(row["dose"] for row in found.rows["doses"]) == {"1": 40, last: 60}


def test_each_numbered_dose_has_its_own_vaccine_and_status(tmp_path):
    tables = extract()
    doses = tables["doses"].select(
        "person_id",
        vaccine_1="exposure_id",
        date_1="date",
        vaccine_2=pl.lit("w"),
        date_2=LATER,
        status_2=pl.when(EVERY_THIRD).then(pl.lit("Refused")).otherwise(pl.lit("Given")),
    )
    found = staged(tmp_path, {}, **advice(stop(tmp_path, tables | {"doses": doses}), "where"))
    assert Counter(row["code"] for row in found.rows["doses"]) == {"v": 60, "w": 40}


@pytest.mark.parametrize(
    "headings",
    [
        ("dx1", "dx2"),
        ("Primary diagnosis", "Secondary diagnosis"),
        ("DIAG_01", "DIAG_02"),
        ("diagnosis", "dx2"),
        ("outcome_id", "outcome_2"),
    ],
)
def test_each_column_of_diagnoses_is_read(headings, tmp_path):
    tables = extract()
    cells = (in_some_rows("outcome_id", "cough"), pl.when(EVERY_THIRD).then("outcome_id"))
    events = tables["events"].select("person_id", "date", **dict(zip(headings, cells, strict=True)))
    assert tally(staged(tmp_path, tables | {"events": events})) == KNOWN
    assert tally(staged(tmp_path, {}, ignore=[headings[1]])) == (10, 3, SIZE)


@pytest.mark.parametrize(
    ("name", "heading", "real", "unreal"),
    [
        ("doses", "Completion status", "Complete", "Not Administered"),
        ("doses", "given", "Y", None),
        ("doses", "refused", "0", "1"),
        ("doses", "reason_not_given", None, "P001 was ill"),
        ("doses", "Ergebnis", "completed", "entered-in-error"),
        ("events", "verificationStatus", "confirmed", "P001"),
        ("events", "ruled_out", "false", "true"),
    ],
)
def test_rows_that_are_no_dose_or_event_stop_the_reading_until_where_leaves_them_out(
    name, heading, real, unreal, tmp_path
):
    tables = extract()
    rows = tables[name].with_columns(pl.lit(real, str).alias(heading))
    others = rows.with_columns(pl.lit(unreal, str).alias(heading), date=pl.col("date") + pl.duration(days=9))
    message = stop(tmp_path, tables | {name: pl.concat([rows, others])})
    assert message.startswith(f"{name}.csv, row 62: the column {heading}") and "p001" not in message
    assert tally(staged(tmp_path, {}, **advice(message, "where"))) == KNOWN


def test_columns_that_change_nothing_are_passed_over(tmp_path):
    tables = changed(
        "doses",
        status=pl.lit("completed"),
        lot=pl.col("person_id") + "x",
        next_dose_due=LATER,
        ethnicity=pl.lit("Declined"),
    )
    tables = changed(
        "events",
        tables,
        clinical_status=pl.when(EVERY_THIRD).then(pl.lit("active")).otherwise(pl.lit("resolved")),
        discharge_date=LATER,
    )
    assert (
        tally(staged(tmp_path, changed("people", tables, deceased=pl.lit("N"), dx=pl.lit("asthma")))) == KNOWN
    )


def test_where_holds_for_each_table_that_has_its_column_or_for_one(tmp_path):
    tables = changed("doses", status=pl.when(EVERY_THIRD).then(pl.lit("not-done")).otherwise(pl.lit("done")))
    message = stop(tmp_path, changed("events", tables, status=pl.lit("final")))
    assert tally(staged(tmp_path, {}, **advice(message, "where"))) == (10, 3, 40)
    assert "keeps no row of events.csv" in stop(tmp_path, {}, where={"status": "done"})
    assert "no line list has that column" in stop(tmp_path, {}, where={"site": "x"})
    assert "(nearest: doses.csv)" in stop(tmp_path, {}, tables={"dose.csv": {"ignore": ["status"]}})
    assert "cannot choose doses" in stop(tmp_path, changed("doses", dose=1), where={"dose": 1})


def test_an_unread_date_of_a_dose_and_rival_dates_are_asked_about(tmp_path):
    assert "jab_again may hold further exposures" in stop(tmp_path, changed("doses", jab_again=LATER))
    message = stop(tmp_path, changed("events", onset_date="date", date=LATER))
    assert "date could be date or onset_date" in message
    assert tally(staged(tmp_path, {}, columns={"event_date": "onset_date"})) == KNOWN


def test_a_dose_is_chosen_in_any_spelling(tmp_path):
    spellings = pl.Series(["1", "01", "Dose 1", "1st", "first", "D1", "1 of 2", "1.0", "#1", "dose_001"] * 6)
    doses = pl.concat([spellings.head(30), pl.Series(["11", "Booster 1", None] * 10)])
    data = study(tmp_path, changed("doses", dose=doses), SCRI | {"doses": ["Dose 1"]})
    assert result(data)[2] == 30 and "blank or no number in 10 rows" in said(data)


def test_a_table_of_one_exposure_or_outcome_is_named_in_the_settings(tmp_path):
    tables = extract()
    message = stop(tmp_path, tables | {"doses": tables["doses"].drop("exposure_id")})
    assert tally(staged(tmp_path, {}, **advice(message, "exposure_id"))) == KNOWN
    cases = tables["events"].head(20).drop("outcome_id")
    tables = {"events": tables["events"].tail(-20), "cases_2021": cases}
    own = {"cases_*": {"outcome_id": "myocarditis"}}
    assert tally(staged(tmp_path, tables, exposure_id="v", tables=own)) == KNOWN


def test_one_heading_is_told_apart_by_the_tables_name_or_by_a_setting(tmp_path):
    tables = extract()
    doses, events = (
        tables["doses"].rename({"exposure_id": "CODE"}),
        tables["events"].rename({"outcome_id": "CODE"}),
    )
    message = stop(tmp_path, {"people": tables["people"], "immunizations": doses, "b": events})
    assert tally(staged(tmp_path, {}, **advice(message, "columns", 1))) == KNOWN


def test_births_and_strata_may_stand_apart_from_the_spells(tmp_path):
    tables = changed("people", region=pl.when(EVERY_THIRD).then(pl.lit("N")).otherwise(pl.lit("S")))
    records = BY_AGE | {"strata": ["age", "sex", "region"]}
    joined, people = study(tmp_path, tables, records), tables["people"]
    born = pl.col("birth_date").dt
    persons = people.select(
        "person_id",
        gender="sex",
        year_of_birth=born.year(),
        month_of_birth=born.month(),
        day_of_birth=born.day(),
    )
    data = study(tmp_path, {"people": people.drop("birth_date", "sex"), "persons": persons}, records)
    assert data.counts["observed", "expected"].equals(joined.counts["observed", "expected"])
    assert result(study(tmp_path, {}, where={"sex": "F"})) == (8, 2, 30)
    unknown = tables["doses"].select("person_id", sex=pl.lit("F"), wann="date")
    assert "has dates in wann" in stop(tmp_path, {"more": unknown})


def spells(*rows):
    """The extract, with these spells for everyone."""
    tables = extract()
    rows = [(day(start), day(end), region) for start, end, region in rows]
    own = pl.DataFrame(rows, ["start_date", "end_date", "region"], orient="row")
    return tables | {"people": tables["people"].select("person_id").join(own, how="cross")}


def test_a_shared_day_goes_to_the_newer_spell_and_a_gap_to_the_older(tmp_path):
    records = SCRI | {"design": "historical", "history": ["2020-01-01", "2020-12-31"], "strata": ["region"]}

    def reading(*rows, **more):
        tables = spells(*rows)
        past = tables["events"].with_columns(
            outcome_id=pl.lit("wart"), date=pl.col("date") - pl.duration(days=300)
        )
        tables["events"] = pl.concat([tables["events"], past])
        return study(tmp_path, tables, records | {"washout_days": 0} | more)

    plain = reading((-900, -201, "N"), (-200, 364, "S")).counts
    assert reading((-900, -200, "N"), (-200, 364, "S")).counts.equals(plain)
    assert reading((-900, -231, "N"), (-200, 364, "S"), gap_days=30).counts.equals(plain)


def test_a_gap_longer_than_gap_days_starts_a_run_in(tmp_path):
    tables = spells((-900, -331, "N"), (-300, 364, "N"))
    assert "set gap_days = 45" in said(study(tmp_path, tables))
    assert result(study(tmp_path, {}, SCRI | {"gap_days": 29}))[2] < SIZE
    assert result(study(tmp_path, {}, SCRI | {"gap_days": 30})) == KNOWN


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (pl.col("person_id").str.strip_chars_start("0"), "leading zeros"),
        (pl.col("person_id").str.to_lowercase(), "case is ignored"),
    ],
)
def test_ids_that_lost_zeros_or_case_are_matched_only_if_the_settings_say(damage, words, tmp_path):
    tables = {
        name: rows.with_columns(person_id="00" + pl.col("person_id")) for name, rows in extract().items()
    }
    message = stop(tmp_path, changed("events", tables, person_id=in_some_rows("person_id", damage)))
    assert words in message and "events.csv, row 2 (and 19 more rows)" in message
    assert tally(staged(tmp_path, {}, person_ids="loose")) == KNOWN
    if "case" in words:
        assert result(study(tmp_path, {}, person_ids="exact")) == (10, 3, SIZE)


@pytest.mark.parametrize(
    ("ids", "words"),
    [
        (pl.lit("1.23457E+15"), "rounded by a spreadsheet"),
        (pl.col("person_id").str.replace("P", "123456789012") + "00", "zeros after its 15th digit"),
    ],
)
def test_ids_that_lost_digits_are_refused(ids, words, tmp_path):
    assert words in stop(tmp_path, changed("events", person_id=ids))
