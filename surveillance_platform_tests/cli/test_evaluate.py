import shutil

import duckdb
import pytest
from click.testing import CliRunner

from surveillance_platform.cli import main
from surveillance_platform.tables.evaluation import EVALUATION_TABLES, METHODS
from surveillance_platform_tests.evaluation.studies import counts

SETTINGS = """
monitor = { outcomes = ["x"], negative_controls = "rest" }
evaluate = { folds = 2, rate_ratios = [4], signal_share = 0.5 }
"""


def surveil(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def write_study(folder, outcomes):
    """Outcome x is a tenfold signal."""
    (folder / "inbox").mkdir()
    (folder / "study.toml").write_text(SETTINGS)
    rows = counts(outcomes, periods=1).select(
        "exposure_id", "outcome_id", "period_id", "observed", "expected"
    )
    tenfold = rows["observed"] * (1 + 9 * (rows["outcome_id"] == "x").cast(int))
    rows.with_columns(observed=tenfold).write_csv(folder / "inbox" / "counts.csv")
    return folder


def query(folder, sql):
    with duckdb.connect(folder / "results.duckdb", read_only=True) as connection:
        return connection.sql(sql).fetchall()


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    folder = write_study(tmp_path_factory.mktemp("study"), outcomes=12)
    result = surveil("evaluate", folder)
    assert result.exit_code == 0, result.output
    return folder, result


def test_it_prints_what_it_publishes(evaluated):
    folder, result = evaluated
    assert result.stdout.startswith("New signals in the study itself: 2.")
    assert "Evaluated 6 of 6" in result.stderr
    rates = dict(
        query(folder, "SELECT method, signal_rate FROM operating_characteristics WHERE rate_ratio = 1")
    )
    for method in METHODS[:-1]:  # the last is for studies without counts
        line = next(line for line in result.stdout.splitlines() if line.startswith(f"{method}  "))
        assert float(line.split()[1]) == pytest.approx(100 * rates[method], abs=0.05)
    recorded = query(folder, "SELECT asset FROM fits WHERE computation = 'evaluation'")
    assert sorted(recorded) == sorted((table.name,) for table in EVALUATION_TABLES)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "12 negative control outcomes (24 pairs)" in page
    assert "run surveil evaluate again" not in page


def test_another_false_alarm_rate_refits_nothing(evaluated):
    folder, first = evaluated
    result = surveil("evaluate", folder, "--false-alarm-rate", 0.125)
    assert "The evaluation is current." in result.stderr
    assert "at most 5% false alarms" in first.stdout
    shown = result.stdout.split("at most 12.5% false alarms")[1].split("pairwise")[1].split()[0]
    nulls = "FROM evaluation_trials WHERE method = 'pairwise' AND pattern = 'scattered' AND rate_ratio = 1"
    assert query(folder, f"SELECT count_if(highest_score > {shown}), count(*) {nulls}") == [(3, 24)]


def test_a_run_keeps_an_evaluation_and_says_when_it_is_out_of_date(evaluated, tmp_path):
    folder = shutil.copytree(evaluated[0], tmp_path / evaluated[0].name)
    before = query(folder, "FROM operating_characteristics")
    (folder / "study.toml").write_text(SETTINGS + "signal = { threshold = 0.9 }")
    assert surveil("run", folder).exit_code == 0
    assert query(folder, "FROM operating_characteristics") == before
    assert "Changed since: [signal]." in (folder / "report.html").read_text(encoding="utf-8")


def test_too_few_controls_exit_2_before_anything_is_fitted(tmp_path):
    result = surveil("evaluate", write_study(tmp_path, outcomes=4))
    assert result.exit_code == 2
    assert "min_controls = 5" in result.stderr
    assert not (tmp_path / "results.duckdb").exists()


@pytest.mark.parametrize("rate", ["5", "0", "nan"])
def test_a_rate_must_be_a_probability(tmp_path, rate):
    result = surveil("evaluate", tmp_path, "--false-alarm-rate", rate)
    assert result.exit_code == 2
    assert "write 0.05" in result.stderr
