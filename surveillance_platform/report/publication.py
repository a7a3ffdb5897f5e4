"""Publishing the files that users read: `results.duckdb`, `report.html`, and each period's first report."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from surveillance_platform.analysis.decisions.signals import latest_fitted_period
from surveillance_platform.errors import NotReadyError, UsageError
from surveillance_platform.hashes import code_hash, digest
from surveillance_platform.report.period_text import period_warnings
from surveillance_platform.report.queries import open_published, published_results
from surveillance_platform.report.results import REPORT_TABLES, Results
from surveillance_platform.store import StorageError, Warehouse
from surveillance_platform.store.files import has_stamp, replacing, stamp, stamped
from surveillance_platform.store.study_store import Store
from surveillance_platform.study import Study


def is_published(store: Store) -> bool:
    """Whether both files show all that is stored, and have not been touched since."""
    warehouse = store.warehouse
    return (
        store.is_summarised() and warehouse.is_published() and _has_report(store.study, warehouse.revision())
    )


def publish_results(warehouse: Warehouse, say: Callable[[str], None]) -> None:
    """Replace `results.duckdb` with a copy of the warehouse, unless it is one already."""
    if not warehouse.is_published():
        _archive_outgoing_report(warehouse.study)
        if warning := warehouse.publish():
            say(f"Warning: {warning}")


def publish_report(warehouse: Warehouse) -> None:
    """Draw the report from the published tables, so that the two cannot disagree."""
    study, revision = warehouse.study, warehouse.revision()
    if not warehouse.is_published():
        raise NotReadyError("results.duckdb is missing or stale; materialize `results_duckdb` first")
    if _has_report(study, revision):
        return
    warehouse.close()  # which frees DuckDB's cache for the figures
    page, archived = _draw(study)
    if archived and not archived.exists():
        _archive(study, archived, page)
    with replacing(study.report, like=archived) as partial:
        partial.write_bytes(page)
    stamp(study.report, digest(code_hash(), revision), study.private)


def _has_report(study: Study, revision: str | None) -> bool:
    return has_stamp(study.report, study.private, digest(code_hash(), revision))


def _draw(study: Study) -> tuple[bytes, Path | None]:
    from surveillance_platform.report.page import render_report

    with open_published(study.folder, REPORT_TABLES) as results:
        page = render_report(results, study, period_warnings(results["periods"])).encode()
        return page, _archive_path(study, results)


def _archive_path(study: Study, results: Results) -> Path | None:
    """Where the first report of the latest period is kept. It is never written again."""
    if (period := latest_fitted_period(results["periods"])) is None:
        return None
    stem = re.sub(r"\W+", "-", results.when(period)).strip("-")[:60]
    return study.past_reports / f"{stem}.html"


def _archive(study: Study, path: Path, page: bytes) -> None:
    path.parent.mkdir(exist_ok=True)
    with replacing(path, like=study.report) as partial:
        partial.write_bytes(page)


def _archive_outgoing_report(study: Study) -> None:
    """A run that was killed may have published a period and archived no report. This is the last chance."""
    if _has_report(study, stamped(study.results, study.private)):
        return
    with suppress(StorageError, UsageError):  # nothing that can be read is published
        if (path := _archive_path(study, published_results(study.folder, ["periods"]))) and not path.exists():
            _archive(study, path, _draw(study)[0])
