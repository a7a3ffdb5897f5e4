"""The commands and `sp.fit` under Wine. `make wine` runs this; its name keeps it out of `make test`."""

import io
import json
import subprocess

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import surveillance_platform as sp
from surveillance_platform_tests.alerts.servers import mailbox, webhook
from surveillance_platform_tests.inputs import samples
from surveillance_platform_tests.inputs.containers.test_containers import CONTAINERS, sqlite
from surveillance_platform_tests.records import cdm
from surveillance_platform_tests.records.samples import random_records
from surveillance_platform_tests.small_study import CONTROLS, SURVEIL, configure, copy, counts, land
from surveillance_platform_tests.windows.driving import Desktop, text
from surveillance_platform_tests.windows.environment import build, spelled

# Each has letters that cp1252 holds, and some that it does not.
FOLDER, STUDY, FEVER = "Zoë's études 研究", "Étude Łódź", 'fièvre ≥ 39° 発熱: "a/b"?'
SETTINGS = {"evaluate": {"folds": 3, "rate_ratios": [4], "signal_share": 0.5}}
LATEST = "SELECT max(period_id) FROM factor_posterior"
STILL_OLD = "still holds the OLD results"


def land_named(folder, period):
    """Fever with exposure a is a signal from the second period."""
    names = pl.col("outcome_id").replace("fever", FEVER).alias("outcome_name")
    return land(folder, period, counts(period, fever_ratio=4 if period > 1 else 1).with_columns(names))


@pytest.fixture(scope="module")
def desktop():
    with Desktop(build()).switched_on() as desktop:
        yield desktop


@pytest.fixture(scope="module")
def original(desktop, tmp_path_factory):
    """A study of one period, started and run on Windows."""
    root = tmp_path_factory.mktemp("windows")
    (root / "inbox").mkdir()
    folder = root / FOLDER
    desktop.surveil("init", folder, "--from", land_named(root, 1))
    configure(folder, name=STUDY, **SETTINGS)
    desktop.surveil("run", folder)
    return folder


@pytest.fixture
def study(original, tmp_path):
    return copy(original, tmp_path / FOLDER)


def latest_in_the_file(desktop, study):
    with desktop.client(study / "results.duckdb") as ask:
        return json.loads(ask(LATEST).strip("[(,)]"))


def on_linux(*arguments):
    return subprocess.run([*SURVEIL, *arguments], check=True, capture_output=True).stdout


def assert_same_tables(desktop, study, native, tables):
    for table in tables:
        query = f"FROM {table} ORDER BY ALL"
        expected = pl.read_csv(io.BytesIO(on_linux("sql", native, query)))
        assert not expected.is_empty(), table
        assert_frame_equal(desktop.query(study, query), expected, rel_tol=1e-4, abs_tol=1e-6)


def test_check_prints_any_name_into_a_pipe(desktop, original):
    assert f"Study {STUDY}" in text(desktop.surveil("check", original))


def test_sql_reads_and_writes_utf_8_in_pipes(desktop, original):
    query = f"SELECT outcome_name FROM outcome_names WHERE outcome_name = '{FEVER}'"
    printed = desktop.surveil("sql", original, "-", given=query.encode()).stdout
    assert pl.read_csv(io.BytesIO(printed)).item() == FEVER


def test_a_hint_is_quoted_for_cmd_and_powershell(desktop, tmp_path):
    folder = tmp_path / "new study"
    hint = f'surveil run "{spelled(folder)}"'
    assert hint in text(desktop.surveil("init", folder))
    assert hint in text(desktop.surveil("sql", folder, "SHOW TABLES", status=2))


