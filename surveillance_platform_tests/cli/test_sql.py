import csv
import io
import os
import subprocess
import sys
import termios

import polars as pl
import pytest

from surveillance_platform.cli import COMMANDS
from surveillance_platform_tests.small_study import SURVEIL, counts, create, land, published, query, surveil


def test_a_pipe_gets_csv_that_keeps_every_digit(small_original):
    output = surveil("sql", small_original, "FROM factor_posterior ORDER BY ALL").stdout
    means = [float(row["theta_mean"]) for row in csv.DictReader(io.StringIO(output))]
    assert means == published(small_original)["factor_posterior"]["theta_mean"].to_list()


def test_odd_values_and_empty_results_are_valid_csv(small_original):
    sql = """SELECT 'a,"b"' AS x, NULL AS x, [1.5, 2.5] AS list, '007' AS id"""
    assert surveil("sql", small_original, sql).stdout == 'x,x,list,id\n"a,""b""",,"[1.5, 2.5]",007\n'
    assert surveil("sql", small_original, "SELECT model FROM signals").stdout == "model\n"


def test_a_terminal_gets_a_table(small_original):
    screen, terminal = os.openpty()
    subprocess.run([*SURVEIL, "sql", small_original, "FROM periods"], stdout=terminal, check=True)
    os.close(terminal)
    with os.fdopen(screen, "rb", buffering=0) as shown:
        assert "│ period_id │" in shown.read(4096).decode()


def test_the_overview_fits_a_hundred_columns_whatever_the_names(small):
    names = {
        "exposure_id": "a",
        "exposure_name": "Vaccine " * 9,
        "outcome_id": "fever",
        "outcome_name": "Fever " * 9,
    }
    land(small, 2, counts(2, 12))
    for kind in ("exposure", "outcome"):
        pl.DataFrame([names]).select(f"^{kind}.*$").write_csv(small / f"inbox/{kind}s.csv")
    surveil("run", small)
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (40, 100))
    subprocess.run([*SURVEIL, "sql", small, "FROM overview"], stdin=terminal, stdout=terminal, check=True)
    os.close(terminal)
    with os.fdopen(screen, "rb", buffering=0) as shown:
        lines = shown.read(8192).decode().splitlines()
    ratio = query(small, "SELECT rate_ratio FROM overview")["rate_ratio"][0]
    assert max(map(len, lines)) <= 100
    assert [cell.strip() for cell in lines[4].split("│")[3:-1]] == ["2", ratio, "signal", "awaiting"]


@pytest.mark.parametrize(
    ("sql", "cause"),
    [("FROM signal", '"signals"'), ("SELEC 1", "SELEC"), ("DELETE FROM fits", "read-only"), (" ", "empty")],
)
def test_a_wrong_query_exits_2(small_original, sql, cause):
    result = surveil("sql", small_original, sql, status=2)
    assert cause in result.stderr and not result.stdout


def test_it_needs_results_but_no_valid_settings(small, tmp_path):
    (small / "study.toml").write_text("[broken")
    assert surveil("sql", small, "SELECT count(*) AS n FROM periods").stdout == "n\n2\n"
    assert "surveil run" in surveil("sql", create(tmp_path / "new"), "SELECT 1", status=2).stderr
    assert "not a study" in surveil("sql", tmp_path / "absent", "SELECT 1", status=2).stderr


def test_help_and_sql_load_neither_dagster_nor_numba(small_original):
    script = """if True:
        import sys
        from surveillance_platform.cli import main
        main(["--help"], standalone_mode=False)
        main(["sql", sys.argv[1], "FROM latest_effects"], standalone_mode=False)
        assert not {"dagster", "numba", "llvmlite", "altair"} & set(sys.modules)
    """
    output = subprocess.check_output([sys.executable, "-c", script, small_original], text=True)
    assert all(f"\n  {command} " in output for command in COMMANDS) and "rate_ratio" in output
