"""Running a study's Dagster jobs in this process, as the commands do."""

import signal
import socket
import threading
import uuid
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from functools import cache, cached_property, partial
from itertools import groupby

import dagster as dg
from sqlalchemy.exc import DBAPIError

from surveillance_platform.pipeline import run_history
from surveillance_platform.pipeline.dagster_internals import open_instance, range_tags
from surveillance_platform.pipeline.names import READ_RECORDS, Names
from surveillance_platform.pipeline.ops import period_names
from surveillance_platform.pipeline.resources import StudyResource, check_schedule
from surveillance_platform.pipeline.study_definitions import study_definitions
from surveillance_platform.report.publication import is_published
from surveillance_platform.serving.instance import instance_home
from surveillance_platform.store import StorageError
from surveillance_platform.store.locks import run_marker
from surveillance_platform.store.study_store import Store


@contextmanager
def keeping_interrupts() -> Iterator[None]:
    """Raise `KeyboardInterrupt` at the end, if SIGINT or SIGTERM came and the block swallowed it.

    Dagster handles both during a run, and forgets one that follows the last step. Python writes each
    signal's number to the wakeup socket, whoever handles it.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer, reader.makefile("rb") as numbers:
        writer.setblocking(False)
        previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous)
        writer.shutdown(socket.SHUT_WR)
        if {signal.SIGINT, signal.SIGTERM} & set(numbers.read()):
            raise KeyboardInterrupt


_COMPILING = "Compiling a sampler for this machine. Each takes under a minute, and is kept until an upgrade."
# Events still reach the instance, and errors are raised to the command.
_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


class Runner:
    """Made by `open_runner`."""

    def __init__(self, store: Store, instance: dg.DagsterInstance) -> None:
        self.store, self.instance, self.say = store, instance, store.say
        self._say_once = cache(store.say)
        self.names = Names.of(store.study)

    def update(self, asked: Collection[int], force: bool) -> None:
        """Fit the stale ones among these periods, then publish.

        A period that an earlier run left unfinished is always finished, since it cannot be published.
        """
        store = self.store
        if force:
            store.warehouse.invalidate(asked, [step.name for step in store.steps(None)])
        stale = store.stale_periods()
        due = sorted({*stale} & {*asked, *store.unfinished_periods()})
        self.say(
            f"Fitting {period_names(store, due)}."
            if due
            else f"Nothing to fit in {period_names(store, asked)}."
        )
        if revised := [period for period in store.revised_periods() if period in due]:
            self.say(f"The likelihoods have changed since the last fit of {period_names(store, revised)}.")
        if store.study.settings.records.design and (due or not is_published(store)):
            self.run_job(READ_RECORDS)  # they are read already; this adds that to Dagster's history
        # One run, unless its range would take in a stale period that was not asked for.
        for is_due, span in groupby(stale, due.__contains__):
            if is_due:
                self.run_job("fit", range_tags(list(span)))
        if not is_published(store):
            self.say("Summarising, and publishing the tables and the report.")
            self.run_job("publish")

    def run_job(self, name: str, tags: dict[str, str] | None = None) -> None:
        """Run the job `<study>_<name>`, and raise whatever error it ends with."""
        from surveillance_platform.inference.jit.events import on_compile  # which loads Numba

        run_id, resource = str(uuid.uuid4()), StudyResource(self.store)
        with (
            keeping_interrupts(),
            run_marker(self.names.folder, run_id),
            on_compile(partial(self._say_once, _COMPILING)),
            closing(self.store),
        ):
            try:
                self._definitions.resolve_job_def(self.names(name)).execute_in_process(
                    run_config=_QUIET,
                    instance=self.instance,
                    run_id=run_id,
                    tags=tags,
                    resources={self.names.resource: resource},
                )
            except dg.Failure as failure:
                raise resource.error or failure from None

    @cached_property
    def _definitions(self) -> dg.Definitions:
        return study_definitions(self.store.study)


@contextmanager
def open_runner(store: Store) -> Iterator[Runner]:
    """Validate the study, and open its Dagster instance. The caller holds the study's run lock."""
    folder, home = store.folder, store.folder / ".surveil" / "dagster"
    check_schedule(store.study)
    periods = list(store.input.steps)
    try:
        with open_instance(home := instance_home(folder)) as instance:
            runner = Runner(store, instance)
            run_history.fail_dead_runs(instance, runner.names)
            run_history.set_partitions(instance, runner.names, periods)
            run_history.observe(instance, runner.names, store)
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
            f"Is the disk full? If not, {own if folder in home.parents else 'check its database'}."
        ) from None
