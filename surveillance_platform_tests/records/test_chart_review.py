"""`surveil cases`, and confirmed cases against the same records with the refuted events deleted."""

import stat

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform.errors import InputError
from surveillance_platform.records import read_study
from surveillance_platform.records.cases import list_cases
from surveillance_platform.store.study_files import files_state
from surveillance_platform.study import Study, load_study, parse_settings
from surveillance_platform_tests.records.samples import (
    EVENTS,
    EXPOSURES,
    PEOPLE,
    PLAIN,
    problems,
    random_records,
    read,
    read_plain,
    refusal,
    write,
)
from surveillance_platform_tests.records.test_designs import DESIGNS
from surveillance_platform_tests.records.test_follow_up import MONITOR, RECORDS
from surveillance_platform_tests.small_study import configure, surveil

HEADER = "person_id,outcome_id,date,confirmed\n"
REVIEWED = {"confirmed": "reviewed.csv"}
OF_O = {"monitor": {"outcomes": ["o"]}}
IS_REFUTED = (pl.col("person_id").cast(int) + pl.col("date").dt.day()) % 3 == 0


@pytest.mark.parametrize("design", DESIGNS)
def test_confirmed_cases_give_what_the_records_give_without_the_refuted(design, tmp_path):
    tables, records = random_records(5, 120), RECORDS | {"design": design}
    tables["exposures"] = tables["exposures"].filter(exposure_id="a")
    settings = {"records": records, "monitor": MONITOR}
    cases = list_cases(Study(write(tmp_path, **tables), parse_settings(settings)), "a", "x", lambda _: None)
    cases.with_columns(confirmed=~IS_REFUTED).write_csv(tmp_path / "reviewed.csv")
    refuted = cases.filter(IS_REFUTED).select(pl.col("person_id").cast(int), "outcome_id", "date")
    data = read(tmp_path, records, monitor=MONITOR, analyses=[{"name": "all"}, {"name": "sure"} | REVIEWED])
    write(tmp_path, events=tables["events"].join(refuted, on=refuted.columns, how="anti"))
    expected = read(tmp_path, records, monitor=MONITOR)
    for table in ("likelihoods", "counts", "subgroups"):
        own = getattr(data, table).filter(exposure_id="a analysis sure")
        columns = pl.exclude("exposure_id", "doubt")
        assert_frame_equal(own.select(columns), getattr(expected, table).select(columns))
    assert data.attrition.filter(analysis_id="sure")["events"][[0, -1]].to_list() == [
        data.attrition["events"][0],
        expected.attrition["events"][-1],
    ]
    [before, after] = data.counts.filter(outcome_id="x")["observed"]
    at_risk = cases.filter(pl.col("repeat").is_null(), window="risk").height
    assert after < before <= at_risk and (before == at_risk or design != "sccs")
    assert (
        design == "sccs"
        or data.onset.filter(pl.col("day") > 20, exposure_id="a analysis sure")["days"].sum() == 0
    )


def test_a_pair_ends_with_the_last_period_that_is_fully_reviewed(tmp_path):
    (tmp_path / "reviewed.csv").write_text(HEADER + "P71,o,2021-01-15,yes\nP72,o,2021-03-05,\n")
    records = REVIEWED | {"every": "month", "risk_window": [1, 7], "control_window": [8, 14]}
    doses = EXPOSURES + "P72,v,2021-02-25\n"
    data = read_plain(tmp_path, records, OF_O, exposures=doses)
    assert data.counts["period_id"].to_list() == [202101, 202102] and data.subgroups.is_empty()
    [(file, _, said)] = problems(data)
    assert file == "reviewed.csv" and "no verdict on 1 event, so the pair ends with 2021-02" in said


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("P71,o,2021-01-15,yes\n", "no verdict on 1 event, so no period is fully reviewed"),
        ("P71,o,2021-01-15,yes\nP72,o,2021-03-05,P72 moved\n", "row 3: confirmed is neither yes nor no"),
        ("P71,o,2021-01-15,yes\nP71,o,2021-01-15,no\n", "row 2 (and 1 more row): another row gives"),
        ("P71,P72,2021-01-15,yes\n", "row 2: outcome_id is no outcome of interest"),
        ("P71,o,1950-13-45,yes\n", "row 2: date"),
        ("P71,o,01/02/2021,yes\n", 'tables."reviewed.csv".period_format'),
        ("", "must hold one table of events"),
    ],
)
def test_a_review_that_is_unfinished_or_unclear_is_refused(rows, words, tmp_path):
    (tmp_path / "reviewed.csv").write_text(HEADER + rows)
    assert words in refusal(tmp_path, REVIEWED, OF_O)


def test_from_the_list_to_a_spreadsheet_and_back(tmp_path):
    tables = {"people": PEOPLE, "exposures": EXPOSURES, "events": EVENTS}
    tables = {name: text.replace("P71", "0071").replace("P72", "=P72") for name, text in tables.items()}
    folder = write(tmp_path / "study", **tables, names="outcome_id,outcome_name\no,Myocarditis\n")
    configure(folder, records=PLAIN, **OF_O)
    (listing := tmp_path / "cases.csv").touch(0o644)
    assert "Wrote 2 events" in surveil("cases", folder, "v", "myocarditis", "-o", listing).output
    assert stat.S_IMODE(listing.stat().st_mode) == 0o600
    assert listing.read_text(encoding="utf-8-sig").splitlines()[1:] == [
        "0071,o,2021-01-15,,,2021-01-10,5,risk",
        "'=P72,o,2021-03-05,,,2021-01-20,44,comparison",
    ]

    saved = "Person ID;outcome_id;date;Confirmed;note\r\n"
    saved += "71;o;15/01/2021;TRUE;\r\n'=P72;o;05/03/2021;{};x\r\n;;;;\r\n"
    (reviewed := folder / "reviewed.csv").write_text(saved.format("No"))
    configure(folder, records=PLAIN | REVIEWED, **OF_O)
    study = load_study(folder)
    state = files_state(study)
    assert read_study(study).counts["observed", "comparator_observed"].rows() == [(1, 0)]
    reviewed.write_text(saved.format(""))
    assert files_state(study) != state
    with pytest.raises(InputError, match="no verdict on 1 event"):
        read_study(study)
    assert not any(b"P72" in each.read_bytes() for each in study.private.rglob("*") if each.is_file())

    surveil("cases", folder, "v", "o", "-o", listing, "--blind")
    assert listing.read_text(encoding="utf-8-sig").splitlines()[1:] == [
        "0071,o,2021-01-15,yes,",
        "'=P72,o,2021-03-05,,",
    ]
    for place, words in (
        (listing, "holds verdicts"),
        (reviewed, "own files"),
        (folder / "inbox/a.csv", "own"),
    ):
        assert words in surveil("cases", folder, "v", "o", "-o", place, status=2).output
    assert "no outcome p" in surveil("cases", folder, "v", "p", "-o", tmp_path / "b.csv", status=2).output
