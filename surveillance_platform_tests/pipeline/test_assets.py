import re
from contextlib import closing
from pathlib import Path

import dagster as dg
import polars as pl
import pytest

import surveillance_platform as sp
from surveillance_platform.analysis.fits import effect_fit
from surveillance_platform.analysis.fits.bias_scores import score_bias_families
from surveillance_platform.errors import SamplingError
from surveillance_platform.pipeline import assets
from surveillance_platform.pipeline.dagster_internals import open_instance, range_tags
from surveillance_platform.pipeline.names import Names
from surveillance_platform.pipeline.resources import study_resources
from surveillance_platform.pipeline.run_history import latest_events
from surveillance_platform.pipeline.study_definitions import study_definitions
from surveillance_platform.serving.instance import instance_home
from surveillance_platform.store import StorageError, Warehouse, open_results, read_table
from surveillance_platform.store.study_store import Store
from surveillance_platform.study import Study, load_study
from surveillance_platform.study.settings import ScanSettings
from surveillance_platform.tables import TABLES
from surveillance_platform.tables.evaluation import EVALUATION_TABLES
from surveillance_platform.tables.scan import SCAN_ALERTS, SCAN_DAYS
from surveillance_platform.tables.views import VIEWS
from surveillance_platform_tests.small_study import (
    CONTROLS,
    SETTINGS,
    configure,
    counts,
    differing,
    land,
    published,
    surveil,
)

OF_THE_SCAN = (SCAN_ALERTS, SCAN_DAYS)
PERIOD_TABLES = [table for table in TABLES.values() if table.partitioned and table not in OF_THE_SCAN]


def key(name):
    return dg.AssetKey(["small", name])


def materialize(folder, names, *periods, **options):
    """As the UI's button does: just these assets, with the study's own resources."""
    job = study_definitions(load_study(folder)).resolve_implicit_global_asset_job_def()
    with open_instance(instance_home(folder)) as instance:
        selection, tags = [key(name) for name in names], range_tags(periods) if periods else None
        return job.execute_in_process(instance=instance, asset_selection=selection, tags=tags, **options)


@pytest.fixture(scope="module")
def graph(small_original):
    """With every asset that a study of counts can have."""
    study = load_study(small_original)
    settings = study.settings.model_copy(update={"scan": ScanSettings()})
    return study_definitions(Study(study.folder, settings)).resolve_asset_graph()


def verdicts(result):
    checks = result.get_asset_check_evaluations()
    return {(c.asset_key.path[-1], c.check_name): c.passed or c.severity.value for c in checks}


def test_every_table_is_an_asset_that_describes_itself(graph):
    for table in [*TABLES.values(), *(view.table for view in VIEWS.values())]:
        asset = graph.get(key(table.name))
        assert asset.is_materializable != (table in EVALUATION_TABLES)
        assert asset.is_partitioned == table.partitioned
        assert asset.description == table.description and "duckdb" in asset.kinds
        assert asset.group_name != "default"
        columns = asset.metadata["dagster/column_schema"].columns
        assert [column.name for column in columns] == list(table.schema)
    evaluation = {key(table.name) for table in EVALUATION_TABLES}
    assert graph.external_asset_keys == {key("study_folder"), key("period_input"), *evaluation}
    assert not any(graph.get(each).parent_keys & evaluation for each in graph.materializable_asset_keys)
    assert key("bias_draws") in graph.get(key("factor_posterior")).parent_keys
    assert graph.get(key("true_effects")).child_keys | graph.get(key("true_bias")).child_keys == set()


def test_each_asset_is_found_by_its_name_in_the_file_of_its_group(graph):
    for asset in graph.asset_nodes:
        file = Path(assets.__file__).with_name(f"{asset.group_name.removeprefix('small_')}.py")
        assert re.search(rf"\b{asset.key.path[-1]}\b", file.read_text(), re.IGNORECASE), asset.key


def test_the_graph_is_sparse_and_every_op_leads_to_the_snapshot(graph):
    parents = [len(asset.parent_keys - {key("scan_alerts")}) for asset in graph.asset_nodes]
    assert graph.get(key("scan_alerts")).child_keys == {key("periods")}
    assert max(parents) <= 6 and sum(parents) < 2 * len(parents)
    upstream = dg.AssetSelection.assets(key("results_duckdb")).upstream().resolve(graph)
    ops = {graph.get(each).assets_def for each in graph.materializable_asset_keys}
    assert [op.keys for op in ops if not op.keys & upstream] == [{key("report_html")}]