def test_a_run_finds_what_it_finds_on_linux(desktop, study, tmp_path):
    land_named(study, 2)
    assert "発熱" in text(desktop.surveil("run", study))
    assert FEVER[:15] in (study / "report.html").read_text(encoding="utf-8")
    assert "Nothing to fit" in text(desktop.surveil("run", study))
    native = tmp_path / "native"
    copy(study / "inbox", native / "inbox")
    configure(native, name=STUDY, **SETTINGS)
    on_linux("run", native)
    tables = ("bias_posterior", "factor_posterior", "pairwise_posterior", "signals", "pair_findings")
    assert_same_tables(desktop, study, native, tables)


def test_fit_finds_what_it_finds_on_linux(desktop, original):
    script = """if True:
        import json, sys
        import surveillance_platform as sp
        print(sp.fit(sys.argv[1], **json.load(sys.stdin)).factor_posterior.write_json())
    """
    options = {"outcomes": ["fever", "rash"], "negative_controls": CONTROLS}
    printed = desktop.python("-c", script, original / "inbox", given=json.dumps(options).encode()).stdout
    expected = sp.fit(original / "inbox", **options).factor_posterior
    found = pl.read_json(io.BytesIO(printed), schema=expected.schema)
    assert_frame_equal(found, expected, rel_tol=1e-4, abs_tol=1e-6)


def test_every_container_is_read(desktop, tmp_path):
    script = """if True:
        import sys
        from surveillance_platform.inputs import read_source
        from surveillance_platform.study import Settings
        print(read_source(sys.argv[1], Settings()).likelihoods.write_json())
    """
    files = {
        f"{FOLDER}.{kind}": save(samples.counts().with_columns(exposure_id=number))
        for number, (kind, save) in enumerate(CONTAINERS.items())
    }
    inbox = samples.write(tmp_path / FOLDER, files)
    expected = samples.read(inbox).likelihoods
    assert expected["exposure_id"].n_unique() == len(CONTAINERS)
    found = pl.read_json(io.BytesIO(desktop.python("-c", script, inbox).stdout), schema=expected.schema)
    assert_frame_equal(found, expected)


def test_init_expands_a_pattern_as_a_shell_would(desktop, tmp_path):
    samples.write(tmp_path, {"a.csv": counts(1), "b.csv": counts(2), "c.txt": counts(3)})
    desktop.surveil("init", tmp_path / "new", "--from", tmp_path / "*.csv")
    assert sorted(path.name for path in (tmp_path / "new/inbox").iterdir()) == ["a.csv", "b.csv"]


def test_a_study_on_a_shared_drive(desktop, study):
    samples.write(study / "inbox", {"second #2.sqlite": sqlite(counts(2))})
    with desktop.sharing(study.parent) as share:
        desktop.surveil("run", folder := f"{share}\\{FOLDER}")
        assert desktop.query(folder, LATEST).item() == 2


def test_patient_records_from_line_lists_to_chart_review(desktop, tmp_path):
    study, native, charts = tmp_path / FOLDER, tmp_path / "native", tmp_path / FOLDER / "charts.csv"
    sizes = ("--patients", 20_000, "--exposures", 1, "--controls", 8, "--outcomes", 1, "--looks", 4)
    desktop.surveil("simulate", study, "--records", "--design", "scri", *sizes)
    [(exposure, outcome, _)] = pl.read_csv(study / "truth/effects.csv").head(1).rows()
    desktop.surveil("cases", study, exposure, outcome, "-o", charts)
    cases = pl.read_csv(charts)
    cases = cases.with_columns(confirmed=pl.int_range(pl.len()) % 4 > 0)
    cases.write_csv(charts, include_bom=True, line_terminator="\r\n")  # as Excel saves it
    with (study / "study.toml").open("a") as settings:
        settings.write('[[analyses]]\nname = "all"\n[[analyses]]\nname = "sure"\nconfirmed = "charts.csv"\n')
    copy(study, native)
    desktop.surveil("run", study)
    on_linux("run", native)
    assert_same_tables(desktop, study, native, ("record_attrition", "pair_counts", "pair_findings"))
    every, confirmed = desktop.query(study, "FROM pair_findings ORDER BY exposure_id")["observed"]
    assert every > confirmed > 0
    assert "Nothing to fit" in text(desktop.surveil("run", study))


