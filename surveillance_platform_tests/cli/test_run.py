import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import polars as pl
import pytest

from surveillance_platform.pipeline.assets import OF_A_PERIOD
from surveillance_platform.report.notice import with_notice
from surveillance_platform.report.period_text import name_periods
from surveillance_platform_tests.small_study import (
    configure,
    counts,
    create,
    fitted_by,
    land,
    published,
    query,
    surveil,
)


def test_the_demo_leads_with_its_planted_signals_and_says_where_the_results_are(demo_study):
    output = surveil("run", demo_study).stdout
    truth = query(demo_study, "FROM true_effects JOIN exposure_names USING (exposure_id) WHERE theta > 0")
    planted = truth.join(query(demo_study, "FROM outcome_names"), on="outcome_id")
    lead = output.split("\n\n")[0]
    assert lead.startswith("New signals:") and planted.height > 0
    assert all(f"{row['outcome_name']} with {row['exposure_name']}" in lead for row in planted.to_dicts())
    top = query(demo_study, "FROM pair_findings ORDER BY rate_ratio DESC LIMIT 1").row(0, named=True)
    assert "{rate_ratio:.2f} ({rate_ratio_lower:.2f}-{rate_ratio_upper:.2f})".format(**top) in output
    [true] = (line for line in output.splitlines() if line.startswith("  True signals: "))
    assert "This data is simulated" in output and true.count(" with ") == planted.height
    assert str(demo_study / "report.html") in output and str(demo_study / "results.duckdb") in output


def test_the_stored_tables_of_the_real_data_match_the_reference(real_study, reference_data):
    reference = pl.read_csv(reference_data / "reference" / "factor_modular.csv", infer_schema=False)
    both = query(real_study, "FROM factor_posterior WHERE period_id = 9").join(
        reference.with_columns(pl.col("theta_mean", "theta_sd").cast(float)),
        on=["exposure_id", "outcome_id"],
    )
    assert both.height == reference.height
    assert ((both["theta_mean"] - both["theta_mean_right"]).abs() < 0.1 * both["theta_sd_right"]).all()
    assert ((both["theta_sd"] / both["theta_sd_right"] - 1).abs() < 0.1).all()


def test_periods_and_force_fit_just_what_is_named_and_the_rest_is_marked(small):
    land(small, 3)
    land(small, 1, counts(1, fever_ratio=1.2))
    outputs = []
    fitted = fitted_by(small, lambda: outputs.append(surveil("run", small, "--periods", "2-2", "--force")))
    assert fitted == {(2, "bias"), (2, "factor"), (2, "pairwise")}
    assert query(small, "SELECT period_id, status FROM periods").rows() == [
        (1, "stale"),
        (2, "current"),
        (3, "missing"),
    ]
    for text in (outputs[0].stdout, (small / "report.html").read_text(encoding="utf-8")):
        assert "out of date: period 1." in text and "not yet fitted: period 3." in text


@pytest.mark.parametrize("periods", ["9-3", "x", "", "1,", "7", "1,5-9"])
def test_wrong_periods_are_refused(small, periods):
    assert "--periods" in surveil("run", small, "--periods", periods, status=2).stderr


def test_periods_are_named_in_spans():
    assert (name_periods([3]), name_periods([7, 1, 2, 3])) == ("period 3", "periods 1-3, 7")


def newer_snapshot(folder):
    (folder / "results.duckdb").chmod(0o644)
    with duckdb.connect(folder / "results.duckdb") as connection:
        connection.execute("UPDATE meta.warehouse SET format_version = 99")


FAULTS = {
    "did you mean [model] rank": lambda folder: configure(folder, model={"rnak": 1}),
    "not valid TOML": lambda folder: (folder / "study.toml").write_text("[monitor"),
    "[schedule] cron": lambda folder: configure(folder, schedule={"cron": "nightly"}),
    "hiccups": lambda folder: configure(folder, monitor={"outcomes": ["fever", "hiccups"]}),
    "period_3.parquet": lambda folder: (folder / "inbox" / "period_3.parquet").write_bytes(b"PAR1 cut short"),
    "period_3.csv": lambda folder: land(folder, 3, counts(2, fever_ratio=2)),
    "holds no data to fit": lambda folder: [path.unlink() for path in (folder / "inbox").iterdir()],
    "[monitor] asks for": lambda folder: configure(folder, monitor={"first_period": 5}),
    "format version 99": newer_snapshot,
}


