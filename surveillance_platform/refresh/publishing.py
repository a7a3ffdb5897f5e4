"""The files that users read: `results.duckdb`, `report.html`, and each period's first report."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from surveillance_platform.analysis.decisions.signals import latest_fitted_period
from surveillance_platform.errors import NotReadyError, UsageError
from surveillance_platform.refresh.steps import fingerprint
from surveillance_platform.refresh.store import Store
from surveillance_platform.report.notice import with_notice
from surveillance_platform.report.period_text import period_warnings
from surveillance_platform.report.queries import open_published, published_results
from surveillance_platform.report.results import REPORT_TABLES, Results
from surveillance_platform.store import StorageError, Warehouse
from surveillance_platform.store.files import has_stamp, replacing, stamp, stamped
from surveillance_platform.study import Study


def is_published(store: Store) -> bool:
    """Whether both files show all that is stored, and have not been touched since."""
    return store.is_summarised() and store.warehouse.is_published() and _has_report(store)


def publish_results(store: Store) -> None:
    _require_summaries(store)
    if not store.warehouse.is_published():
        publish_snapshot(store.warehouse, store.say)


def publish_snapshot(warehouse: Warehouse, say: Callable[[str], None]) -> None:
    _keep_outgoing_report(warehouse.study)
    if warning := warehouse.publish():
        say(f"Warning: {warning}")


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
    page, kept = _draw(study)
    if kept and not kept.exists():
        _keep(study, kept, page)
    with replacing(study.report, like=kept) as partial:
        partial.write_bytes(page)
    stamp(study.report, fingerprint(revision), study.private)


def _draw(study: Study) -> tuple[bytes, Path | None]:
    from surveillance_platform.report.page import render_report

    with open_published(study.folder, REPORT_TABLES) as results:
        page = render_report(results, study, period_warnings(results["periods"])).encode()
        return page, _kept_path(study, results)


def _kept_path(study: Study, results: Results) -> Path | None:
    """Where the first report of the latest period is kept. It is never written again."""
    if (period := latest_fitted_period(results["periods"])) is None:
        return None
    stem = re.sub(r"\W+", "-", results.when(period)).strip("-")[:60]
    return study.past_reports / f"{stem}.html"


def _keep(study: Study, path: Path, page: bytes) -> None:
    path.parent.mkdir(exist_ok=True)
    with replacing(path, like=study.report) as partial:
        partial.write_bytes(page)


def _keep_outgoing_report(study: Study) -> None:
    """A run that was killed may have published a period and kept no report. This is the last chance to.

    The first release kept none, so the report that such a study has stands for its period's first.
    """
    if has_stamp(study.report, study.private, fingerprint(stamped(study.results, study.private))):
        return
    with suppress(StorageError, UsageError):  # nothing that can be read is published
        results = published_results(study.folder, ["periods", "study_settings"])
        if (path := _kept_path(study, results)) and not path.exists():
            is_first = results["study_settings"]["files"].item() is None and study.report.is_file()
            _keep(study, path, with_notice(study.report.read_bytes(), b"") if is_first else _draw(study)[0])


def _require_summaries(store: Store) -> None:
    if not store.is_summarised():
        raise NotReadyError(
            "the tables over all periods are missing or stale; run the study's `publish` job, which has them"
        )


def _has_report(store: Store) -> bool:
    study = store.plan.study
    return has_stamp(study.report, study.private, fingerprint(store.warehouse.revision()))