def test_a_cdm_is_summarized_as_on_linux(desktop, tmp_path):
    study, ours, theirs = tmp_path / FOLDER, tmp_path / "windows.csv", tmp_path / "linux.csv"
    cdm.load_duckdb(study / "inbox/cdm.duckdb", cdm.as_cdm(cdm.with_concept_ids(random_records(0, 500))))
    records = {"design": "sccs", "end": "2021-03-31", "run_in_days": 0, "washout_days": 0}
    configure(study, records=records, monitor=cdm.MONITOR)
    desktop.surveil("summarize", study, "-o", ours)
    on_linux("summarize", study, "-o", theirs)
    found, expected = pl.read_csv(ours), pl.read_csv(theirs)
    assert expected["observed"].cast(pl.Int64, strict=False).sum() > 100
    numbers = pl.col("point", "value").str.split(";").cast(pl.List(pl.Float64))
    assert_frame_equal(found.with_columns(numbers), expected.with_columns(numbers), abs_tol=1e-6)


def test_plan(desktop, tmp_path):
    doses = "month,vaccine,doses\n2021-01,Mockrix,25000\n2021-02,Mockrix,70000\n"
    rates = "outcome,background_rate_per_100k_doses\nfever,20\nrash,5\n"
    study = samples.write(tmp_path / FOLDER, {"plan/doses.csv": doses, "plan/rates.csv": rates})
    configure(study, preset=None, signal={"looks": 2})
    assert "The least rate ratio with 80% power is" in text(desktop.surveil("plan", study))
    assert "Mockrix" in (study / "plan.html").read_text(encoding="utf-8")


def test_a_scan_finds_what_it_finds_on_linux(desktop, study, tmp_path):
    land_named(study, 2)
    configure(study, name=STUDY, scan={"replicates": 999}, **SETTINGS)
    native = copy(study, tmp_path / "native")
    assert "1 hypothesis from the scan" in text(desktop.surveil("run", study))
    on_linux("run", native)
    sql = "SELECT period_id, exposure_id, node_id, round(llr, 3) AS llr, alert FROM scan_alerts ORDER BY ALL"
    assert_same_tables(desktop, study, native, [f"({sql})"])


def test_a_signal_is_sent_once_by_mail_and_to_a_webhook(desktop, study):
    land_named(study, 2)
    with mailbox() as box, webhook() as hook:
        configure(study, name=STUDY, notify={"urls": [box.url, "${HOOK_URL}"]}, **SETTINGS)
        desktop.surveil("run", study, HOOK_URL=hook.url)
        desktop.surveil("notify", study, HOOK_URL=hook.url)
    [(title, body)], [mail] = hook.messages, box.mails
    assert title == mail["Subject"] and title.startswith(f"{STUDY}: 1 new signal")
    assert FEVER in body and FEVER in mail.get_content()


def test_a_failure_is_sent_with_its_file_and_row(desktop, study):
    samples.write(study / "inbox", {"été/late.csv": f"{samples.COUNT_HEADER}\na,fever,2,many,1\n"})
    with webhook() as hook:
        configure(study, name=STUDY, notify={"urls": [hook.url]}, **SETTINGS)
        desktop.surveil("run", study, status=2)
    [(_, body)] = hook.messages
    assert "été/late.csv, row 2" in body and "many" not in body
    assert "été/late.csv, row 2" in (study / "report.html").read_text(encoding="utf-8")


def test_a_review_is_recorded_as_typed_and_published(desktop, study):
    land_named(study, 2)
    desktop.surveil("run", study)
    assert FEVER in text(desktop.surveil("review", study))
    note = "~50 charts from Łódź; see %USERNAME% on the $$ cost"
    desktop.surveil("review", study, "a", FEVER, "--status", "validated", "--note", note)
    assert json.loads((study / "reviews.jsonl").read_bytes())["note"] == note
    assert desktop.query(study, "SELECT status, note FROM signal_reviews").rows() == [("validated", note)]
    assert "50 charts from Łódź" in (study / "report.html").read_text(encoding="utf-8")


