import re
import subprocess
import sys

import polars as pl
import pytest

from surveillance_platform_tests.cli.test_init import surveil
from surveillance_platform_tests.inputs.samples import counts, packed, write

TOML = '[monitor]\noutcomes = [7]\nnegative_controls = "rest"\n'


@pytest.fixture
def study(tmp_path):
    early = counts().with_columns(expected=pl.when(pl.col("outcome_id") > 2).then("expected"))
    files = {
        "inbox/a.csv": early,
        "inbox/b.csv": packed().with_columns(period_id=2),
        "inbox/names.csv": "exposure_id,exposure_name\n21184,Flu\x1b[2J\n",
    }
    return write(tmp_path, {"study.toml": TOML, **files})


def test_it_prints_what_it_found(study):
    result = surveil("check", study)
    assert result.exit_code == 0
    for line in (
        r"a.csv +counts +7",
        r"Likelihoods: 5 counts, 7 profile",
        r"Periods: 1-2",
        r"  left out: a.csv, row 2: exposure 21184, outcome 1, period 1: left out, as expected is missing",
        r"Flu\\x1b\[2J \(21184\) +1-2 +6 +1",
        r"Warning: .* has under 5 controls in period 1, so its bias is assumed, not measured\.",
    ):
        assert re.search(f"(?m)^{line}$", result.stdout), line
    assert not (study / "results.duckdb").exists()


def test_it_ends_with_what_it_understood(tmp_path):
    table = counts().select(
        vaccine="exposure_id", event="outcome_id", cases="observed", expected="expected", clerk=pl.lit("AB")
    )
    files = {f"inbox/{month} 2021.csv": table.with_columns(comparator_id=9) for month in ("March", "April")}
    summary = surveil("check", write(tmp_path, {"study.toml": TOML, **files})).stdout
    for line in (
        r"Periods: March-2021, April-2021 \(.* the last ends on 30 April 2021\)",
        "Analysis: against 9",
        "Events: 1,619 observed and 1,477.4 expected, .*",
        "Columns read: vaccine as exposure_id, event as outcome_id, cases as observed",
        r"  clerk \(in April 2021.csv and 1 other table\)",
        r"Negative controls: 6 \(1, 2, 3, 4, 5, 6\)",
    ):
        assert re.search(f"(?m)^{line}$", summary.partition("What was understood")[2]), line


def test_a_total_is_not_counted_again(tmp_path):
    table = counts().with_columns(pl.col("outcome_id").cast(str))
    total = table[:1].with_columns(
        outcome_id=pl.lit("Total"), **table["observed", "expected"].sum().to_dict()
    )
    study = write(tmp_path, {"study.toml": TOML, "inbox/a.csv": pl.concat([table, total])})
    assert "Events: 1,619 observed" in surveil("check", study).stdout


@pytest.mark.parametrize(("toml", "exit_code"), [(TOML, 0), (TOML.replace("7", "70"), 2)])
def test_an_error_or_an_exposure_with_no_controls_is_a_problem(tmp_path, toml, exit_code):
    table = pl.concat([counts(), counts().tail(1).with_columns(pl.col("exposure_id") + 1)])
    result = surveil("check", write(tmp_path, {"study.toml": toml, "inbox/a.csv": table}))
    assert result.exit_code == exit_code and "Problems:\nWarning: " in result.stdout


def test_long_lists_are_cut_unless_all_is_asked(study):
    write(study, {f"inbox/{number}.part": "" for number in range(40)})
    assert "and 12 more, which --all lists" in surveil("check", study).stdout
    assert surveil("check", study, "--all").stdout.count(".part") == 40


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"study.toml": TOML.replace("7", "70")}, "70"),
        ({"study.toml": TOML + "first_period = 5\n"}, "no data for the periods"),
        ({"study.toml": TOML + "ruel = 1\n"}, "did you mean [monitor] rule"),
        ({"inbox/c.csv": counts().write_csv()[:-9]}, "c.csv, row 8 has 3 cells"),
        ({"inbox/a.csv": counts().clear(), "inbox/b.csv": counts().clear()}, "holds no data to fit"),
    ],
)
def test_a_study_that_cannot_run_exits_2(study, files, message):
    result = surveil("check", write(study, files))
    assert result.exit_code == 2 and message in result.stderr


def test_a_folder_that_run_refuses_is_refused(tmp_path):
    result = surveil("check", write(tmp_path / "why?", {"study.toml": TOML, "inbox/a.csv": counts()}))
    assert result.exit_code == 2 and "why?" in result.stderr


def test_it_loads_neither_dagster_nor_numba(study):
    command = [sys.executable, "-X", "importtime", "-m", "surveillance_platform", "check", study]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = set(re.findall(r"(?m)\| +(\w+)$", imports))
    assert "polars" in loaded and not loaded & {"dagster", "numba", "pandas"}