@pytest.mark.parametrize(
    "name", ["bias_posterior", "factor_posterior", "pairwise_posterior", "rank_sensitivity"]
)
def test_a_posteriors_columns_come_from_columns_of_its_parents(graph, name):
    asset = graph.get(key(name))
    lineage = asset.metadata["dagster/column_lineage"].deps_by_column
    sources = {
        column: {f"{d.asset_key.path[-1]}.{d.column_name}" for d in lineage[column]} for column in lineage
    }
    assert set(sources) == set(TABLES[name].schema)
    assert {dep.asset_key for deps in lineage.values() for dep in deps} == asset.parent_keys
    assert "monitored_set.exposure_id" in sources["exposure_id"] and "likelihoods.observed" in sources["rhat"]
    assert name == "bias_posterior" or {"bias_draws.mu", "bias_draws.tau"} <= sources["theta_mean"]


def test_the_name_that_the_ui_offers_to_copy_works_in_sql(graph, small_original):
    for name in [*TABLES, *VIEWS]:
        offered = graph.get(key(name)).metadata["dagster/table_name"]
        with open_results(small_original) as connection:
            assert len(connection.sql(f"FROM {offered}")) == read_table(connection, name).height


def test_the_tables_are_what_fit_returns(small_original):
    arguments = SETTINGS["monitor"] | SETTINGS["sampler"]
    result, tables = sp.fit(counts(2), preset="original", **arguments), published(small_original)
    for name in ("bias_posterior", "factor_posterior", "pairwise_posterior"):
        assert tables[name].filter(period_id=2).equals(getattr(result, name))


def latest(instance, name, period):
    """The table's latest materialization; of that period, if it has periods."""
    partition = period if name in TABLES and TABLES[name].partitioned else None
    return latest_events(instance.fetch_materializations, key(name), [partition])[
        partition
    ].asset_materialization


def test_materializations_carry_numbers_previews_figures_and_versions(small):
    tables = published(small)
    with open_instance(instance_home(small)) as instance:
        events = {name: latest(instance, name, "2") for name in tables if tables[name].height}
    bias = tables["bias_posterior"].filter(period_id=2)
    shown = {name: value.value for name, value in events["bias_posterior"].metadata.items()}
    assert (
        shown["dagster/partition_row_count"] == len(events["bias_posterior"].metadata["preview"].records) == 2
    )
    assert shown["worst_rhat"] == pytest.approx(bias["rhat"].max(), abs=1e-4)
    assert shown["least_ess_bulk"] == pytest.approx(bias["ess_bulk"].min(), abs=1e-4)
    assert shown["fewest_controls"] == len(CONTROLS)
    for name in ("bias_posterior", "probability_heatmap"):
        assert "(data:image/png;base64," in events[name].metadata["figure"].value
    assert all(event.tags["dagster/data_version_is_user_provided"] == "true" for event in events.values())


def stored(folder, period):
    with closing(Store(folder)) as store:
        return {table.name: store.warehouse.read(table, period) for table in PERIOD_TABLES}


def test_an_asset_is_never_made_from_stale_tables_and_a_period_never_mixes_old_fits_with_new(small):
    before, shown = [stored(small, period) for period in (1, 2)], published(small)
    configure(small, priors={"mu_sd": 0.5})
    with pytest.raises(
        dg.Failure, match="factor_posterior needs bias_draws of period 2, which is missing or"
    ):
        materialize(small, ["factor_posterior"], 2)
    assert differing(stored(small, 2), before[1]) == []
    result = materialize(small, ["bias_posterior", "factor_posterior"], 2)
    made = [event.asset_key for event in result.get_asset_materialization_events()]
    assert made == [key("bias_posterior"), key("factor_posterior")]
    fresh = sp.fit(counts(2), preset="original", mu_sd=0.5, **SETTINGS["monitor"], **SETTINGS["sampler"])
    now = stored(small, 2)
    for name in ("bias_posterior", "bias_draws", "factor_posterior"):
        assert now[name].equals(getattr(fresh, name))
    assert now["pairwise_posterior"].is_empty() and set(now["effect_draws"]["model"]) == {"factor"}
    assert differing(stored(small, 1), before[0]) == []
    for name, cause in (
        ("periods", "partway through period 2"),
        ("signals", "needs"),
        ("results_duckdb", "publish"),
        ("report_html", "publish"),
    ):
        with pytest.raises(dg.Failure, match=cause):
            materialize(small, [name])
    assert differing(published(small), shown) == []
    assert "Fitting periods 1-2." in surveil("run", small, "--periods", 1).stderr
    assert published(small)["pairwise_posterior"].filter(period_id=2).equals(fresh.pairwise_posterior)


