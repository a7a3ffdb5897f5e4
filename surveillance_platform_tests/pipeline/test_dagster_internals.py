"""One test for each use of Dagster's unpublished API. If one fails, that part of Dagster has changed."""

import ast
import time
import tomllib
from pathlib import Path

import dagster as dg
import pytest
import sqlalchemy
from dagster._annotations import is_public

from surveillance_platform.pipeline import dagster_internals as internals
from surveillance_platform.pipeline.dagster_internals import open_instance
from surveillance_platform.serving.instance import instance_home


def test_a_command_connects_to_its_event_log_once_and_stock_dagster_reads_what_it_wrote(tmp_path):
    home, key, connections = instance_home(tmp_path), dg.AssetKey("any"), []

    def count(connection, record):
        connections.append(connection)

    with open_instance(home) as instance:
        sqlalchemy.event.listen(sqlalchemy.Pool, "connect", count)
        instance.add_dynamic_partitions("periods", ["1", "2"])
        for partition in instance.get_dynamic_partitions("periods"):
            instance.report_runless_asset_event(dg.AssetMaterialization(key, partition=partition))
        sqlalchemy.event.remove(sqlalchemy.Pool, "connect", count)
    assert connections == []
    with dg.DagsterInstance.from_config(str(home)) as instance:
        assert len(instance.fetch_materializations(key, limit=5).records) == 2


PERIODS = dg.StaticPartitionsDefinition(["1", "2", "3"])
SOURCE = Path(internals.__file__).parents[1]


@pytest.fixture(scope="module")
def instance():
    with dg.DagsterInstance.ephemeral() as opened:
        yield opened


@pytest.fixture(scope="module")
def run(instance):
    """Of an asset over periods 2 and 3, whose check is reported by an evaluation."""

    @dg.multi_asset(
        specs=[dg.AssetSpec("a", partitions_def=PERIODS, skippable=True)],
        check_specs=[dg.AssetCheckSpec("fine", asset="a")],
        can_subset=True,
    )
    def asset(context):
        internals.silence_missing_outputs(context)
        yield dg.MaterializeResult(asset_key="a", data_version=dg.DataVersion("v"))
        target = internals.check_target(instance.fetch_materializations(dg.AssetKey("a"), limit=1).records[0])
        yield dg.AssetCheckEvaluation(dg.AssetKey("a"), "fine", True, {}, target_materialization_data=target)

    return dg.materialize([asset], instance=instance, tags=internals.range_tags([3, 2]))


def test_range_tags_select_partitions_whose_events_are_found_with_their_version(instance, run):
    events = instance.fetch_materializations(dg.AssetKey("a"), limit=9).records
    ids = internals.latest_materialization_ids(instance, dg.AssetKey("a"))
    assert ids == {event.partition_key: event.storage_id for event in events} and set(ids) == {"2", "3"}
    assert events[0].asset_materialization.tags[internals.DATA_VERSION_TAG] == "v"


def test_an_evaluation_is_tied_to_its_materialization_and_not_logged_as_missing(instance, run):
    [evaluation] = run.get_asset_check_evaluations()
    assert evaluation.target_materialization_data.run_id == run.run_id
    assert not any("did not yield" in line.user_message for line in instance.all_logs(run.run_id))


def test_a_run_is_tagged_timed_and_marked_as_failed(instance):
    job = dg.GraphDefinition("empty").to_job()
    started = instance.create_run_for_job(job, status=dg.DagsterRunStatus.STARTED)
    assert internals.last_event_time(instance, started.run_id) == 0
    internals.tag_run(instance, started.run_id, {"key": "value"})
    began = time.time()
    internals.fail_run(instance, started, "It died.")
    found = instance.get_run_by_id(started.run_id)
    assert found.is_failure and found.tags["key"] == "value"
    assert internals.last_event_time(instance, started.run_id) >= began


def test_no_other_module_uses_an_unpublished_part_of_the_instance():
    used = {
        (path.name, node.attr)
        for path in SOURCE.rglob("*.py")
        if path.name != "dagster_internals.py"
        and "import dagster" in (text := path.read_text(encoding="utf-8"))
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith("instance")
    }
    assert len(used) > 5 and [use for use in used if not is_public(getattr(dg.DagsterInstance, use[1]))] == []


def test_an_install_gets_the_minor_version_that_is_tested():
    project = tomllib.loads((SOURCE.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    major, minor, _ = dg.__version__.split(".")
    wanted = [each for each in project["dependencies"] if each.startswith("dagster")]
    assert len(wanted) == 2 and all(each.endswith(f",<{major}.{int(minor) + 1}") for each in wanted)
