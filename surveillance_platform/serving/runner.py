"""Running a study's Dagster jobs in this process, as the commands do."""

import os
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache, cached_property
from itertools import groupby
from pathlib import Path

import dagster as dg
from sqlalchemy.exc import DBAPIError

from surveillance_platform.alerts.health import note_success, noting_failure
from surveillance_platform.alerts.notifier import attended
from surveillance_platform.pipeline import record
from surveillance_platform.pipeline.naming import READ_RECORDS, Names
from surveillance_platform.pipeline.resources import open_store
from surveillance_platform.pipeline.study_definitions import study_definitions
from surveillance_platform.refresh.computing import share_periods
from surveillance_platform.refresh.publishing import is_published
from surveillance_platform.refresh.settled import note_settled, sources_hash
from surveillance_platform.refresh.store import Store
from surveillance_platform.serving.instance import instance_home, open_instance
from surveillance_platform.serving.interrupts import keeping_interrupts
from surveillance_platform.store import StorageError, settle_snapshot
from surveillance_platform.store.connection import check_path
from surveillance_platform.store.locks import alive, turn
from surveillance_platform.study import load_study
from surveillance_platform.study.folder import SETTINGS_FILE

# Events still reach the instance, and errors are raised to the command.
_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


class Runner:
    """Made by `open_runner`."""

    def __init__(self, store: Store, instance: dg.DagsterInstance) -> None:
        self.store, self.instance, self.say = store, instance, store.say
        self._say_once = cache(store.say)
        self.names = Names.of(store.plan.study)

    def update(self, periods: Collection[int] | None = None, force: bool = False) -> list[int]:
        """Fit the stale ones among these periods, or among all, then publish. Returns those fitted."""
        with noting_failure(self.names.folder):
            fitted = self._update(periods, force)
        note_success(self.store.plan.study)
        return fitted

    def _update(self, periods: Collection[int] | None, force: bool) -> list[int]:
        store = self.store
        store.sweep()
        asked = [period for period in store.plan.periods if periods is None or period in periods]
        if force:
            store.invalidate(asked)
        stale = store.stale_periods()
        due = [period for period in stale if period in asked]
        self.say(
            f"Fitting {store.plan.name(due)}." if due else f"Nothing to fit in {store.plan.name(asked)}."
        )
        if store.plan.settings.records.design and (due or not is_published(store)):
            self.run_job(READ_RECORDS)  # read already; this puts it on Dagster's record
        # One run, unless its range would take in a stale period that was not asked for.
        for is_asked, span in groupby(stale, due.__contains__):
            if is_asked:
                self.run_job("fit", record.range_tags(list(span)))
        if not is_published(store):
            self.say("Summarising, and publishing the tables and the report.")
            self.run_job("publish")
        return due

    def run_job(self, name: str, tags: dict[str, str] | None = None) -> None:
        """Run the job `<study>_<name>`, and raise whatever error it ends with."""
        from surveillance_platform.serving.compiling import CompileNotice  # which loads Numba

        run_id, notice = str(uuid.uuid4()), CompileNotice(self._say_once)
        with keeping_interrupts(), alive(self.names.folder, run_id), notice.watching(), closing(self.store):
            self._definitions.resolve_job_def(self.names(name)).execute_in_process(
                run_config=_QUIET,
                instance=self.instance,
                run_id=run_id,
                tags=tags,
                resources={self.names("store"): self.store},
            )

    @cached_property
    def _definitions(self) -> dg.Definitions:
        return study_definitions(self.store.plan.study)


@contextmanager
def open_runner(
    folder: str | os.PathLike[str], say: Callable[[str], None], fits_all: bool = False
) -> Iterator[Runner]:
    """Take the study's turn and validate its folder. Other runs wait until this ends.

    If the caller `fits_all` stale periods, work on them may begin while Dagster starts.
    """
    path = Path(folder).resolve()
    if not (path / SETTINGS_FILE).is_file():
        load_study(folder)  # which says how to make one
    check_path(path)
    with (
        turn(path, say),
        attended(path, lambda line: say(f"Warning: {line}")),
        open_store(path, say) as store,
        ExitStack() as starting,
    ):
        starting.enter_context(noting_failure(path))
        if has_records := load_study(folder).settings.records.design:
            say("Reading the records.")
        sources = None if has_records else sources_hash(path)  # records may lie anywhere
        periods, home = store.plan.periods, path / ".surveil" / "dagster"
        try:
            if fits_all:
                share_periods(store, store.stale_periods())
            with open_instance(home := instance_home(path)) as instance:
                runner = Runner(store, instance)
                record.fail_dead_runs(instance, runner.names)
                record.set_partitions(instance, runner.names, periods)
                record.observe(instance, runner.names, store)
                starting.close()
                yield runner
        except dg.DagsterExecutionInterruptedError:
            raise KeyboardInterrupt from None
        except Exception as error:
            # The storage for PostgreSQL wraps a refused connection in an error of its own.
            fault = error if isinstance(error, DBAPIError) else error.__cause__
            if not isinstance(fault, DBAPIError):
                raise
            home = home.resolve()
            own = f"delete {home}, which holds no results"
            raise StorageError(
                f"Dagster's run history in {home} cannot be written: {str(fault.orig).strip()}. "
                f"Is the disk full? If not, {own if path in home.parents else 'check its database'}."
            ) from None
        finally:
            store.stop_sharing()
        if waiting := settle_snapshot(store.plan.study):
            say(f"Warning: {waiting}")
        elif not store.stale_periods() and is_published(store):
            store.close()
            note_settled(store.plan.study, sources, store.plan.name(list(periods)))
