"""A command in a process of its own, for tests that kill it, starve it or race it.

It is forked from a server that has only imported libraries, which is half of what a short run costs.
"""

import multiprocessing
import os
import signal
import sys
from functools import partial
from tempfile import NamedTemporaryFile

from surveillance_platform.cli import main

PATIENCE_SECONDS = 300  # which only stops a hang
_SERVER = multiprocessing.get_context("forkserver")
# Not Polars, which starts threads as it is imported, and so cannot be forked.
_SERVER.set_forkserver_preload(
    ["dagster", "dagster.core.storage.event_log", "duckdb", "numba", "scipy.special"]
)


class Command:
    """`before` is called in the new process first."""

    def __init__(self, *arguments, before=None):
        self._log = NamedTemporaryFile("w+", encoding="utf-8")  # noqa: SIM115
        self.process = _SERVER.Process(target=_main, args=([*map(str, arguments)], self._log.name, before))
        self.process.start()

    def signal(self, number):
        if self.process.is_alive():
            os.kill(self.process.pid, number)

    def wait(self):
        """Its exit status, and all that it printed."""
        self.process.join(PATIENCE_SECONDS)
        self.signal(signal.SIGKILL)
        with self._log:
            return self.process.exitcode, self._log.read()


def signalled_before(operation, name, number=signal.SIGKILL):
    """For `before`: it signals itself at one exact moment, which no watcher could hit.

    That is just before a file operation on a path that ends in `name`; or, for a `name` such as "bias 2",
    before that step's "commit" in that period or once it is "committed".
    """
    return partial(_signal_before, operation, name, number)


def _signal_before(operation, name, number):
    from surveillance_platform.store import Warehouse, study_store

    study_store.COMMIT_SECONDS = 0  # so that it commits every step, as a run of a large study does
    pending, write = [number], Warehouse.write

    def audited_write(warehouse, outputs, *others, **options):
        sys.audit("commit", f"{outputs[0].step.name} {outputs[0].step.period}")
        write(warehouse, outputs, *others, **options)
        sys.audit("committed", f"{outputs[0].step.name} {outputs[0].step.period}")

    Warehouse.write = audited_write

    def hook(event, arguments):
        if pending and event == operation and str(arguments[0]).endswith(name):
            os.kill(os.getpid(), pending.pop())

    sys.addaudithook(hook)


def _main(arguments, log, before):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # ignored, if the tests run in the background
    descriptor = os.open(log, os.O_WRONLY | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(descriptor, stream)
    if before:
        before()
    main(arguments)
