import gc
import os
import shutil
from collections import Counter
from functools import partial
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import settings

from surveillance_platform_tests import small_study

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests go to one worker. To keep every core busy to the end, long files go first, those with
    many quick tests later, and tests that can be spread over the workers last."""
    sizes = Counter(item.path for item in items)

    def turn(item):
        is_spread, is_long = (bool(item.get_closest_marker(name)) for name in ("spread", "long"))
        return is_spread, not is_long, sizes[item.path], item.path

    items.sort(key=turn)
    for item in items:
        if not item.get_closest_marker("spread"):
            item.add_marker(pytest.mark.xdist_group(item.nodeid.partition("::")[0]))


@pytest.fixture(scope="session")
def reference_data():
    """The folder that holds the public data (`data/`) and the known answers on it (`reference/`)."""
    folder = os.environ.get("SURVEIL_REFERENCE_DATA")
    if not folder:
        pytest.skip("SURVEIL_REFERENCE_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def own_dagster_instances():
    """Keep the tests' runs out of the developer's own Dagster."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("DAGSTER_HOME", raising=False)
        patch.setenv("DAGSTER_DISABLE_TELEMETRY", "1")
        yield


@pytest.fixture(scope="session", autouse=True)
def quick_starts():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(Path(__file__).with_name("startup")), prepend=os.pathsep)
        yield


def pytest_configure():
    gc.set_threshold(2_500_000)  # as `surveil` does, so it would hold from the first command on


@pytest.fixture(scope="session")
def demo_study(tmp_path_factory):
    """The folder of `data/demo`, fitted and published. Shared, so copy it before changing it."""
    return _run_copy(tmp_path_factory, "demo")


@pytest.fixture(scope="session")
def real_study(tmp_path_factory, reference_data):
    """As `demo_study`, for `data/eumaeus-ccae` with the public profiles and their names."""
    files = ("likelihood_profile.csv", "exposure.csv", "negative_control_outcome.csv")
    return _run_copy(
        tmp_path_factory, "eumaeus-ccae", [reference_data / "data/eumaeus-ccae" / f for f in files]
    )


@pytest.fixture(scope="session")
def small_original(tmp_path_factory):
    return _run_once(tmp_path_factory, "small", small_study.create, partial(small_study.surveil, "run"))


@pytest.fixture
def small(small_original, tmp_path):
    """A test's own copy of a study of two periods, fitted and published."""
    return small_study.copy(small_original, tmp_path / "small")


def _run_copy(tmp_path_factory, name, inputs=()):
    def create(folder):
        made = shutil.ignore_patterns(
            *(".surveil", "results.duckdb*", "report*", "reviews.jsonl", "messages.json"),
            *(["inbox"] if inputs else []),
        )
        shutil.copytree(Path(__file__).parents[1] / "data" / name, folder, ignore=made)
        (folder / "inbox").mkdir(exist_ok=True)
        for path in inputs:
            shutil.copyfile(path, folder / "inbox" / path.name)

    return _run_once(tmp_path_factory, name, create, small_study.update)


def _run_once(tmp_path_factory, name, create, run):
    """This worker's copy of a study that the first worker to need it creates and runs."""
    root = tmp_path_factory.getbasetemp()
    shared = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / f"fitted-{name}"
    with FileLock(shared.with_suffix(".lock")):
        if not shared.exists():
            folder = tmp_path_factory.mktemp("fitting") / name
            create(folder)
            run(folder)
            folder.rename(shared)
    return small_study.copy(shared, tmp_path_factory.mktemp("study") / name)
