"""Bringing tables up to date: tasks whose fingerprints have changed are computed, and the rest reused."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from datetime import UTC, datetime
from typing import Any

import polars as pl

from surveillance_platform.analysis.compute import map_tasks
from surveillance_platform.refresh.steps import Frames, Step, Task
from surveillance_platform.refresh.store import Store
from surveillance_platform.refresh.stored import Stored
from surveillance_platform.report.period_text import name_periods
from surveillance_platform.study.settings import ComputeSettings, Settings
from surveillance_platform.tables import Table
from surveillance_platform.tables.declaration import PERIOD
from surveillance_platform.tables.fits import PERIODS
from surveillance_platform.version import VERSION
from surveillance_platform.warehouse import Entry, Fingerprints, Tail

_Finished = tuple[Mapping[str, Any], dict[str, Any]]
"""A task's frames, and its row of `fits`."""


def refresh_periods(store: Store, periods: Sequence[int]) -> Iterator[list[Entry]]:
    """Each period's entries in turn, once the whole of it is current and committed."""
    due, start = [period for period in store.stale_periods() if period in periods], time.perf_counter()
    if revised := [period for period in store.revised_periods() if period in periods]:
        store.say(f"The likelihoods have changed since the last fit of {name_periods(revised)}.")
    if store.plan.settings.compute.scheduler is not None:
        for step in store.period_steps:  # all periods at once, so that their fits go side by side
            for period, entries in zip(due, _run_step(store, step, due), strict=True):
                store.stage(entries, period)
    for period in periods:
        whole = []
        for step in store.period_steps:
            [entries] = _run_step(store, step, [period])
            store.stage(entries, period)
            whole += entries
        store.commit(whole, period)
        if period in due:
            seconds, place = time.perf_counter() - start, due.index(period) + 1
            store.say(f"Period {period} fitted in {seconds:.1f} s ({place} of {len(due)})")
        yield whole
        start = time.perf_counter()


def refresh_study(store: Store, step: Step) -> list[Entry]:
    """The entries of a step over all periods, once they are current and committed.

    That of a table whose key starts with the period holds only the latest period's rows.
    """
    store.sweep()
    store.withdraw()
    [task] = store.tasks(step, None)
    version, written = {task.name: task.fingerprint}, {}
    if _is_due(store, step, task, None):
        stored = Stored(store.warehouse, store.catalog, (*step.reads, *step.writes))
        frames, record = _run(task, stored, store.plan.settings)
        for table in step.writes:
            fits = [{"asset": table.name, "period_id": None, **record}] if step.recorded else []
            if isinstance(rows := frames[table.name], Tail):
                written[table] = Entry(table, None, table.empty(), version, fits, rows)
            else:
                written[table] = Entry(table, None, table.conform(rows), version, fits)
        store.commit(written.values(), None)
    return [_shown(store, written.get(table), table, version) for table in step.writes]


def _shown(store: Store, written: Entry | None, table: Table, version: Fingerprints) -> Entry:
    if table.key[:1] == (PERIOD,) and table is not PERIODS:
        last = store.warehouse.query(f'SELECT coalesce(max(period_id), 0) FROM "{table.name}"').item()
        rows = store.warehouse.read([table], last)[table.name]
    else:
        rows = written.rows if written else store.read([table])[table.name]
    return Entry(table, None, rows, version, written.fits if written else [])


def _run_step(store: Store, step: Step, periods: Sequence[int]) -> Iterator[list[Entry]]:
    due = {p: [task for task in store.tasks(step, p) if _is_due(store, step, task, p)] for p in periods}
    calls = (
        (task, frames, store.plan.settings)
        for period in periods
        if due[period]
        for frames in [store.read(step.reads, period)]
        for task in due[period]
    )
    compute = store.plan.settings.compute if step.samples and any(due.values()) else ComputeSettings()
    with closing(map_tasks(_run, calls, compute)) as results:
        for period in periods:
            yield _entries(store, step, period, {task.name: next(results) for task in due[period]})


def _is_due(store: Store, step: Step, task: Task, period: int | None) -> bool:
    own = {task.name: task.fingerprint}
    return any(task.writes_to(table) and not store.holds(table, period, own) for table in step.writes)


def _run(task: Task, frames: Frames, settings: Settings) -> _Finished:
    start = time.perf_counter()
    computed = task.function(frames, *task.arguments)
    return computed.frames, {
        "computation": task.name,
        "input_hash": task.fingerprint,
        "settings": settings.model_dump_json(),
        "seed": settings.sampler.seed,
        "version": VERSION,
        "computed_at": datetime.now(UTC).replace(tzinfo=None).isoformat(timespec="microseconds"),
        "seconds": time.perf_counter() - start,
        "notes": "\n".join(computed.notes) or None,
    }


def _entries(store: Store, step: Step, period: int | None, finished: dict[str, _Finished]) -> list[Entry]:
    parts: dict[Table, list[pl.DataFrame]] = {table: [] for table in step.writes}
    fits: dict[Table, list[dict[str, Any]]] = {table: [] for table in step.writes}
    for task in store.tasks(step, period):
        own = {task.name: task.fingerprint}
        for table in filter(task.writes_to, step.writes):
            if store.holds(table, period, own):
                kept = store.get(table, period, own)
                mine = [pl.col(c).eq_missing(value) for c, value in task.part.items() if c in kept.rows]
                parts[table].append(kept.rows.filter(True, *mine))
                fits[table] += [fit for fit in kept.fits if fit["computation"] == task.name]
            else:
                frames, record = finished[task.name]
                parts[table].append(table.conform(frames[table.name]))
                fits[table] += [{"asset": table.name, "period_id": period, **record}] if step.recorded else []
    wanted = store.wanted([step], period)
    return [Entry(table, period, pl.concat(parts[table]), wanted[table], fits[table]) for table in parts]
