"""The sensor's and the schedule's decisions, tick by tick. `test_ui` has the daemon act on them."""

import subprocess
import sys
import time

import dagster as dg
import psutil
import pytest

from surveillance_platform.analysis.fits import effect_fit
from surveillance_platform.errors import SamplingError
from surveillance_platform.pipeline.dagster_internals import open_instance
from surveillance_platform.pipeline.names import Names
from surveillance_platform.serving.instance import instance_home
from surveillance_platform.store.locks import run_lock
from surveillance_platform.study import load_study
from surveillance_platform_tests.pipeline.daemon import Daemon, asked
from surveillance_platform_tests.small_study import (
    configure,
    copy,
    counts,
    create,
    fitted_by,
    land,
    query,
    surveil,
)

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def examined(small_original, tmp_path_factory):
    """A sensor's first look has Dagster work out the status of every partition, which it then keeps."""
    folder = copy(small_original, tmp_path_factory.mktemp("examined") / "small")
    with open_instance(instance_home(folder)) as instance:
        assert Daemon(folder, instance).settle().skip_message == "Everything is current."
    return folder


@pytest.fixture
def small(examined, tmp_path):
    return copy(examined, tmp_path / "small")


@pytest.fixture
def daemon(small):
    with open_instance(instance_home(small)) as instance:
        yield Daemon(small, instance)


def test_periods_that_land_together_and_out_of_order_take_one_run(daemon, small):
    land(small, 10, counts(10, fever_ratio=3))
    land(small, 0, counts(1).with_columns(period_id=0))
    tick, results = daemon.settle(), []
    assert asked(tick) == ["0", "10"]
    assert daemon.instance.get_dynamic_partitions("small_periods") == ["0", "1", "2", "10"]
    assert daemon.tick().skip_message == "A run was asked for."
    assert {period for period, _ in fitted_by(small, lambda: results.append(daemon.launch(tick)))} == {0, 10}
    checks = {check.check_name: check for check in results[0].get_asset_check_evaluations()}
    assert query(small, "SELECT period_id, status FROM periods").rows() == [
        (period, "current") for period in (0, 1, 2, 10)
    ]
    assert query(small, "SELECT outcome_id, first_period_id FROM signals").rows() == [("fever", 10)]
    assert (checks["no_new_signals"].passed, checks["no_new_signals"].severity.value) == (False, "WARN")
    assert daemon.tick().skip_message == "Everything is current."
    assert daemon.scheduled().skip_message == "Everything is current."


def test_nothing_is_published_while_a_period_that_landed_after_the_request_is_stale(daemon, small):
    land(small, 3)
    tick = daemon.settle()
    land(small, 4)
    daemon.launch(tick)
    assert query(small, "SELECT period_id FROM periods")["period_id"].to_list() == [1, 2]
    tick = daemon.settle()
    assert asked(tick) == ["4"]
    daemon.launch(tick)
    assert query(small, "SELECT period_id, status FROM periods").rows() == [
        (period, "current") for period in (1, 2, 3, 4)
    ]


def test_a_file_that_is_only_touched_starts_nothing_and_a_deleted_snapshot_does(daemon, small):
    assert daemon.settle().skip_message == "Everything is current."
    land(small, 2)
    with (small / "study.toml").open("a") as file:
        file.write("\n# a comment")
    assert daemon.settle().skip_message == "Everything is current."
    (small / "results.duckdb").unlink()
    assert asked(daemon.tick()) == ["small_publish"]


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux tells which files are open for writing")
def test_a_copy_that_stalls_between_rows_is_waited_for(daemon, small):
    lines = counts(3).write_csv().splitlines(keepends=True)
    with (small / "inbox" / "period_3.csv").open("w") as file:
        file.writelines(lines[:12])
        file.flush()
        daemon.tick()
        time.sleep(1.1)  # longer than settle_seconds
        assert "period_3.csv, which is being written" in daemon.tick().skip_message
        file.writelines(lines[12:])
    assert asked(daemon.settle()) == ["3"]


def test_a_removed_period_loses_its_partition(daemon, small):
    (small / "inbox" / "period_1.csv").unlink()
    assert asked(daemon.settle()) == ["small_publish"]
    assert daemon.instance.get_dynamic_partitions("small_periods") == ["2"]


def test_bad_settings_start_one_run_to_fail_and_no_more_until_mended(daemon, small):
    configure(small, model={"rnak": 1})
    tick = daemon.settle()
    assert asked(tick) == ["small_publish"]
    assert not daemon.launch(tick, raise_on_error=False).success
    assert "rnak" in daemon.tick().skip_message
    assert "rnak" in daemon.scheduled().skip_message
    configure(small)
    tick = daemon.settle()
    assert asked(tick) == ["small_publish"]  # which clears the failed check
    daemon.launch(tick)
    assert daemon.tick().skip_message == "Everything is current."
    configure(small, model={"rank": 1})
    assert asked(daemon.settle()) == ["1", "2"]