def test_each_fit_is_an_op_of_its_own_and_only_the_one_that_fails_is_blamed(small, monkeypatch):
    def fail(*arguments):
        raise SamplingError("the sampler reached numbers that are not finite")

    def failures():
        job = study_definitions(load_study(small)).resolve_job_def("small_refresh")
        with open_instance(instance_home(small)) as instance:
            result = job.execute_in_process(instance=instance, partition_key="2", raise_on_error=False)
            [event] = result.get_step_failure_events()
            assert event.event_specific_data.error.cause is event.event_specific_data.error.context is None
            return event.step_key, instance.get_run_by_id(result.run_id).tags["surveil/cause"]

    configure(small, priors={"pairwise_sd": 0.5})
    monkeypatch.setattr(effect_fit, "fit_effects", fail)
    assert failures() == ("small_pairwise_posterior", "the sampler reached numbers that are not finite")
    (small / "inbox" / "period_3.parquet").write_bytes(b"PAR1 cut short")
    step, cause = failures()
    assert step == "small_study_input" and "period_3.parquet" in cause


def test_observing_lists_a_new_period_and_one_added_by_hand_may_be_as_the_input_writes_it(small):
    for period in (1, 2):
        land(small, period, counts(period).with_columns(period_id=pl.lit(f"2025-0{period}")))
    assert materialize(small, ["study_folder"]).success
    with open_instance(instance_home(small)) as instance:
        assert instance.get_dynamic_partitions("small_periods") == ["202501", "202502"]
        shown = instance.get_status_by_partition(
            key("period_input"), ["202502"], Names("small", small).partitions
        )
        assert shown == {"202502": dg.AssetPartitionStatus.MATERIALIZED}
        instance.add_dynamic_partitions("small_periods", ["2025-02"])
    assert materialize(small, ["likelihoods"], "2025-02").success
    assert stored(small, 202502)["likelihoods"].height == counts(2).height


@pytest.mark.parametrize(
    ("names", "periods"), [(["likelihoods", "bias_posterior"], [1, 2]), (["input_files"], [])]
)
def test_nothing_is_reported_before_its_commit(small, monkeypatch, names, periods):
    def refuse(*arguments):
        raise StorageError("the disk is full")

    land(small, 1, counts(1, fever_ratio=2))
    monkeypatch.setattr(Warehouse, "write", refuse)
    result = materialize(small, names, *periods, raise_on_error=False)
    assert not result.success and result.get_asset_materialization_events() == []


def test_one_run_gives_each_period_its_own_metadata_and_checks(small):
    land(small, 2, counts(2).filter(~pl.col("outcome_id").is_in(CONTROLS[:5])))
    result = materialize(small, ["likelihoods", "bias_posterior"], 1, 2)
    events = result.asset_materializations_for_node("small_bias_posterior")
    events.sort(key=lambda event: event.partition)  # Dagster reports a range in no fixed order
    shown = [(e.partition, e.metadata["fewest_controls"].value, e.metadata["reused"].value) for e in events]
    assert shown == [("1", 8, True), ("2", 3, False)]
    assert ["figure" in event.metadata for event in events] == [False, True]
    checks = [
        check for check in result.get_asset_check_evaluations() if check.check_name == "enough_controls"
    ]
    assert [(check.partition, check.passed) for check in checks] == [("1", True), ("2", False)]


def test_a_partition_that_is_no_period_is_refused(small):
    (small / "inbox" / "period_2.csv").unlink()
    with pytest.raises(dg.Failure, match="no period 2: its inbox has period 1 "):
        materialize(small, ["likelihoods"], 1, 2)


