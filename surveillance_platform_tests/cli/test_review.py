"""A signal's review, from the command and from Dagster's form, and what it leaves in the study's folder."""

import json
import os
import shutil
from datetime import UTC, datetime

import dagster as dg
import fastexcel
import polars as pl
import pytest

from surveillance_platform.pipeline.study_definitions import study_definitions
from surveillance_platform.study import load_study
from surveillance_platform_tests.alerts.servers import webhook
from surveillance_platform_tests.forked import Command, signalled_before
from surveillance_platform_tests.small_study import configure, copy, counts, land, query, surveil, update

NAME, NOTE = "=Fever <i>high</i>", '=HYPERLINK("x") <script>alert(1)</script>\nDeuxième ligne\u2028'


@pytest.fixture(scope="module")
def raised(small_original, tmp_path_factory):
    folder = copy(small_original, tmp_path_factory.mktemp("raised") / "small")
    pl.DataFrame({"outcome_id": ["fever"], "outcome_name": [NAME]}).write_csv(folder / "inbox/names.csv")
    land(folder, 3, counts(3, 2))
    update(folder)
    return folder


@pytest.fixture
def study(raised, tmp_path):
    return copy(raised, tmp_path / "small")


def decide(folder, status, note="Why", pair=("a", "fever"), **expected):
    return surveil("review", folder, *pair, "--status", status, "--note", note, **expected)


def standing(folder):
    return query(folder, "SELECT review FROM pair_findings WHERE review IS NOT NULL").item()


def test_a_signal_awaits_review_until_decided_and_returns_when_it_grows(study):
    first = (study / "reports/period-3.html").read_bytes()
    assert first == (study / "report.html").read_bytes()
    land(study, 4, counts(4, 2))
    assert f"Earlier signals that await review:\n  {NAME} with a" in update(study).stdout
    assert surveil("review", study).stdout.startswith(f"1 signal awaits review.\n\n{NAME} with a (a, fever)")

    before, evidence = (
        datetime.now(UTC).replace(tzinfo=None),
        query(study, "FROM pair_findings WHERE awaits_review"),
    )
    surveil("review", study, "A", NAME.lower(), "--status", "closed", "--note", NOTE, "--reviewer", "Team")
    [row] = query(study, "FROM signal_reviews").to_dicts()
    assert [row[key] for key in ("outcome_id", "status", "note", "reviewer", "period_id", "observed")] == [
        "fever",
        "closed",
        NOTE,
        "Team",
        4,
        160,
    ]
    assert row["recorded_at"] >= before and row["rate_ratio"] == evidence["rate_ratio"].item()
    assert surveil("review", study).stdout == "No signal awaits review.\n"
    assert "&lt;script&gt;alert(1)" in (study / "report.html").read_text(encoding="utf-8")
    assert "publishing" not in surveil("run", study).stderr  # the decision left the study current

    with webhook() as hook:
        configure(study, notify={"urls": [hook.url]})
        land(study, 5, counts(5, 2))
        update(study)
        assert (standing(study), hook.messages) == ("closed", [])
        land(study, 6, counts(6, 5))
        update(study)
        assert (standing(study), hook.titles()) == ("returned", ["small: 1 signal back for review"])
    assert "back for review" in surveil("review", study).stdout
    assert (study / "reports/period-3.html").read_bytes() == first
    assert "Awaits review" in (study / "reports/period-4.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["a", "fever", "--status", "refute", "--note", "x"], "did you mean refuted"),
        (["a", "fevr", "--status", "closed", "--note", "x"], "did you mean 'fever'"),
        (["b", "fever", "--status", "closed", "--note", "x"], "has never signalled"),
        (["a", "fever", "--status", "closed", "--note", " "], "needs a note"),
        (["a", "fever", "--status", "closed"], "both --status and --note"),
        (["a", "--status", "closed", "--note", "x"], "both EXPOSURE and OUTCOME"),
    ],
)
def test_a_wrong_decision_is_refused_and_leaves_nothing(raised, arguments, words):
    assert words in surveil("review", raised, *arguments, status=2).stderr
    assert not (raised / "reviews.jsonl").exists()


