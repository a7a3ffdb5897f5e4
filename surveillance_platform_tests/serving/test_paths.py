"""A study runs wherever it is kept, though Dagster reads a path as a pattern and as part of a URL."""

import shutil

import dagster as dg
import pytest

from surveillance_platform.pipeline.dagster_internals import open_instance
from surveillance_platform.serving.instance import instance_home
from surveillance_platform_tests.small_study import copy, query, surveil


@pytest.fixture(autouse=True)
def links(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize("name", ["My%20Study", "trial [2026]"])
def test_stock_dagster_finds_the_configuration_and_keeps_the_history_in_the_study(tmp_path, links, name):
    (folder := tmp_path / name).mkdir()
    with dg.DagsterInstance.from_config(str(instance_home(folder))) as instance:
        assert not instance.telemetry_enabled
        instance.add_dynamic_partitions("periods", ["1"])
    shutil.rmtree(links)
    with open_instance(instance_home(folder.rename(tmp_path / "plain"))) as instance:
        assert instance.get_dynamic_partitions("periods") == ["1"]


def test_a_study_runs_in_a_folder_with_a_percent_sign_and_brackets(small_original, tmp_path):
    folder = copy(small_original, tmp_path / "My%20Study [1]")
    (folder / "results.duckdb").unlink()
    surveil("run", folder)
    assert query(folder, "FROM periods").height == 2
    with open_instance(instance_home(folder)) as instance:
        assert len(instance.get_runs()) == 3


def test_a_dagster_home_of_ones_own_is_read_under_brackets(tmp_path, monkeypatch):
    (home := tmp_path / "home [1]").mkdir()
    (home / "dagster.yaml").write_text("run_retries:\n  enabled: true\n")
    monkeypatch.setenv("DAGSTER_HOME", str(home))
    with open_instance(instance_home(tmp_path)) as instance:
        assert instance.run_retries_enabled


def test_a_history_that_was_kept_under_brackets_by_dagsters_defaults_carries_on(tmp_path):
    (home := tmp_path / "trial [1]" / ".surveil" / "dagster").mkdir(parents=True)
    with dg.DagsterInstance.from_config(str(home)) as instance:
        instance.report_runless_asset_event(dg.AssetMaterialization("any"))
    with open_instance(instance_home(home.parents[1])) as instance:
        assert len(instance.fetch_materializations(dg.AssetKey("any"), limit=5).records) == 1
        assert not instance.telemetry_enabled
