"""The commands and `sp.fit` under Wine. `make wine` runs this; its name keeps it out of `make test`."""

import io
import json
import subprocess

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import surveillance_platform as sp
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
    subprocess.run([*SURVEIL, "run", native], check=True, capture_output=True)
    for table in ("bias_posterior", "factor_posterior", "pairwise_posterior", "signals"):
        query = f"FROM {table} ORDER BY ALL"
        expected = pl.read_csv(io.BytesIO(subprocess.check_output([*SURVEIL, "sql", native, query])))
        assert not expected.is_empty()
        assert_frame_equal(desktop.query(study, query), expected, rel_tol=1e-4, abs_tol=1e-6)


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


def test_export_writes_every_format(desktop, study):
    starts = {"svg": b"<svg", "png": b"\x89PNG", "pdf": b"%PDF", "parquet": b"PAR1", "csv": b""}
    desktop.surveil("export", study, "--max-views", 2, *(f"--format={kind}" for kind in starts))
    for kind, start in starts.items():
        written = list(study.glob(f"export/*/*.{kind}"))
        assert written and all(path.read_bytes().startswith(start) for path in written), kind
    assert FEVER in pl.read_csv(study / "export/tables/outcome_names.csv")["outcome_name"]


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


def test_killed_runs_leave_the_old_results_and_the_next_finishes(desktop, study):
    land_named(study, 2)
    for name in (".effect_draws.parquet.partial", ".results.duckdb.partial"):
        desktop.surveil("run", study, status=9, KILL_BEFORE_RENAMING=name)
        assert latest_in_the_file(desktop, study) == 1
    desktop.surveil("run", study)
    assert latest_in_the_file(desktop, study) == 2
    assert not list(study.glob(".*.partial"))


def test_ui_says_that_it_does_not_work(desktop, original):
    assert "Windows" in text(desktop.surveil("ui", original, status=2))