def test_a_bad_file_is_not_tried_again_by_a_sensor_in_a_new_process(daemon, small):
    """A standalone daemon replaces the process of its sensors every minute."""
    (small / "inbox" / "period_3.parquet").write_bytes(b"PAR1 cut short")
    daemon.launch(daemon.settle(), raise_on_error=False)
    script = """if True:
        import pathlib, sys
        from surveillance_platform_tests.pipeline.test_automation import Daemon, instance_home, open_instance
        folder = pathlib.Path(sys.argv[1])
        with open_instance(instance_home(folder)) as instance:
            daemon = Daemon(folder, instance)
            daemon.cursor = sys.argv[2]
            print(daemon.tick().skip_message)
    """
    said = subprocess.check_output([sys.executable, "-c", script, small, daemon.cursor], text=True)
    assert "period_3.parquet" in said


def test_work_that_did_not_succeed_is_left_to_the_schedule(daemon, small, monkeypatch):
    def fail(*arguments):
        raise SamplingError("the sampler reached numbers that are not finite")

    land(small, 3)
    tick = daemon.settle()
    assert asked(tick) == ["3"]
    monkeypatch.setattr(effect_fit, "fit_effects", fail)
    daemon.launch(tick, raise_on_error=False)
    for _ in range(2):
        assert daemon.tick().skip_message == "The last run did not succeed; the schedule tries again."
    assert asked(daemon.scheduled()) == ["3"]


def test_the_sensor_completes_what_a_partial_selection_leaves(daemon, small):
    configure(small, priors={"mu_sd": 0.5})
    job = daemon.repository.get_implicit_global_asset_job_def()
    selection = [dg.AssetKey(["small", "bias_draws"])]
    job.execute_in_process(instance=daemon.instance, asset_selection=selection, partition_key="2")
    tick = daemon.settle()
    assert asked(tick) == ["1", "2"]
    daemon.launch(tick)
    assert daemon.tick().skip_message == "Everything is current."
    assert query(small, "FROM fits WHERE asset = 'bias_draws' AND period_id = 2").height == 2


def test_a_killed_run_is_marked_failed_and_asked_for_again(daemon, small):
    land(small, 3)
    daemon.settle()
    tags = Names.of(load_study(small)).tags
    job = daemon.repository.get_job("small_publish")
    run = daemon.instance.create_run_for_job(job, status=dg.DagsterRunStatus.STARTED, tags=tags)
    script = """if True:
        import pathlib, sys
        from surveillance_platform.store.locks import run_marker
        with run_marker(pathlib.Path(sys.argv[1]), sys.argv[2]):
            print(flush=True), input()
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, small, run.run_id], **pipes) as process:
        process.stdout.readline()
        assert "A run is working" in daemon.tick().skip_message
        process.kill()
    assert asked(daemon.tick()) == ["3"]
    assert daemon.instance.get_run_by_id(run.run_id).status == dg.DagsterRunStatus.FAILURE


def test_the_sensor_stands_back_while_a_command_runs(daemon, small):
    with run_lock(small):
        assert "A run is working" in daemon.tick().skip_message


def test_the_schedule_runs_periods_that_dagster_has_no_record_of(daemon):
    daemon.instance.wipe_assets([dg.AssetKey(["small", "factor_posterior"])])
    assert asked(daemon.scheduled()) == ["1", "2"]


def test_an_empty_inbox_starts_nothing(tmp_path):
    create(tmp_path, periods=[])
    with open_instance(instance_home(tmp_path)) as instance:
        tick = Daemon(tmp_path, instance).settle()
    assert not tick.run_requests and "holds no data" in tick.skip_message
    assert "holds no data" in surveil("run", tmp_path, status=2).stderr


def test_another_instance_is_set_right_by_a_run_that_fits_nothing(small, tmp_path):
    with open_instance(instance_home(tmp_path / "other")) as instance:
        daemon = Daemon(small, instance)
        tick = daemon.settle()
        assert asked(tick) == ["1", "2"]
        assert fitted_by(small, lambda: daemon.launch(tick)) == set()
        assert daemon.tick().skip_message == daemon.scheduled().skip_message == "Everything is current."
        land(small, 1, counts(1, fever_ratio=2))
        surveil("run", small)
        assert asked(daemon.settle()) == ["1"]
