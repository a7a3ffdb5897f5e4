"""Where the graph ends: `fits`, `latest_effects`, `overview`, `results_duckdb` and `report_html`."""

from collections.abc import Callable, Iterator
from pathlib import Path

import dagster as dg

from surveillance_platform.alerts.health import note_success
from surveillance_platform.errors import NotReadyError
from surveillance_platform.pipeline.assets.effects import POSTERIORS
from surveillance_platform.pipeline.names import Names
from surveillance_platform.pipeline.resources import is_left_to_a_later_run, study_op
from surveillance_platform.pipeline.table_asset import table_asset
from surveillance_platform.report.publication import publish_report, publish_results
from surveillance_platform.store.study_store import Store
from surveillance_platform.tables.bias import BIAS_FAMILY_SCORES
from surveillance_platform.tables.findings import PAIR_FINDINGS
from surveillance_platform.tables.fits import FITS, PERIODS
from surveillance_platform.tables.inputs import EXPOSURE_NAMES, OUTCOME_NAMES
from surveillance_platform.tables.signals import SIGNALS
from surveillance_platform.tables.views import LATEST_EFFECTS, OVERVIEW

_LAST = ("fits", "overview", "signal_history", "signal_reviews", "endpoint_precision", "input_files")
"""The snapshot copies the whole warehouse, and waits for these: every op leads to one of them."""


@table_asset(outs=[FITS], deps=[BIAS_FAMILY_SCORES])  # the last step that is recorded there
def fits() -> None:
    """Only reports the table, to which every other op has added its own rows."""


@table_asset(outs=[LATEST_EFFECTS.table], deps=[*POSTERIORS, EXPOSURE_NAMES, OUTCOME_NAMES, PERIODS])
def latest_effects() -> None:
    """Only reports the view."""


@table_asset(outs=[OVERVIEW.table], deps=[LATEST_EFFECTS.table, PAIR_FINDINGS, SIGNALS])
def overview() -> None:
    """Only reports the view."""


def results_duckdb(store: Store) -> Path:
    """`results.duckdb`: every table, published in one step. Until then, clients see the last."""
    _require_summaries(store)
    publish_results(store.warehouse, store.say)
    return store.study.results


def report_html(store: Store) -> Path:
    """`report.html`: signals, warnings and figures, in one file that works offline."""
    _require_summaries(store)
    store.drop_input()
    publish_report(store.warehouse)
    note_success(store.study)
    return store.study.report


def file_assets(names: Names) -> list[dg.AssetsDefinition]:
    return [_file_asset(names, results_duckdb, *_LAST), _file_asset(names, report_html, "results_duckdb")]


def _file_asset(names: Names, publish: Callable[[Store], Path], *deps: str) -> dg.AssetsDefinition:
    @dg.asset(
        key=names.asset(publish.__name__),
        deps=[names.asset(name) for name in deps],
        description=publish.__doc__,
        group_name=names("published"),
        kinds={"file"},
        output_required=False,
        required_resource_keys={names.resource},
        pool=names.pool,
    )
    @study_op(names)
    def asset(context: dg.AssetExecutionContext, store: Store) -> Iterator[dg.MaterializeResult]:
        if not is_left_to_a_later_run(context, store):
            path = publish(store)
            yield dg.MaterializeResult(
                metadata={
                    "path": dg.MetadataValue.path(path),
                    "megabytes": round(path.stat().st_size / 1e6, 2),
                },
                data_version=dg.DataVersion(store.warehouse.revision()),
            )

    return asset


def _require_summaries(store: Store) -> None:
    if not store.is_summarised():
        raise NotReadyError(
            "the tables over all periods are missing or stale; run the study's `publish` job, which has them"
        )