def test_decisions_outlive_a_broken_inbox_a_lost_file_and_lost_results(study):
    bad = land(study, 4, counts(4).with_columns(observed=pl.lit("many")))
    surveil("run", study, status=2)
    decide(study, "validated")
    assert standing(study) == "validated" and "The study is failing" in (study / "report.html").read_text(
        encoding="utf-8"
    )
    bad.unlink()

    path = study / "reviews.jsonl"
    written = path.read_bytes()
    path.write_bytes(written.replace(b"validated", b"refuted"))
    assert "no longer has decision 1" in surveil("run", study, status=2).stderr
    path.unlink()
    update(study)
    assert path.read_bytes() == written

    shutil.rmtree(study / ".surveil")
    assert "next run publishes" in decide(study, "under_assessment").stderr
    assert "with a: under_assessment" in surveil("review", study).stdout
    (study / "results.duckdb").unlink()
    shutil.rmtree(study / ".surveil")
    update(study)
    assert query(study, "FROM signal_reviews")["status"].to_list() == ["validated", "under_assessment"]


def test_the_form_records_a_decision_and_the_workbook_keeps_it_as_text(study):
    job = study_definitions(load_study(study)).resolve_job_def("small_review")
    assert not job.execute_in_process(raise_on_error=False).success  # as the Launchpad first shows it
    form = {
        "exposure": "a",
        "outcome": "fever",
        "status": "potential_risk",
        "note": NOTE,
        "reviewer": "<r>x</r>",
    }
    with pytest.raises(dg.DagsterInvalidConfigError):
        job.execute_in_process({"ops": {"small_record_decision": {"config": form | {"status": "fine"}}}})
    assert job.execute_in_process({"ops": {"small_record_decision": {"config": form}}}).success
    assert json.loads((study / "reviews.jsonl").read_bytes())["note"] == NOTE

    surveil("export", study, "-f", "xlsx")
    book = fastexcel.read_excel(study / "export/results.xlsx")
    assert book.sheet_names[:3] == ["About", "Signals", "All pairs"]
    [row] = book.load_sheet("Signals").to_polars().to_dicts()
    assert (row["outcome"], row["review"], row["note"], row["reviewer"].strip()) == (
        NAME,
        "potential_risk",
        NOTE,
        "<r>x</r>",
    )
    assert row["rate_ratio"] == pytest.approx(query(study, "FROM signal_reviews")["rate_ratio"].item())
    assert [book.load_sheet(name).height for name in ("All pairs", "Every period", "Reviews")] == [4, 12, 1]


def test_a_corrected_file_is_named_as_what_withdrew_a_signal(study):
    land(study, 3)
    assert "had signalled at period 3; period_3.csv was changed" in update(study).stdout
    assert surveil("review", study).stdout == "No signal awaits review.\n"
    decide(study, "refuted", "A duplicated batch.")
    assert standing(study) == "refuted"


def test_a_published_decision_cannot_be_moved_or_given_other_evidence(study):
    decide(study, "validated")
    decide(study, "refuted")
    path = study / "reviews.jsonl"
    first, second = path.read_text().splitlines(keepends=True)
    edited = json.dumps(json.loads(second) | {"score": -9.0}) + "\n"
    for lines, number in (([second, first], 1), ([first, edited], 2), ([first, first, second], 2)):
        path.write_text("".join(lines))
        for command in ("run", "review"):
            assert f"no longer has decision {number}" in surveil(command, study, status=2).stderr
    assert standing(study) == "refuted"


def review_job():
    return study_definitions(load_study(os.environ["SURVEIL_STUDIES"])).resolve_job_def("small_review")


def test_a_form_that_is_run_again_records_nothing_again(study, monkeypatch):
    monkeypatch.setenv("SURVEIL_STUDIES", str(study))
    job = dg.reconstructable(review_job)
    form = {"exposure": "a", "outcome": "fever", "status": "refuted", "note": "Why", "reviewer": "Team"}
    config = {"ops": {"small_record_decision": {"config": form}}}
    with dg.instance_for_test() as instance:
        first = dg.execute_job(job, instance, run_config=config)
        assert dg.execute_job(job, instance, run_config=config).success
        decide(study, "validated")
        again = dg.ReexecutionOptions(first.run_id)  # the button Re-execute, after a later decision
        assert dg.execute_job(job, instance, run_config=config, reexecution_options=again).success
    assert query(study, "FROM signal_reviews")["status"].to_list() == ["refuted", "validated"]
    assert "on record already" in decide(study, "validated").stdout


def test_a_review_that_is_killed_keeps_its_decision_and_is_no_failure_of_the_study(study):
    kill = signalled_before("os.rename", ".results.duckdb.partial")
    review = Command("review", study, "a", "fever", "--status", "refuted", "--note", "Why", before=kill)
    assert review.wait()[0] == -9
    with webhook() as hook:
        configure(study, notify={"urls": [hook.url]})
        surveil("notify", study)
    assert hook.messages == [] and "is failing" not in (study / "report.html").read_text(encoding="utf-8")
    update(study)
    assert standing(study) == "refuted"
