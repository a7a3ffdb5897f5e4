"""A study's stored results, held against its plan: what is stale, and the rules for changing them.

A period's new tables are held as they are computed, and enter the warehouse together, in one transaction. So
the warehouse never holds part of a period. Those of a slow period wait on disk, where they take no memory and
from where a run that was killed resumes.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property

import polars as pl

from surveillance_platform.errors import NotReadyError, SurveillanceError
from surveillance_platform.refresh.plan import Plan
from surveillance_platform.refresh.sharing import Sharing
from surveillance_platform.refresh.steps import Overview, Step, Task
from surveillance_platform.store import Catalog, Entry, Fingerprints, Warehouse
from surveillance_platform.store.decisions import read_decisions, restore_decisions
from surveillance_platform.store.files import discard, partial_of
from surveillance_platform.store.staging import Staging
from surveillance_platform.tables import Table
from surveillance_platform.tables.findings import SIGNAL_REVIEWS
from surveillance_platform.tables.inputs import LIKELIHOODS


class Store:
    """Reads the plan and the catalog once, so its user must hold the study's run lock, and `close` it.

    `steps` are those that a current study has run, in order. `say` is given a line of progress at a time.
    """

    def __init__(self, load: Callable[[], Plan], steps: Sequence[Step], say: Callable[[str], None]) -> None:
        self._load, self.say = load, say
        self.period_steps = [step for step in steps if step.partitioned]
        self.study_steps = [step for step in steps if not step.partitioned]
        self._fault: SurveillanceError | None = None
        self._wanted: dict[int, dict[Table, Fingerprints]] = {}
        self.sharing: Sharing | None = None
        self._current: set[int] = set()
        self._held: dict[tuple[str, int | None], Entry] = {}

    @cached_property
    def plan(self) -> Plan:
        """Reading may take minutes, so one that fails is not tried again."""
        if self._fault is None:
            try:
                return self._load()
            except SurveillanceError as error:
                self._fault = error
        raise self._fault

    @cached_property
    def warehouse(self) -> Warehouse:
        return Warehouse(self.plan.study)

    def close(self) -> None:
        """Close the database, and free its memory, until it is next needed."""
        if "warehouse" in vars(self):
            self.warehouse.close()

    def stop_sharing(self) -> None:
        if self.sharing:
            self.sharing.close()
        self.sharing = None

    @cached_property
    def catalog(self) -> Catalog:
        return self.warehouse.catalog()

    @cached_property
    def decisions(self) -> pl.DataFrame:
        """The table `signal_reviews`, as the study's folder has it."""
        study, stored = self.plan.study, self.read([SIGNAL_REVIEWS])[SIGNAL_REVIEWS.name]
        restore_decisions(study, stored)
        return read_decisions(study, stored)

    @cached_property
    def staging(self) -> Staging:
        return Staging(self.plan.study.private / "staged")

    def tasks(self, step: Step, period: int | None) -> list[Task]:
        if period is None:
            return step.tasks(
                Overview(self.plan, self.catalog, self.stale_periods(), self.decisions, self.say)
            )
        if period not in self.plan.periods:
            raise NotReadyError(f"period {period} is no longer in the inbox, or is outside [monitor]'s range")
        return step.tasks(self.plan.periods[period])

    def wanted(self, steps: Iterable[Step], period: int | None) -> dict[Table, Fingerprints]:
        """The fingerprints that each table of these steps must have to be current."""
        return {
            table: {task.name: task.fingerprint for task in tasks if task.writes_to(table)}
            for step in steps
            for tasks in [self.tasks(step, period)]
            for table in step.writes
        }

    def wanted_in(self, period: int) -> dict[Table, Fingerprints]:
        """As `wanted`, for the whole of a period."""
        if period not in self._wanted:
            self._wanted[period] = self.wanted(self.period_steps, period)
        return self._wanted[period]

    def is_current(self, wanted: Mapping[Table, Fingerprints], period: int | None = None) -> bool:
        return all(self.catalog.get((table.name, period)) == wanted[table] for table in wanted)

    def stale_periods(self) -> list[int]:
        """The periods that are missing from the warehouse, or differ there from the plan."""
        self._current |= {
            p for p in self.plan.periods if p not in self._current and self.is_current(self.wanted_in(p), p)
        }
        return [period for period in self.plan.periods if period not in self._current]

    def revised_periods(self) -> list[int]:
        """The stale periods that were fitted before, on other likelihoods."""
        stored = {period: self.catalog.get((LIKELIHOODS.name, period)) for period in self.stale_periods()}
        return [
            period for period, was in stored.items() if was and was != self.wanted_in(period)[LIKELIHOODS]
        ]

    def withdrawn_periods(self) -> set[int]:
        return {period for _, period in self.catalog if period is not None} - set(self.plan.periods)

    def is_summarised(self) -> bool:
        """Whether the tables over all periods match the periods that are stored."""
        return not self.withdrawn_periods() and self.is_current(self.wanted(self.study_steps, None))

    def holds(self, table: Table, period: int | None, wanted: Fingerprints) -> bool:
        """Whether these computations' rows are at hand: in memory, in the warehouse or staged."""
        return any(has(table, period, wanted) for has in (self._is_held, self._is_written, self._is_staged))

    def get(self, table: Table, period: int, wanted: Fingerprints) -> Entry:
        """The entry that `holds` these computations."""
        if self._is_held(table, period, wanted):
            return self._held[table.name, period]
        if self._is_written(table, period, wanted):
            rows = self.warehouse.read([table], period)[table.name]
            return Entry(table, period, rows, self.catalog[table.name, period])
        if not self._is_staged(table, period, wanted):
            raise NotReadyError(f"{table.name} of period {period} is missing or stale; materialize it first")
        return self.staging.get(table, period)

    def read(self, tables: Collection[Table], period: int | None = None) -> dict[str, pl.DataFrame]:
        """One period's rows, which must be current; or all that the warehouse holds."""
        if period is None:
            return self.warehouse.read(tables) if tables else {}
        return {table.name: self.get(table, period, self.wanted_in(period)[table]).rows for table in tables}

    def hold(self, entries: Iterable[Entry]) -> None:
        """Keep whichever of some periods' entries are new, until `commit`."""
        for entry in entries:
            if entry.fingerprints not in self._versions(entry.table, entry.period):
                self._held[entry.table.name, entry.period] = entry

    def held_bytes(self) -> float:
        return sum(entry.rows.estimated_size() for entry in self._held.values())

    def stage(self) -> None:
        """Move what is held to disk."""
        for key in list(self._held):
            self.staging.put(self._held.pop(key))

    def commit(self, periods: Sequence[int]) -> None:
        """Write the whole of these periods in one transaction, with one table in memory at a time."""
        changed = [
            (table, period, wanted)
            for step in self.period_steps
            for table in step.writes
            for period in periods
            if self.catalog.get((table.name, period)) != (wanted := self.wanted_in(period)[table])
        ]
        if changed:
            self.write(self._taken(table, period, wanted) for table, period, wanted in changed)
        for period in periods:
            self.staging.clear(period)

    def write(self, entries: Iterable[Entry]) -> None:
        """In one transaction."""
        catalog = self.catalog
        catalog |= self.warehouse.write(entries)

    def sweep(self) -> None:
        """Delete what an interrupted run left and no step will use. Only a stale period can resume."""
        for period in set(self.staging.periods()) - set(self.stale_periods()):
            self.staging.clear(period)
        for path in (self.plan.study.results, self.plan.study.report):
            discard(partial_of(path))

    def withdraw(self) -> None:
        """Delete every period that the plan no longer has."""
        if withdrawn := self.withdrawn_periods():
            self.warehouse.withdraw(withdrawn)
            del self.catalog

    def invalidate(self, periods: Collection[int]) -> None:
        """Have these periods, and the tables over all periods, computed again."""
        for period in periods:
            self.staging.clear(period)
        self.warehouse.invalidate(periods, [table for step in self.study_steps for table in step.writes])
        self.catalog = self.warehouse.catalog()
        self._current -= set(periods)

    def _versions(self, table: Table, period: int | None) -> list[Fingerprints | None]:
        staged = None if period is None else self.staging.fingerprints(table, period)
        return [self.catalog.get((table.name, period)), staged]

    def _taken(self, table: Table, period: int, wanted: Fingerprints) -> Entry:
        if (table.name, period) in self._held:
            return self._held.pop((table.name, period))
        if self.staging.fingerprints(table, period) != wanted:
            raise NotReadyError(
                f"{table.name} of period {period} has gone from {self.staging.folder}; run again"
            )
        return self.staging.get(table, period)

    def _is_held(self, table: Table, period: int | None, wanted: Fingerprints) -> bool:
        held = self._held.get((table.name, period))
        return held is not None and wanted.items() <= held.fingerprints.items()

    def _is_written(self, table: Table, period: int | None, wanted: Fingerprints) -> bool:
        return wanted.items() <= self.catalog.get((table.name, period), {}).items()

    def _is_staged(self, table: Table, period: int | None, wanted: Fingerprints) -> bool:
        staged = None if period is None else self.staging.fingerprints(table, period)
        return wanted.items() <= (staged or {}).items()
