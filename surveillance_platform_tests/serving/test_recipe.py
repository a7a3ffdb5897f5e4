"""The files of `docs/deployment`, used as its page says, with their paths moved into a test's folder."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from configparser import ConfigParser
from contextlib import closing
from pathlib import Path

import psycopg2
import pytest

from surveillance_platform_tests.postgres import postgres
from surveillance_platform_tests.serving.deployment import deployed
from surveillance_platform_tests.small_study import copy, counts, land, query, surveil

RECIPE = Path(__file__).parents[2] / "docs" / "deployment"


@pytest.fixture
def unit(tmp_path):
    (tmp_path / "venv").symlink_to(sys.prefix)
    text = (RECIPE / "surveil.service").read_text().replace("/srv/surveil", str(tmp_path))
    (tmp_path / "surveil.service").write_text(text)
    return tmp_path / "surveil.service"


def test_systemd_accepts_the_unit(unit):
    if not shutil.which("systemd-analyze") and not os.environ.get("CI"):
        pytest.skip("systemd is not installed")
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verified.returncode == 0 and unit.name not in verified.stderr, verified.stderr


def test_the_service_shares_a_history_in_postgresql_with_commands_before_and_after_it(
    unit, small_original, tmp_path, monkeypatch
):
    study, service = copy(small_original, tmp_path / "studies" / "my-study"), ConfigParser()
    service.read(unit)
    monkeypatch.setenv(*service["Service"]["Environment"].split("=", 1))
    command, home = shlex.split(service["Service"]["ExecStart"]), Path(os.environ["DAGSTER_HOME"])
    home.mkdir()
    with postgres("surveil", "dagster") as port:
        text = (RECIPE / "dagster.yaml").read_text()
        (home / "dagster.yaml").write_text(text.replace("/var/run/postgresql", f"127.0.0.1&port={port}"))
        land(study, 3)
        surveil("run", study)
        land(study, 4, counts(4, fever_ratio=4))
        with deployed(command, tmp_path / "service.log") as ui:
            [run] = ui.ended_runs(1, lambda run: run["jobName"] == "small_refresh")
            assert run["status"] == "SUCCESS"
            assert query(study, "SELECT outcome_id, first_period_id FROM signals").rows() == [("fever", 4)]
            ui.until_sensor_says("small_inbox_sensor", "Everything is current")
            assert [run["jobName"] for run in ui.runs()] == ["small_fit", "small_publish", "small_refresh"]
            ui.stop(signal.SIGTERM)
            assert ui.process.returncode == 0
        with closing(psycopg2.connect(f"postgresql://surveil@127.0.0.1:{port}/dagster")) as connection:
            cursor = connection.cursor()
            cursor.execute("SELECT status, count(*) FROM runs GROUP BY status")
            assert cursor.fetchall() == [("SUCCESS", 3)]
    assert list(home.rglob("*.db")) == []
    land(study, 5)
    assert "check its database" in surveil("run", study, status=1).stderr
