"""Scans one period of a study, an exposure at a time, into the rows of `scan_alerts` and `scan_days`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import polars as pl

from surveillance_platform.inputs.issues import listed
from surveillance_platform.records.progress import Progress, showing_progress
from surveillance_platform.scanning.cells import cases_by_day, counts_of
from surveillance_platform.scanning.naming import Nodes
from surveillance_platform.scanning.scan_input import ScanInput
from surveillance_platform.scanning.scans import CountScan, DayScan, Plan, Scan
from surveillance_platform.tables.scan import SCAN_ALERTS, SCAN_DAYS

_DETAILS = {name: SCAN_ALERTS.schema[name] for name in ("node_id", "ancestors", "codes", "monitor_as")}


def scan_period(
    given: ScanInput, period: int, say: Callable[[str], None]
) -> tuple[pl.DataFrame, pl.DataFrame, tuple[str, ...]]:
    """The two tables, and any notes. `say` is given the progress."""
    alerts, days, alphas = [SCAN_ALERTS.empty()], [SCAN_DAYS.empty()], given.alphas[period]
    label = given.data.periods.filter(period_id=period)["label"].item() or period
    with showing_progress(f"Scan of {label}", say) as progress:
        for place, cells in enumerate(given.cells(period).partition_by("exposure_id")):
            key = {"period_id": pl.lit(period), "exposure_id": pl.lit(cells["exposure_id"][0])}
            found, by_day = _scan(given, cells, period, partial(_part, progress, place, len(alphas)))
            alerts.append(SCAN_ALERTS.conform(found.with_columns(**key)))
            days += [SCAN_DAYS.conform(each.with_columns(**key)) for each in by_day]
    ended = [exposure for exposure, alpha in alphas.items() if not alpha]
    note = f"the scan cannot alert for {listed(ended, 5)}, as the planned `looks` are over; amend the plan"
    return pl.concat(alerts), pl.concat(days), (note,) if ended else ()


def _part(progress: Progress, place: int, parts: int, share: float) -> None:
    progress((place + share) / parts)


def _scan(
    given: ScanInput, cells: pl.DataFrame, period: int, progress: Progress
) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
    settings, exposure = given.settings, cells["exposure_id"][0]
    tree, cells, is_null = given.tree_of(cells)
    days = given.scan.days if cells["day"].count() else None
    plan = Plan(
        tree,
        is_null if given.scan.calibrated else None,
        given.scan.replicates,
        settings.sampler.seed,
        partial(_part, progress, 0, 2 if days else 1),
    )
    scans: list[Scan] = [CountScan(plan, counts_of(cells, tree), given_total=False)]
    if days:
        plan = replace(plan, progress=partial(_part, progress, 1, 2))
        scans.append(DayScan(plan, cases_by_day(cells, tree, *days), days[0], is_uniform=False))
    alpha, details, by_day = given.alphas[period][exposure], [], []
    nodes = Nodes(tree, scans, alpha, settings.signal_at(period).min_events)
    for node in nodes.alerts.tolist():
        name, codes = tree.ids[node], nodes.codes_of(node)
        details.append((name, tree.line_of(node), codes, given.monitor_as(name, codes)))
        if isinstance(scans[-1], DayScan):
            by_day.append(scans[-1].days_of(tree.codes_in(node)).with_columns(node_id=pl.lit(name)))
    rows = nodes.frame().join(pl.DataFrame(details, _DETAILS, orient="row"), on="node_id", how="left")
    return rows.join(given.names, on="node_id", how="left").with_columns(alpha=alpha), by_day
