"""Bringing tables up to date: tasks whose fingerprints have changed are computed, and the rest reused."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from typing import Any

import polars as pl

from surveillance_platform.analysis.compute import map_tasks
from surveillance_platform.inference.threads import thread_count
from surveillance_platform.refresh.receipts import LONG_TABLES, Receipt, receipt_for, stored_receipt
from surveillance_platform.refresh.sharing import FEWEST_PERIODS, MOST_PAIRS, Job, Results, Sharing
from surveillance_platform.refresh.steps import Finished, Step, Task
from surveillance_platform.refresh.store import Store
from surveillance_platform.refresh.stored import Stored
from surveillance_platform.store import Entry, StorageError, Tail
from surveillance_platform.study.settings import ComputeSettings
from surveillance_platform.tables import Table

SAVE_SECONDS, SAVE_BYTES = 10.0, 2**27
"""Work is saved once there is this much, so quick periods share a transaction and a kill loses little."""
LISTED_PERIODS, QUIET_SECONDS = 12, 60.0
"""A run of more periods than the first reports its progress only this often."""


def refresh_periods(store: Store, periods: Sequence[int]) -> Iterator[list[Receipt]]:
    """Each period's receipts in turn, once the whole of it is current and committed."""
    due = [period for period in store.stale_periods() if period in periods]
    if revised := [period for period in store.revised_periods() if period in periods]:
        store.say(f"The likelihoods have changed since the last fit of {store.plan.name(revised)}.")
    progress, saved = _Progress(store, due), time.perf_counter()
    whole: dict[int, list[Receipt]] = {}
    try:
        if store.plan.settings.compute.scheduler is not None:
            _stage_side_by_side(store, due)
        share_periods(store, due)
        for period in periods:
            receipts, is_large = [], period in store.staging.periods()
            shared = store.sharing.take(period) if store.sharing else {}
            for step in store.period_steps:
                if time.perf_counter() - saved >= SAVE_SECONDS or store.held_bytes() > SAVE_BYTES:
                    yield from _save(store, whole)
                    saved, is_large = time.perf_counter(), period in store.staging.periods()
                receipts += _hold_step(store, step, period, shared)
            whole[period] = receipts
            if is_large or period == periods[-1]:  # what is staged may not fit in memory beside other periods
                yield from _save(store, whole)
                saved = time.perf_counter()
            progress.finish(period)
    except BaseException as error:
        if not isinstance(error, StorageError):
            with suppress(StorageError, OSError):  # the first error is the one to tell
                _save(store, whole)
        raise
    finally:
        store.stop_sharing()


def share_periods(store: Store, due: Sequence[int]) -> None:
    """Set a second process going on these stale periods, if that would pay and none is."""
    outline, settings = store.plan.outline, store.plan.settings
    is_small = len(outline.exposure_ids) * len(outline.outcome_ids) <= MOST_PAIRS and not settings.pooled
    if store.sharing or not is_small or thread_count() < 2 or settings.compute.scheduler is not None:
        return
    jobs = {}
    for period in due:
        steps = [(step, store.tasks(step, period)) for step in store.period_steps if step.reads]
        if all(_is_due(store, step, task, period) for step, tasks in steps for task in tasks):
            jobs[period] = Job(store.plan.periods[period], [(s.reads, s.writes, tasks) for s, tasks in steps])
    if len(jobs) >= FEWEST_PERIODS:
        with suppress(OSError):
            store.sharing = Sharing(jobs)


def refresh_study(store: Store, step: Step) -> list[Receipt]:
    """The receipts of a step over all periods, once it is current and committed."""
    store.sweep()
    store.withdraw()
    [task] = store.tasks(step, None)
    version, written = {task.name: task.fingerprint}, {}
    if _is_due(store, step, task, None):
        stored = Stored(store.warehouse, store.catalog, (*step.reads, *step.writes))
        frames, record = task.run(stored, store.plan.settings)
        for table in step.writes:
            fits = [{"asset": table.name, "period_id": None, **record}] if step.recorded else []
            if isinstance(rows := frames[table.name], Tail):
                written[table] = Entry(table, None, table.empty(), version, fits, rows)
            else:
                written[table] = Entry(table, None, table.conform(rows), version, fits)
        store.write(written.values())
    return [
        receipt_for(entry)
        if (entry := written.get(table)) and not entry.tail
        else stored_receipt(store.warehouse, table, None, version, entry.fits if entry else [])
        for table in step.writes
    ]


