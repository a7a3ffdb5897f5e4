"""Where the graph ends: `fits`, `latest_effects`, `overview`, `results_duckdb` and `report_html`."""

from collections.abc import Iterator
from functools import partial

import dagster as dg

from surveillance_platform.alerts.health import note_success, noting_failure
from surveillance_platform.pipeline.metadata import rows_metadata, table_spec
from surveillance_platform.pipeline.naming import Names
from surveillance_platform.pipeline.resources import is_left_to_a_later_run, store_of
from surveillance_platform.refresh.publishing import is_published, publish_report, publish_results
from surveillance_platform.refresh.receipts import FIRST_ROWS
from surveillance_platform.refresh.store import Store
from surveillance_platform.tables import bias, effects, evaluation, fits
from surveillance_platform.tables.views import VIEWS

_SAMPLED = (
    bias.BIAS_POSTERIOR,
    effects.FACTOR_POSTERIOR,
    effects.PAIRWISE_POSTERIOR,
    effects.RANK_SENSITIVITY,
)
_UNWRITTEN = {view.table: view.reads for view in VIEWS.values()} | {
    fits.FITS: (*_SAMPLED, bias.BIAS_FAMILY_SCORES, evaluation.EVALUATION_DESIGN)
}
"""The views, and the record that each commit adds to. No task writes them."""

_LAST = ("fits", "overview", "signal_history", "signal_reviews", "endpoint_precision", "input_files")
"""The snapshot copies the whole warehouse, and waits for these: every op leads to one of them."""

_RESULTS = "`results.duckdb`: every table, published in one step. Until then, clients see the last."
_REPORT = "`report.html`: signals, warnings and figures, in one file that works offline."


def published_assets(names: Names) -> dg.AssetsDefinition:
    results_duckdb, report_html = names.asset("results_duckdb"), names.asset("report_html")
    file_spec = partial(dg.AssetSpec, group_name=names("published"), kinds={"file"}, skippable=True)
    specs = [
        *(table_spec(names, "published", table, deps) for table, deps in _UNWRITTEN.items()),
        file_spec(results_duckdb, deps=map(names.asset, _LAST), description=_RESULTS),
        file_spec(report_html, deps=[results_duckdb], description=_REPORT),
    ]

    @dg.multi_asset(
        name=names("results"),
        specs=specs,
        required_resource_keys={names("store")},
        can_subset=True,
        pool=names.pool,
    )
    def publish(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult]:
        store = store_of(context, names)
        with noting_failure(names.folder):
            if not is_left_to_a_later_run(context, store):
                yield from write_selected(context, store)
                if is_published(store):
                    note_success(store.plan.study)

    def write_selected(context: dg.AssetExecutionContext, store: Store) -> Iterator[dg.MaterializeResult]:
        study, version = store.plan.study, dg.DataVersion(store.warehouse.revision())
        for table in _UNWRITTEN:
            if (key := names.asset(table.name)) in context.selected_asset_keys:
                first = f"SELECT *, count(*) OVER () AS size FROM {table.name} LIMIT {FIRST_ROWS}"
                rows = store.warehouse.query(first)
                metadata = rows_metadata(table, rows.drop("size"), rows["size"][0] if len(rows) else 0)
                yield dg.MaterializeResult(asset_key=key, metadata=metadata, data_version=version)
        files = {
            results_duckdb: (publish_results, study.results),
            report_html: (publish_report, study.report),
        }
        for key, (write, path) in files.items():
            if key in context.selected_asset_keys:
                write(store)
                megabytes = round(path.stat().st_size / 1e6, 2)
                metadata = {"path": dg.MetadataValue.path(path), "megabytes": megabytes}
                yield dg.MaterializeResult(asset_key=key, metadata=metadata, data_version=version)

    return publish