def test_a_command_fits_all_stale_periods_in_one_run_but_none_that_it_was_not_asked_for(small):
    def ranges(*arguments):
        with open_instance(instance_home(small)) as instance:
            earlier = instance.get_runs_count()
            surveil("run", small, *arguments)
            runs = instance.get_runs(dg.RunsFilter(), ascending=True)[earlier:]
        return [sorted(value for tag, value in run.tags.items() if "partition" in tag) for run in runs]

    for period in (3, 4, 5, 6):
        land(small, period)
    assert ranges("--periods", "3,5") == [["3"], ["5"], []]
    assert ranges() == [["4", "6"], []]


def test_checks_warn_of_few_controls_and_of_fits_that_did_not_converge(small):
    names = [table.name for table in PERIOD_TABLES]
    configure(small, monitor={"min_controls": 9})
    assert verdicts(materialize(small, names, 1))["bias_posterior", "enough_controls"] == "WARN"
    configure(small, sampler={"draws": 10, "max_draws": 10})
    found = verdicts(materialize(small, names, 1))
    assert found.pop(("bias_posterior", "enough_controls")) is True
    assert found.pop(("systematic_error", "small_systematic_error")) is True
    assert list(found.values()) == ["WARN"] * 4


def test_the_input_check_warns_of_what_was_left_out_and_fails_on_what_cannot_be_read(small):
    assert verdicts(materialize(small, ["input_issues"])) == {("input_issues", "valid_input"): True}
    land(small, 3, counts(3).clear())
    assert verdicts(materialize(small, ["input_issues"])) == {("input_issues", "valid_input"): "WARN"}
    (small / "inbox" / "period_3.csv").rename(small / "inbox" / "period_3.parquet")
    (small / "inbox" / "period_3.parquet").write_bytes(b"PAR1 cut short")
    result = materialize(small, ["input_issues"], raise_on_error=False)
    assert verdicts(result) == {("input_issues", "valid_input"): "ERROR"}
    assert result.get_step_failure_events()[0].event_specific_data.user_failure_data.description.count(
        "period_3"
    )


def test_an_exposure_that_ended_early_has_its_controls_scored_and_its_looks_checked(small):
    land(small, 3, counts(3).filter(exposure_id="b"))
    configure(small, signal={"test": "calibrated", "looks": 1})
    surveil("run", small)
    tables = published(small)
    influence, scores = score_bias_families(
        tables["likelihoods"], tables["monitored_set"], load_study(small).settings
    )
    assert tables["control_influence"].equals(influence) and tables["bias_family_scores"].equals(scores)
    assert set(influence["exposure_id", "period_id"].rows()) == {("a", 2), ("b", 3)}
    [check] = materialize(small, ["sequential_tests"]).get_asset_check_evaluations()
    assert [(row.data["exposure_id"], row.data["look"]) for row in check.metadata["rows"].records] == [
        ("a", 2),
        ("b", 3),
    ]


def test_an_asset_of_ones_own_is_given_stored_tables(small):
    study = load_study(small)
    ins = {name: dg.AssetIn(key(name)) for name in ("factor_posterior", "latest_effects")}

    @dg.asset(ins=ins)
    def sizes(factor_posterior: pl.DataFrame, latest_effects: pl.DataFrame):
        return factor_posterior.height, latest_effects.height

    every, resources = [*study_definitions(study).assets, sizes], study_resources(Names.of(study))
    with open_instance(instance_home(small)) as instance:
        result = dg.materialize(every, selection=[sizes], resources=resources, instance=instance)
    assert result.output_for_node("sizes") == (8, 8)


def test_each_asset_follows_all_that_its_op_needs(graph):
    """A backfill from the UI launches an asset as soon as its own parents are made."""
    early = {}
    for node in map(graph.get, graph.materializable_asset_keys):
        needed = {parent for own in node.assets_def.keys for parent in graph.get(own).parent_keys}
        before = graph.get_ancestor_asset_keys(node.key) | node.assets_def.keys
        if needed - before:
            early[node.key.path[-1]] = sorted(each.path[-1] for each in needed - before)
    assert early == {}


def test_whatever_is_made_from_all_periods_follows_periods(graph):
    """Or an unattended run could reach it while a period is still stale, and would publish nothing."""
    after_fits = dg.AssetSelection.assets(key("likelihoods")).downstream().resolve(graph)
    whole = {
        each
        for each in after_fits
        if graph.get(each).is_materializable and not graph.get(each).is_partitioned
    }
    assert {each for each in whole if key("periods") not in graph.get_ancestor_asset_keys(each)} == {
        key("periods")
    }
