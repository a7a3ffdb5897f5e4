"""Recording a decision on a signal, and publishing it with no need of the inbox."""

import getpass
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import polars as pl

from surveillance_platform.alerts.notifier import notifying
from surveillance_platform.analysis.decisions.signals import latest_fitted_period
from surveillance_platform.errors import UsageError
from surveillance_platform.report.publication import publish_report, publish_results
from surveillance_platform.report.queries import open_published, published_results
from surveillance_platform.report.results import Results
from surveillance_platform.report.signal_text import Finding, evidence_lines, pair_name
from surveillance_platform.store import Warehouse
from surveillance_platform.store.locks import run_lock
from surveillance_platform.store.pair_history import find_findings
from surveillance_platform.store.reviews_file import add_decision, read_decisions
from surveillance_platform.store.steps import Output, findings_step
from surveillance_platform.study import Study
from surveillance_platform.study.validation import nearest
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.findings import ATTENTION, PAIR_FINDINGS, SIGNAL_REVIEWS, STATUSES
from surveillance_platform.tables.scan import HYPOTHESIS

LONGEST_NOTE, LONGEST_NAME = 10_000, 200
_SAME_EVIDENCE = ("period_id", "finding", "observed", "rate_ratio", "p_value")


def reviewed_results(folder: Path) -> Results:
    """The published evidence, with every decision so far, published or not."""
    names = (
        "exposure_names",
        "outcome_names",
        "periods",
        "signal_history",
        "signal_reviews",
        "pair_findings",
        "comparisons",
        "scan_alerts",
    )
    with open_published(folder, names) as results:
        found, published = results["pair_findings"], results["signal_reviews"]
        decisions = read_decisions(Study(folder, results.settings), published)
        if exposures := set(decisions.slice(len(published))["exposure_id"]):
            fresh = find_findings(results.connection, results.written, decisions, exposures)
            found = found.update(fresh.select(*PAIR, "review", "awaits_review"), on=PAIR)
        tables = {**results.tables, "pair_findings": found, "signal_reviews": decisions}
        return Results(tables, results.written)


def find_pair(results: Results, exposure: str, outcome: str) -> Finding:
    """By ids or names, or by the id of one of its analyses.

    A withdrawn signal that is no longer monitored has a row with no evidence. A branch that the scan has
    named is found too; if it is also a pair that has signalled, one decision serves both.
    """
    alerts = results.hypotheses.join(results.signalled, on=PAIR, how="anti")
    for given, names in ((exposure, ("comparison_id", "exposure")), (outcome, ("node_name", "outcome"))):
        is_it = pl.col(f"{names[1]}_id") == given
        words = pl.col(f"{names[1]}_id", *names).str.to_lowercase() == given.strip().lower()
        alerts = alerts.filter(pl.when(is_it.any()).then(is_it).otherwise(pl.any_horizontal(words)))
    if len(alerts) > 1:
        raise UsageError(f"{outcome!r} with {exposure!r} names several alerts; give their ids")
    if len(alerts):
        return alerts.row(0, named=True)
    gone = results.history.select(PAIR).unique().join(results.findings, on=PAIR, how="anti")
    gone = gone.with_columns(period_id=pl.lit(latest_fitted_period(results["periods"])))
    rows = pl.concat([results.findings, results.named(gone)], how="diagonal_relaxed")
    exposure = dict(results.analysed["comparison_id", "exposure_id"].rows()).get(exposure, exposure)
    found = rows.filter(
        exposure_id=_identify(results, rows, "exposure", exposure),
        outcome_id=_identify(results, rows, "outcome", outcome),
    )
    if found.is_empty():
        raise UsageError(f"the study does not monitor {outcome!r} with {exposure!r}")
    return found.row(0, named=True)


