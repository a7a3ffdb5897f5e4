"""The files that users read: `results.duckdb`, `report.html`, and each period's first report."""

import re
from contextlib import suppress

from surveillance_platform.analysis.decisions.signals import latest_fitted_period
from surveillance_platform.errors import NotReadyError, UsageError
from surveillance_platform.refresh.published import open_published, published_results
from surveillance_platform.refresh.steps import fingerprint
from surveillance_platform.refresh.store import Store
from surveillance_platform.report.notice import with_notice
from surveillance_platform.report.period_text import period_warnings
from surveillance_platform.report.results import REPORT_TABLES, Results
from surveillance_platform.study import Study
from surveillance_platform.warehouse import StorageError
from surveillance_platform.warehouse.files import has_stamp, replacing, stamp


def is_published(store: Store) -> bool:
    """Whether both files show all that is stored, and have not been touched since."""
    return store.is_summarised() and store.warehouse.is_published() and _has_report(store)


def publish_results(store: Store) -> None:
    _require_summaries(store)
    if not store.warehouse.is_published():
        _keep_earlier_report(store.plan.study)
        store.warehouse.publish()


def publish_report(store: Store) -> None:
    _require_summaries(store)
    if not store.warehouse.is_published():
        raise NotReadyError("results.duckdb is missing or stale; materialize `results_duckdb` first")
    if not _has_report(store):
        revision = store.warehouse.revision()
        store.close()  # frees DuckDB's cache for the figures
        write_report(store.plan.study, revision)


def write_report(study: Study, revision: str) -> None:
    """Draw the report from the published tables, so that the two cannot disagree."""
    from surveillance_platform.report.page import render_report

    with open_published(study.folder, REPORT_TABLES) as results:
        page = render_report(results, study, period_warnings(results["periods"])).encode()
    _keep(study, results, page)
    with replacing(study.report) as partial:
        partial.write_bytes(page)
    stamp(study.report, fingerprint(revision), study.private)


def _keep(study: Study, results: Results, page: bytes) -> None:
    """Only a period's first report is kept, and it is never written again."""
    if (period := latest_fitted_period(results["periods"])) is None:
        return
    stem = re.sub(r"\W+", "-", results.when(period)).strip("-")[:60]
    if not (path := study.past_reports / f"{stem}.html").exists():
        path.parent.mkdir(exist_ok=True)
        with replacing(path) as partial:
            partial.write_bytes(page)


def _keep_earlier_report(study: Study) -> None:
    """Earlier releases kept none, so the one that such a study has is the nearest to its period's first."""
    if study.report.is_file() and not study.past_reports.exists():
        with suppress(StorageError, UsageError):
            page = with_notice(study.report.read_bytes(), b"")
            _keep(study, published_results(study.folder, ["periods"]), page)


def _require_summaries(store: Store) -> None:
    if not store.is_summarised():
        raise NotReadyError(
            "the tables over all periods are missing or stale; run the study's `publish` job, which has them"
        )


def _has_report(store: Store) -> bool:
    study = store.plan.study
    return has_stamp(study.report, study.private, fingerprint(store.warehouse.revision()))