@pytest.mark.parametrize(("cause", "spoil"), FAULTS.items(), ids=range(len(FAULTS)))
def test_bad_settings_or_input_exit_2_and_leave_the_results_as_they_were(small, cause, spoil):
    spoil(small)
    files = [small / "results.duckdb", small / "report.html", small / ".surveil" / "warehouse.duckdb"]
    before = [path.read_bytes() for path in files]
    result = surveil("run", small, "--force", status=2)
    assert result.stderr.startswith("Error: ") and cause in result.stderr and not result.stdout
    assert [with_notice(path.read_bytes(), b"") for path in files] == before
    assert b"The study is failing" in files[1].read_bytes() or cause == "format version 99"


def test_a_folder_that_is_no_study_or_that_duckdb_cannot_use_is_refused_untouched(tmp_path):
    assert "surveil init" in surveil("run", tmp_path / "absent", status=2).stderr
    assert "question mark" in surveil("run", create(tmp_path / "why?"), status=2).stderr
    assert [*tmp_path.glob("absent"), *tmp_path.glob("*/.surveil")] == []


def test_odd_names_stay_text_and_what_was_changed_or_left_out_is_said(tmp_path):
    folder = create(
        tmp_path / 'it\'s "100%" [é]* #1', periods=[], name="研究 <b>", monitor={"min_controls": 9}
    )
    for period in (1, 2):
        land(folder, period, counts(period, fever_ratio=4).filter(exposure_id="a"))
    land(folder, 3, counts(3).clear())
    names = pl.DataFrame({"outcome_id": ["fever"], "outcome_name": ["[red]\x1b[2J'; --"]})
    names.write_csv(folder / "inbox" / "names.csv")
    output = surveil("run", folder).stdout
    assert output.startswith("New signals:") and "the bias is assumed, not measured: a (has 8)" in output
    assert "[red]" in output and "\x1b" not in output and "研究 <b>" in output
    assert output.count("was lowered") == 1 and "Periods 1-2: rank 2 was lowered to 1" in output
    assert "record below" not in output and "Input, warning: period_3.csv" in output


def test_a_built_wheel_runs_a_study_outside_the_checkout(tmp_path, small_original):
    root, source, site = Path(__file__).parents[2], tmp_path / "source", tmp_path / "site"
    junk = shutil.ignore_patterns("__pycache__")
    shutil.copytree(root / "surveillance_platform", source / "surveillance_platform", ignore=junk)
    for name in ("pyproject.toml", "README.md"):
        shutil.copyfile(root / name, source / name)
    pip = [sys.executable, "-m", "pip", "-q", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "wheel", *offline, "--wheel-dir", tmp_path, source], check=True)
    subprocess.run(
        [*pip, "install", *offline, "--no-compile", "--target", site, *tmp_path.glob("*.whl")], check=True
    )
    shutil.rmtree(source)
    # Installed without its extras, the package has none of these.
    (site / "sitecustomize.py").write_text(
        "import sys; sys.modules.update(dict.fromkeys(['pyarrow', 'arviz', 'distributed']))"
    )
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"PYTHONPATH": str(site)},
        "text": True,
        "capture_output": True,
    }
    where = [sys.executable, "-c", "import surveillance_platform as sp; print(sp.__file__)"]
    assert subprocess.run(where, check=True, **options).stdout.startswith(str(site))
    folder = create(tmp_path / "study")
    run = subprocess.run([sys.executable, site / "bin" / "surveil", "run", "study"], **options)
    assert run.returncode == 0, run.stderr
    said = [line.split()[0].strip(",:") for line in run.stderr.splitlines()]
    assert said[0] == "Fitting" and said[-1] == "Summarising"
    assert sorted(said[1:-1]) == sorted(asset.name for asset in OF_A_PERIOD if asset.arguments)
    assert published(folder)["factor_posterior"].equals(published(small_original)["factor_posterior"])
    assert "No active signal" in (folder / "report.html").read_text(encoding="utf-8")


def test_a_narrow_terminal_cuts_no_number(demo_study, monkeypatch):
    def numbers():
        return sorted(re.findall(r"\d[\d.]* \([\d.]+-\S+\)", surveil("run", demo_study).stdout))

    wide = numbers()
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("COLUMNS", "72")
    assert ", 2025-12" in surveil("run", demo_study).stdout
    assert numbers() == wide and len(wide) == 24