def record_decision(
    folder: Path,
    exposure: str,
    outcome: str,
    status: str,
    note: str,
    reviewer: str | None,
    is_rerun: bool = False,
) -> list[str]:
    """Add it to the study's file, unless it is there already. Returns what was done, and the pair's evidence.

    It is there if it is the pair's last decision, on the same evidence. A run that `is_rerun` by Dagster
    repeats an old form, so it must not undo a later decision either.
    """
    if status not in STATUSES:
        raise UsageError(
            f"the status must be one of {', '.join(STATUSES)}; did you mean {nearest(status, STATUSES)}?"
        )
    note, reviewer = _text("note", note, LONGEST_NOTE), _text("reviewer", reviewer or _login(), LONGEST_NAME)
    results = reviewed_results(folder)
    row = find_pair(results, exposure, outcome)
    raised = results.history.filter(exposure_id=row["exposure_id"], outcome_id=row["outcome_id"])
    if raised.is_empty() and row["finding"] not in (ATTENTION, HYPOTHESIS) and row["review"] is None:
        raise UsageError(
            f"{pair_name(row)} has never signalled; `surveil review DIR` lists the pairs that have"
        )
    decision = {**row, "status": status, "note": note, "reviewer": reviewer}

    def is_among(decisions: pl.DataFrame) -> bool:
        own = decisions.filter(exposure_id=row["exposure_id"], outcome_id=row["outcome_id"])
        keys = ["status", "note", "reviewer", *([] if is_rerun else _SAME_EVIDENCE)]
        earlier = (own if is_rerun else own.tail(1)).select(keys).rows()
        return tuple(decision[key] for key in keys) in earlier

    if not add_decision(Study(folder, results.settings), results["signal_reviews"], decision, is_among):
        return [f"This decision on {pair_name(row)} is on record already, and is not added again."]
    return [f"Recorded {status} for {pair_name(row)}, on this evidence:", *evidence_lines(row, results)]


def publish_decisions(folder: Path, say: Callable[[str], None]) -> bool:
    """False if it must be left to a run, because the warehouse holds more than has been published."""
    with run_lock(folder, say), notifying(folder, lambda line: say(f"Warning: {line}"), is_run=False):
        study = Study(folder, published_results(folder, ()).written)
        with closing(Warehouse(study)) as warehouse:
            stored = warehouse.catalog().get(None, {})
            if not warehouse.is_published() or not (of_signals := stored.get("signals")):
                return False
            decisions = read_decisions(study, warehouse.read(SIGNAL_REVIEWS))
            step = findings_step(of_signals, decisions)
            if stored.get(step.name) != step.fingerprint:
                with warehouse.connection() as connection:
                    found = find_findings(connection, study.settings, decisions)
                warehouse.write([Output(step, {PAIR_FINDINGS: found, SIGNAL_REVIEWS: decisions})])
                publish_results(warehouse, say)
                publish_report(warehouse)
    return True


def _identify(results: Results, rows: pl.DataFrame, kind: str, given: str) -> str:
    labels = dict(rows[f"{kind}_id", kind].rows())
    if given in labels:
        return given
    names = dict(results[f"{kind}_names"][f"{kind}_id", f"{kind}_name"].rows())
    words = {each: (each, label, names.get(each) or label) for each, label in labels.items()}
    found = [each for each, own in words.items() if given.strip().casefold() in map(str.casefold, own)]
    if len(found) > 1:
        raise UsageError(f"{given!r} names several {kind}s; give one of the ids {', '.join(sorted(found))}")
    if not found:
        hint = f"; did you mean {nearest(given, [*labels.values(), *labels])!r}?" if labels else ""
        raise UsageError(f"the study monitors no {kind} {given!r}{hint}")
    return found[0]


def _text(what: str, text: str, most: int) -> str:
    if not text.strip():
        raise UsageError(f"a decision needs a {what}")
    if len(text) > most:
        raise UsageError(f"the {what} has {len(text):,} characters, and may have {most:,}")
    if text.encode(errors="replace").decode() != text:
        raise UsageError(f"the {what} is not UTF-8 text")
    return text


def _login() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError):
        return ""
