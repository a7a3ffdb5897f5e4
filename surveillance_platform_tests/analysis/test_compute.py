"""Fits on a real Dask scheduler with two worker processes, all on loopback."""

import os

import pytest

from surveillance_platform.analysis.compute import map_tasks
from surveillance_platform.errors import SamplingError
from surveillance_platform.evaluation.run import evaluate
from surveillance_platform.study.settings import ComputeSettings
from surveillance_platform_tests.cluster import two_workers
from surveillance_platform_tests.evaluation.studies import counts, study
from surveillance_platform_tests.serving.deployment import free_port
from surveillance_platform_tests.small_study import (
    configure,
    copy,
    differing,
    land,
    published,
    surveil,
    update,
)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with two_workers(tmp_path_factory.mktemp("dask")) as client:
        yield client


def tasks_run(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_a_run_on_the_cluster_equals_a_run_here(cluster, small, tmp_path):
    land(small, 3)
    here = copy(small, tmp_path / "here")
    changes = {"sampler": {"seed": 2}, "model": {"sensitivity_ranks": [1]}}
    configure(small, **changes, compute={"scheduler": cluster.scheduler.address})
    configure(here, **changes)
    before = tasks_run(cluster)
    surveil("run", small)
    update(here)
    assert differing(published(small), published(here)) == ["study_settings"]
    used = [count - before[worker] for worker, count in tasks_run(cluster).items()]
    assert len(used) == 2 and min(used) > 0
    assert sum(used) >= 3 * len(["bias", "factor", "pairwise", "rank 1"])


def test_an_evaluation_on_the_cluster_equals_one_here(cluster):
    before = sum(tasks_run(cluster).values())
    there = evaluate(*study(counts(periods=1), compute={"scheduler": cluster.scheduler.address}))
    here = evaluate(*study(counts(periods=1)))
    assert [name for name in here if not there[name].equals(here[name])] == []
    assert sum(tasks_run(cluster).values()) - before == 4


def test_a_replication_on_the_cluster_equals_one_here(cluster):
    command = "replicate --studies 3 --inference modular --patients 100 --exposures 2 --controls 8 --looks 2"
    before = sum(tasks_run(cluster).values())
    there = surveil(*command.split(), "--scheduler", cluster.scheduler.address).stdout
    assert sum(tasks_run(cluster).values()) - before == 3
    assert there == surveil(*command.split()).stdout


def fail(number):
    raise SamplingError(f"task {number} failed")


def test_a_tasks_own_error_reaches_the_caller(cluster):
    with pytest.raises(SamplingError, match="task 0 failed"):
        list(map_tasks(fail, [(0,), (1,)], ComputeSettings(scheduler=cluster.scheduler.address)))


def test_a_worker_killed_midway_loses_nothing(cluster, small, small_original, tmp_path):
    """Last of the cluster's tests, as it leaves one worker. That worker dies holding its second task."""

    def doom(dask_worker):
        execute, started = dask_worker.execute, []

        def execute_or_die(*arguments, **options):
            started.append(arguments)
            if len(started) == 2:
                os.kill(os.getpid(), 9)
            return execute(*arguments, **options)

        dask_worker.execute = execute_or_die

    cluster.run(doom, workers=list(cluster.nthreads())[:1])
    configure(small, compute={"scheduler": cluster.scheduler.address})
    surveil("run", small, "--force")
    assert len(cluster.nthreads()) == 1
    assert differing(published(small), published(small_original)) == ["study_settings"]


def test_an_unreachable_scheduler_is_a_clear_error(small):
    before, address = published(small), f"tcp://127.0.0.1:{free_port()}"
    land(small, 3)
    configure(small, compute={"scheduler": address})
    assert f"Error: no Dask scheduler answers at {address}" in surveil("run", small, status=1).stderr
    assert differing(published(small), before) == []


def test_with_no_scheduler_tasks_run_here_and_only_as_they_are_asked_for():
    arguments = iter([(2, 3), (3, 2), (4, 2)])
    assert next(map_tasks(pow, arguments, ComputeSettings())) == 8
    assert next(arguments) == (3, 2)
