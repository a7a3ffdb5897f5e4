"""`surveil ui`, with the real daemon and webserver. One deployment serves a study for each test."""

import re
import signal
import socket
import subprocess
import time
from contextlib import closing
from types import SimpleNamespace

import polars as pl
import psutil
import pytest

from surveillance_platform.store.locks import run_lock
from surveillance_platform.store.study_store import Store
from surveillance_platform_tests.report.conftest import browser  # noqa: F401
from surveillance_platform_tests.serving.deployment import (
    Deployment,
    free_port,
    is_running,
    surveil_ui,
    until,
)
from surveillance_platform_tests.small_study import (
    SURVEIL,
    configure,
    copy,
    counts,
    create,
    land,
    query,
    surveil,
)

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def studies(small_original, tmp_path_factory):
    root = tmp_path_factory.mktemp("it's a façade") / "My%20Studies [1]"
    folders = {"small": copy(small_original, root / "small"), "broken": create(root / "broken")}
    (folders["broken"] / "study.toml").write_text("[monitor")
    folders["gap"] = create(root / "gap", periods=[], name=None, schedule={"cron": "* * * * *"})
    return folders


@pytest.fixture(scope="module")
def ui(studies, tmp_path_factory):
    """The study `gap` starts empty, and gets its data once its sensor is off."""
    with surveil_ui(*studies.values(), log=tmp_path_factory.mktemp("log") / "ui.log") as deployment:
        deployment.until_sensor_says("gap_inbox_sensor", "holds no data")
        deployment.stop_sensor("gap_inbox_sensor")
        pl.concat([counts(1), counts(2)]).write_csv(studies["gap"] / "both.csv")
        (studies["gap"] / "both.csv").rename(studies["gap"] / "inbox" / "both.csv")
        yield deployment


@pytest.fixture
def page(ui, browser):  # noqa: F811
    context = browser.new_context(viewport={"width": 1400, "height": 900})
    context.route(re.compile(f"^(?!{re.escape(ui.url)})"), lambda route: route.abort())
    context.set_default_timeout(180_000)
    yield context.new_page()
    context.close()


def test_every_study_loads_beside_a_broken_and_an_empty_one_with_the_commands_runs(ui):
    assert {key[0] for key in ui.asset_keys()} == {"small", "gap", "broken"}
    assert [run["jobName"] for run in ui.runs()[:2]] == ["small_fit", "small_publish"]
    assert "broken/study.toml is not valid TOML" in ui.log.read_text()
    [failed] = ui.ended_runs(1, lambda run: run["jobName"] == "broken_publish")
    assert failed["status"] == "FAILURE"
    ui.stop_sensor("broken_inbox_sensor")  # whose ticks would cost the other tests time


def periods_of(run):
    tags = run["tags"]
    return [
        tags.get(f"dagster/asset_partition_range_{end}") or tags["dagster/partition"]
        for end in ("start", "end")
    ]


def test_dropped_files_reach_the_published_tables_unaided_in_one_run(ui, studies):
    folder = studies["small"]
    ui.until_sensor_says("small_inbox_sensor", "Everything is current")
    pl.concat([counts(3, fever_ratio=4), counts(4, fever_ratio=4)]).write_csv(folder / "new.csv")
    (folder / "new.csv").rename(folder / "inbox" / "new.csv")
    [run] = ui.ended_runs(1, lambda run: run["jobName"] == "small_refresh")
    assert (run["status"], run["tags"]["dagster/sensor_name"]) == ("SUCCESS", "small_inbox_sensor")
    assert periods_of(run) == ["3", "4"]
    assert query(folder, "SELECT outcome_id, first_period_id FROM signals").rows() == [("fever", 3)]
    assert "1 active signal" in (folder / "report.html").read_text(encoding="utf-8")
    ui.until_sensor_says("small_inbox_sensor", "Everything is current")
    assert not any(
        "not succeed" in (tick["skipReason"] or "") for tick in ui.sensor("small_inbox_sensor", 100)["ticks"]
    )
    assert ui.unsynced("small") == set()


def test_each_period_of_a_run_shows_its_own_check(ui):
    query = """{assetNodeOrError(assetKey: {path: ["small", "factor_posterior"]}) {... on AssetNode {
        assetChecksOrError {... on AssetChecks {checks {partitionStatuses {
            ... on AssetCheckDefaultPartitionStatuses {succeededPartitions}}}}}}}}"""
    [check] = ui.ask(query)["assetNodeOrError"]["assetChecksOrError"]["checks"]
    assert sorted(check["partitionStatuses"]["succeededPartitions"]) == ["1", "2", "3", "4"]


