"""Whatever happens to a run, `results.duckdb` is a complete snapshot, and the next run finishes the job."""

import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from functools import partial

import dagster as dg
import polars as pl
import pytest

from surveillance_platform.analysis.fits import effect_fit
from surveillance_platform.errors import SamplingError
from surveillance_platform.pipeline.dagster_internals import open_instance
from surveillance_platform.serving.instance import instance_home
from surveillance_platform.store.locks import run_marker
from surveillance_platform.store.study_store import Store
from surveillance_platform_tests.forked import Command, signalled_before
from surveillance_platform_tests.small_study import (
    configure,
    copy,
    counts,
    differing,
    fitted_by,
    land,
    published,
    query,
    surveil,
    update,
)

pytestmark = pytest.mark.long

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
CLIENT = """if True:
    import duckdb, sys
    connection = duckdb.connect(sys.argv[1], read_only=sys.argv[2] == "read")
    while True:
        print(connection.sql("SELECT sum(mu) FROM bias_draws").fetchall(), flush=True)
        if not sys.stdin.readline():
            break
"""


def change(folder):
    """Every fit of both periods changes, and a signal is raised."""
    configure(folder, sampler={"seed": 2})
    land(folder, 2, counts(2, fever_ratio=4))
    return folder


@pytest.fixture(scope="module")
def undisturbed(small_original, tmp_path_factory):
    folder = change(copy(small_original, tmp_path_factory.mktemp("undisturbed") / "small"))
    update(folder)
    return folder


def assert_finished(folder, undisturbed):
    """The same tables, each computation on record once, and the same history of signals."""
    assert differing(published(folder), published(undisturbed)) == []
    for sql in (
        "SELECT asset, period_id, computation, input_hash FROM fits ORDER BY ALL",
        "SELECT * EXCLUDE (recorded_at) FROM signal_history",
    ):
        assert query(folder, sql).equals(query(undisturbed, sql))


def signal_before(folder, operation, name, number=signal.SIGKILL, or_once_there_is=None):
    """A run that is signalled as it is about to do this to a path that ends in `name`, or sooner."""
    run = Command("run", folder, before=signalled_before(operation, name, number))
    if or_once_there_is:
        while run.process.is_alive() and not or_once_there_is.exists():
            time.sleep(0.002)
        run.signal(number)
    return run.wait()


def leftovers(folder):
    return list(folder.glob(".*.partial"))


@pytest.mark.parametrize("mode", ["read", "write"])
def test_a_client_neither_blocks_a_run_nor_sees_it(small, undisturbed, mode):
    """With a reader, four runs go at once. A writer also locks the file against `surveil sql`."""
    change(small)
    (small / "results.duckdb").chmod(0o644)
    with ExitStack() as stack:
        command = [sys.executable, "-c", CLIENT, small / "results.duckdb", mode]
        client = stack.enter_context(subprocess.Popen(command, **PIPES))
        first = client.stdout.readline()
        assert surveil("sql", small, "SELECT count(*) n FROM signals").stdout == "n\n0\n"
        count = 4 if mode == "read" else 1
        statuses, outputs = zip(
            *[run.wait() for run in [Command("run", small) for _ in range(count)]], strict=True
        )
        assert statuses == (0,) * count, outputs
        assert client.communicate("\n")[0] == first
    assert sum("Fitting periods 1-2" in output for output in outputs) == 1
    assert_finished(small, undisturbed)


def test_repeated_kills_end_in_the_results_of_an_undisturbed_run(small, undisturbed):
    before, after = published(small), published(undisturbed)
    change(small)
    log = small / ".surveil" / "warehouse.duckdb.wal"
    moments = (
        ("commit", "factor 2", None),
        ("committed", "pairwise 1", log),  # within a commit, if the watcher is quick enough
        ("committed", "heatmap 2", None),
        ("committed", "tests None", None),
        ("os.rename", ".results.duckdb.partial", None),
        ("os.rename", ".report.html.partial", None),
    )
    for operation, name, sooner in moments:
        if sooner:
            with closing(Store(small)) as store:
                store.warehouse.catalog()  # which replays the last run's log, and deletes it
        status, output = signal_before(small, operation, name, or_once_there_is=sooner)
        assert status == -signal.SIGKILL, output
        found = published(small)
        assert differing(found, before) == [] or differing(found, after) == []
    assert "fever with a" in surveil("run", small).stdout
    assert_finished(small, undisturbed)
    assert "1 active signal" in (small / "report.html").read_text(encoding="utf-8")
    assert leftovers(small) == []
    with open_instance(instance_home(small)) as instance:
        statuses = [run.status for run in instance.get_runs()]
    assert set(statuses) == {dg.DagsterRunStatus.SUCCESS, dg.DagsterRunStatus.FAILURE}