def test_export_writes_every_format(desktop, study):
    starts = {"svg": b"<svg", "png": b"\x89PNG", "pdf": b"%PDF", "parquet": b"PAR1", "csv": b""}
    desktop.surveil("export", study, "--max-views", 2, *(f"--format={kind}" for kind in starts))
    for kind, start in starts.items():
        written = list(study.glob(f"export/*/*.{kind}"))
        assert written and all(path.read_bytes().startswith(start) for path in written), kind
    assert FEVER in pl.read_csv(study / "export/tables/outcome_names.csv")["outcome_name"]
    desktop.surveil("export", study, "-f", "xlsx")
    sheets = pl.read_excel(study / "export/results.xlsx", sheet_id=0, raise_if_empty=False)
    assert any(FEVER in row for sheet in sheets.values() for row in sheet.rows())


def test_evaluate(desktop, study):
    assert "operating_characteristics" in text(desktop.surveil("evaluate", study))
    assert not desktop.query(study, "FROM operating_characteristics").is_empty()


@pytest.mark.parametrize("mode", ["read", "write"])
@pytest.mark.parametrize("is_old", [False, True], ids=["current", "old"])
def test_a_run_with_a_client_open(desktop, study, is_old, mode):
    results = study / "results.duckdb"
    if mode == "write":
        results.chmod(0o644)
    land_named(study, 2)
    with desktop.client(results, mode, is_old) as ask:
        if mode == "write":
            assert ask("CREATE TABLE mine AS SELECT 1") == "[(1,)]"
        assert desktop.query(study, LATEST).item() == 1
        assert STILL_OLD in text(desktop.surveil("run", study))
        assert ask(LATEST) == "[(1,)]"
        assert desktop.query(study, LATEST).item() == 2
        desktop.surveil("export", study, "-f", "csv", "--only", "factor_posterior")
        assert pl.read_csv(study / "export/tables/factor_posterior.csv")["period_id"].max() == 2
    printed = text(desktop.surveil("run", study))
    assert "Nothing to fit" in printed and STILL_OLD not in printed
    assert latest_in_the_file(desktop, study) == 2


def test_an_open_report_is_named_and_written_once_it_is_closed(desktop, study):
    report = study / "report.html"
    before = report.read_bytes()
    land_named(study, 2)
    with desktop.holding(report):
        printed = text(desktop.surveil("run", study, status=1))
    assert "report.html cannot be replaced" in printed and "Close the program" in printed
    assert report.read_bytes() == before
    desktop.surveil("run", study)
    assert report.read_bytes() != before


def test_an_open_export_is_named(desktop, study):
    export = ("export", study, "-f", "csv", "--only", "periods")
    desktop.surveil(*export)
    with desktop.holding(study / "export/tables/periods.csv"):
        assert "periods.csv cannot be replaced" in text(desktop.surveil(*export, status=1))


def test_killed_runs_leave_whole_files_and_the_next_finishes(desktop, study):
    land_named(study, 2)
    before = (study / "report.html").read_bytes()
    for name, latest in ((".results.duckdb.partial", 1), (".report.html.partial", 2)):
        desktop.surveil("run", study, status=9, KILL_BEFORE_RENAMING=name)
        assert latest_in_the_file(desktop, study) == latest
        assert (study / "report.html").read_bytes() == before
    assert "Nothing to fit" in text(desktop.surveil("run", study))
    assert "1 active signal" in (study / "report.html").read_text(encoding="utf-8")
    assert not list(study.glob(".*.partial"))


def test_ui_says_that_it_does_not_work(desktop, original):
    assert "Windows" in text(desktop.surveil("ui", original, status=2))
