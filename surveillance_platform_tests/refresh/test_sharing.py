"""A backfill shared with a second process gives what one process does, whatever befalls the second."""

import os
import subprocess
import sys
import tempfile

import psutil
import pytest

from surveillance_platform.pipeline.resources import open_store
from surveillance_platform.refresh.computing import refresh_periods, share_periods
from surveillance_platform_tests.serving.deployment import until
from surveillance_platform_tests.small_study import create, differing

PERIODS = [1, 2, 3, 4, 5]
ORPHANING = """if True:
    import pathlib, sys
    from surveillance_platform.pipeline.resources import open_store
    from surveillance_platform.refresh.computing import share_periods
    with open_store(pathlib.Path(sys.argv[1])) as store:
        share_periods(store, store.stale_periods())
        print(flush=True), input()
"""


def backfill(folder, first=None):
    """The periods' tables and their record. `first` is called once the second process has been started."""
    with open_store(create(folder, PERIODS)) as store:
        if first:
            share_periods(store, PERIODS)
            first()
        fits = [fit for receipts in refresh_periods(store, PERIODS) for each in receipts for fit in each.fits]
        tables = store.read([table for step in store.period_steps for table in step.writes])
    return tables, [(fit["asset"], fit["period_id"], fit["input_hash"]) for fit in fits]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_NUM_THREADS", "1")
        return backfill(tmp_path_factory.mktemp("alone"))


@pytest.fixture
def scratch(alone, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def second_process(parent):
    [found] = (
        each for each in psutil.Process(parent).children() if "refresh.sharing" in " ".join(each.cmdline())
    )
    return found


@pytest.mark.parametrize("fate", ["finishes", "is at work", "is killed", "would have to compile"])
def test_the_tables_and_their_record_are_those_of_one_process(alone, scratch, tmp_path, monkeypatch, fate):
    def first():
        sign = {"finishes": "5/done", "would have to compile": "ended"}.get(fate, "1")
        until(lambda: [*scratch.glob(f"*/{sign}")], "the second process")
        if fate == "is killed":
            second_process(os.getpid()).kill()
        if fate == "would have to compile":
            assert [*scratch.glob("*/*/done"), *(tmp_path / "empty").rglob("*.nbi")] == []

    if fate == "would have to compile":
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "empty"))
    tables, record = backfill(tmp_path / "study", first)
    assert (differing(tables, alone[0]), record) == ([], alone[1])
    assert [*scratch.iterdir()] == []


def test_the_second_process_and_its_files_go_when_the_first_is_killed(scratch, tmp_path):
    command = [sys.executable, "-c", ORPHANING, create(tmp_path / "study", PERIODS)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(scratch)}, **pipes) as first:
        first.stdout.readline()
        second = second_process(first.pid)
        first.kill()
    until(lambda: not second.is_running() or second.status() == psutil.STATUS_ZOMBIE, "it to end")
    assert [*scratch.iterdir()] == []