def test_a_corrected_file_shows_as_out_of_date_in_its_own_period_alone(ui, studies, page):
    ui.stop_sensor("small_inbox_sensor")
    land(studies["small"], 2, counts(2, fever_ratio=1.5))
    page.goto(f"{ui.url}/assets/small/study_folder")
    page.get_by_role("button", name="Observe").first.click()
    [run] = ui.ended_runs(1, lambda run: run["jobName"] == "__ASSET_JOB")
    unsynced = ui.unsynced("small")
    assert run["status"] == "SUCCESS" and {"input_files", "periods"} <= unsynced
    assert {each for each in unsynced if isinstance(each, tuple)} == {
        ("likelihoods", "2"),
        ("monitored_set", "2"),
        ("pair_counts", "2"),
    }


def test_a_materialization_and_a_backfill_are_launched_by_clicking_and_take_turns(ui, studies, page):
    land(studies["small"], 2)
    configure(studies["small"], priors={"mu_sd": 0.5})
    earlier = {run["runId"] for run in ui.runs()}

    def is_clicked(run):
        return run["jobName"] == "__ASSET_JOB" and run["runId"] not in earlier

    with run_lock(studies["small"], print):  # so that the first run cannot end before the second is queued
        page.goto(f"{ui.url}/assets/small/bias_posterior?view=partitions&partition=2")
        page.get_by_role("button", name="Materialize").first.click()
        page.get_by_role("button", name="Launch 1 run").click()
        until(lambda: [run for run in ui.runs() if is_clicked(run) and run["startTime"]], "the first run")
        page.get_by_role("button", name="Materialize").first.click()
        page.get_by_role("dialog").get_by_role("button", name="All", exact=True).click()
        page.get_by_role("button", name=re.compile("^Launch")).click()
        until(lambda: len([*filter(is_clicked, ui.runs())]) == 2, "the backfill's run")
        time.sleep(3)  # the queue is read every second
        assert [run["status"] for run in ui.runs() if is_clicked(run)] == ["STARTED", "QUEUED"]
    one, every = ui.ended_runs(2, is_clicked)
    assert [(run["status"], periods_of(run)) for run in (one, every)] == [
        ("SUCCESS", ["2", "2"]),
        ("SUCCESS", ["1", "4"]),
    ]
    assert "dagster/backfill" in every["tags"] and one["endTime"] <= every["startTime"]
    with run_lock(studies["small"], print), closing(Store(studies["small"])) as store:
        assert store.is_current(*(s for p in (1, 2, 3, 4) for s in store.steps(p) if s.name == "bias"))


def test_a_schedule_tick_fills_a_gap(ui, studies):
    [run] = ui.ended_runs(1, lambda run: run["jobName"].startswith("gap_"))
    assert (run["tags"]["dagster/schedule_name"], periods_of(run)) == ("gap_backfill_schedule", ["1", "2"])
    assert set(query(studies["gap"], "FROM factor_posterior")["period_id"]) == {1, 2}


def test_a_second_ui_and_a_busy_port_are_refused(ui, studies, small):
    assert "another `surveil ui`" in surveil("ui", studies["small"], "--port", ui.port, status=2).stderr
    assert "choose another with --port" in surveil("ui", small, "--port", ui.port, status=2).stderr


def test_it_listens_on_loopback_alone_and_sigterm_stops_all_of_it(ui):
    family = psutil.Process(ui.process.pid).children(recursive=True)
    sockets = [each for process in family if is_running(process) for each in process.net_connections()]
    assert {each.laddr for each in sockets if each.status == psutil.CONN_LISTEN} == {("127.0.0.1", ui.port)}
    assert all(process.environ()["DAGSTER_DISABLE_TELEMETRY"] for process in family if is_running(process))
    assert len(ui.stop(signal.SIGTERM)) >= 4
    assert ui.process.returncode == 0
    assert not re.search("DEBUG|did not yield", ui.log.read_text())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill -9"])
def test_nothing_outlives_the_command_even_while_it_starts(tmp_path, number):
    port = free_port()
    with subprocess.Popen([*SURVEIL, "ui", create(tmp_path, periods=[]), "--port", str(port)]) as process:
        until(lambda: len(psutil.Process(process.pid).children(recursive=True)) > 1, "Dagster to start")
        Deployment(process, port, None).stop(number)
    assert process.returncode == (0 if number == signal.SIGINT else -number)
    socket.create_server(("127.0.0.1", port)).close()


def test_on_windows_it_says_that_it_does_not_work(small, monkeypatch):
    monkeypatch.setattr("surveillance_platform.serving.services.sys", SimpleNamespace(platform="win32"))
    assert "does not work on Windows" in surveil("ui", small, status=2).stderr