class _Progress:
    """It gives the time so far, since periods that are fitted side by side have none of their own."""

    def __init__(self, store: Store, due: list[int]) -> None:
        self.say, self.name, self.due = store.say, store.plan.name, due
        self.began = self.said = time.perf_counter()

    def finish(self, period: int) -> None:
        now = time.perf_counter()
        is_news = len(self.due) <= LISTED_PERIODS or period == self.due[-1] or now - self.said > QUIET_SECONDS
        if period in self.due and is_news:
            place = f"{self.due.index(period) + 1} of {len(self.due)}"
            label = self.name([period]).removeprefix("period ")
            self.say(f"Period {label} fitted ({place}, {now - self.began:.1f} s so far)")
            self.said = now


def _save(store: Store, whole: dict[int, list[Receipt]]) -> list[list[Receipt]]:
    """Commit the `whole` periods, and give up their receipts. Stage what there is of any other."""
    receipts, periods = list(whole.values()), list(whole)
    whole.clear()
    store.commit(periods)
    store.stage()
    store.close()  # or DuckDB's cache would grow with every period of a backfill
    return receipts


def _stage_side_by_side(store: Store, periods: Sequence[int]) -> None:
    """A step of all periods at once, so that a cluster's workers are kept busy."""
    for step in store.period_steps:
        for entries in _run_step(store, step, periods):
            store.hold(entries)
            store.stage()


def _hold_step(store: Store, step: Step, period: int, shared: Results) -> list[Receipt]:
    wanted = {table: store.wanted_in(period)[table] for table in step.writes}
    if store.is_current(wanted, period):
        return [stored_receipt(store.warehouse, table, period, wanted[table]) for table in step.writes]
    tasks = store.tasks(step, period)
    if all((task.name, task.fingerprint) in shared for task in tasks):
        entries = _entries(store, step, period, {t.name: shared.pop((t.name, t.fingerprint)) for t in tasks})
    else:
        [entries] = _run_step(store, step, [period])
    store.hold(entries)
    return [receipt_for(entry) for entry in entries]


def _run_step(store: Store, step: Step, periods: Sequence[int]) -> Iterator[list[Entry]]:
    due = {p: [task for task in store.tasks(step, p) if _is_due(store, step, task, p)] for p in periods}
    calls = (
        (task, frames, store.plan.settings)
        for period in periods
        if due[period]
        for frames in [store.read(step.reads, period) if step.reads else store.plan.periods[period].rows()]
        for task in due[period]
    )
    compute = store.plan.settings.compute if step.reads and any(due.values()) else ComputeSettings()
    with closing(map_tasks(Task.run, calls, compute)) as results:
        for period in periods:
            yield _entries(store, step, period, {task.name: next(results) for task in due[period]})


def _is_due(store: Store, step: Step, task: Task, period: int | None) -> bool:
    own = {task.name: task.fingerprint}
    return any(task.writes_to(table) and not store.holds(table, period, own) for table in step.writes)


def _entries(store: Store, step: Step, period: int, finished: dict[str, Finished]) -> list[Entry]:
    parts: dict[Table, list[pl.DataFrame]] = {table: [] for table in step.writes}
    fits: dict[Table, list[dict[str, Any]]] = {table: [] for table in step.writes}
    for task in store.tasks(step, period):
        own = {task.name: task.fingerprint}
        for table in filter(task.writes_to, step.writes):
            if store.holds(table, period, own):
                kept = store.get(table, period, own)
                mine = [pl.col(c).eq_missing(value) for c, value in task.part.items() if c in kept.rows]
                parts[table].append(kept.rows.filter(*mine) if mine else kept.rows)
                fits[table] += [fit for fit in kept.fits if fit["computation"] == task.name]
            else:
                frames, record = finished[task.name]
                parts[table].append(table.conform(frames[table.name], is_sorted=table in LONG_TABLES))
                fits[table] += [{"asset": table.name, "period_id": period, **record}] if step.recorded else []
    wanted = store.wanted_in(period)
    return [Entry(table, period, pl.concat(parts[table]), wanted[table], fits[table]) for table in parts]