@pytest.mark.parametrize("moment", [("commit", "factor 2"), ("os.rename", ".results.duckdb.partial")])
def test_a_change_that_was_killed_and_then_undone_leaves_nothing_behind(small, moment):
    before = published(small)
    assert signal_before(change(small), *moment)[0] == -signal.SIGKILL
    configure(small)
    land(small, 2)
    update(small)
    assert leftovers(small) == []
    assert differing(published(small), before) == []


def test_a_marker_that_no_run_owns_is_deleted_once_it_is_old_and_a_live_one_never(small):
    markers = small / ".surveil" / "running"
    with run_marker(small, "live"):
        for name in ("old", "old.lock", "new.lock"):
            (markers / name).touch()
        for name in ("old.lock", "live.lock"):
            os.utime(markers / name, (0, 0))
        surveil("run", small)
        assert {path.name for path in markers.iterdir()} == {"live", "live.lock", "new.lock"}


def test_ctrl_c_ends_a_run_without_a_traceback(small):
    before = published(small)
    status, output = signal_before(change(small), "commit", "bias 2", signal.SIGINT)
    assert (status, output.split()[-1]) == (1, "Aborted!") and "Traceback" not in output
    assert differing(published(small), before) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_after_a_periods_last_step_still_ends_the_run(small, monkeypatch, number):
    store_event, before = dg.DagsterInstance.handle_new_event, published(small)

    def signal_on_success(instance, event, **options):
        if event.dagster_event_type == dg.DagsterEventType.RUN_SUCCESS:
            signal.raise_signal(number)
        store_event(instance, event, **options)

    monkeypatch.setattr(dg.DagsterInstance, "handle_new_event", signal_on_success)
    output = surveil("run", change(small), status=1).output
    assert output.split()[-1] == "Aborted!" and "Summarising" not in output
    assert differing(published(small), before) == []


def test_a_full_disk_loses_nothing(small, undisturbed):
    """No file may grow past a limit, which stops first Dagster's history and then the warehouse."""
    before = published(small)
    change(small)
    for limit in (50_000, (small / "results.duckdb").stat().st_size - 1):
        starve = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (limit, limit))
        status, output = Command("run", small, before=starve).wait()
        assert status == 1 and "Error: " in output and "Traceback" not in output, output
        assert differing(published(small), before) == []
    update(small)
    assert_finished(small, undisturbed)


def test_a_failed_fit_publishes_nothing_and_keeps_the_work_before_it(small, undisturbed, monkeypatch):
    before, fit_effects = published(small), effect_fit.fit_effects

    def fail_in_period_2(likelihoods, *arguments):
        if likelihoods["period_id"][0] == 2:
            raise SamplingError("the sampler reached numbers that are not finite")
        return fit_effects(likelihoods, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(effect_fit, "fit_effects", fail_in_period_2)
        assert "not finite" in surveil("run", change(small), status=1).stderr
    assert differing(published(small), before) == []
    assert list(small.glob(".surveil/running/*")) == []
    said = surveil("run", small).stderr
    assert "factor_posterior: period 2 " in said and "bias_posterior" not in said
    assert_finished(small, undisturbed)


@pytest.mark.parametrize("lost", [".surveil", "results.duckdb", "report.html"])
def test_whatever_is_lost_comes_back_with_no_fit(undisturbed, tmp_path, lost):
    folder = copy(undisturbed, tmp_path / "small")
    (folder / lost).rename(tmp_path / "gone")
    assert update(folder).stderr == ""
    assert (folder / lost).exists()
    assert_finished(folder, undisturbed)


def test_the_record_of_a_withdrawn_signal_outlives_the_private_folder_and_force(undisturbed, tmp_path):
    folder = copy(undisturbed, tmp_path / "small")
    (folder / ".surveil").rename(tmp_path / "gone")
    land(folder, 2)
    outputs = []
    fitted = fitted_by(folder, lambda: outputs.append(surveil("run", folder, "--force").stdout))
    assert fitted == {(period, name) for period in (1, 2) for name in ("bias", "factor", "pairwise")}
    assert outputs[0].startswith("Signals withdrawn by changed input or settings:\n  fever with a")
    assert query(folder, "SELECT event FROM signal_history")["event"].to_list() == ["raised", "withdrawn"]
    assert query(folder, "FROM signals").is_empty()
    earlier = query(undisturbed, "FROM fits")
    assert query(folder, "FROM fits").filter(pl.col("fit_id") <= earlier.height).equals(earlier)
