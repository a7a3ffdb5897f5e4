"""The two files that users read: `results.duckdb` and `report.html`."""

from surveillance_platform.refresh.steps import fingerprint
from surveillance_platform.refresh.store import NotReadyError, Store
from surveillance_platform.report.period_text import period_warnings
from surveillance_platform.report.results import REPORT_TABLES, UNREAD_COLUMNS
from surveillance_platform.tables import TABLES, fits
from surveillance_platform.warehouse import open_results
from surveillance_platform.warehouse.connection import select
from surveillance_platform.warehouse.files import has_stamp, replacing, stamp


def is_published(store: Store) -> bool:
    """Whether both files show all that is stored, and have not been touched since."""
    return store.is_summarised() and store.warehouse.is_published() and _has_report(store)


def publish_results(store: Store) -> None:
    _require_summaries(store)
    if not store.warehouse.is_published():
        store.warehouse.publish()


def publish_report(store: Store) -> None:
    """Draw the report from the published tables, so that the two cannot disagree."""
    from surveillance_platform.report.page import render_report

    _require_summaries(store)
    if not store.warehouse.is_published():
        raise NotReadyError("results.duckdb is missing or stale; materialize `results_duckdb` first")
    if _has_report(store):
        return
    study = store.plan.study
    store.close()  # frees DuckDB's cache for the figures
    with open_results(study.folder) as connection:
        tables = {name: select(connection, TABLES[name], without=UNREAD_COLUMNS) for name in REPORT_TABLES}
        warnings = period_warnings(select(connection, fits.PERIODS))
    page = render_report(tables, study, warnings)
    with replacing(study.report) as partial:
        partial.write_text(page, encoding="utf-8")
    stamp(study.report, _report_version(store), study.private)


def _require_summaries(store: Store) -> None:
    if not store.is_summarised():
        raise NotReadyError(
            "the tables over all periods are missing or stale; run the study's `publish` job, which has them"
        )


def _has_report(store: Store) -> bool:
    study = store.plan.study
    return has_stamp(study.report, study.private, _report_version(store))


def _report_version(store: Store) -> str:
    return fingerprint(store.warehouse.revision())
