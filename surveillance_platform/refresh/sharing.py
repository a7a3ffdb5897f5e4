"""Sharing a backfill of small periods with a second process, which also works while Dagster starts.

Such periods are bound by Python, and leave a core idle. Both processes claim the next one by making its
folder, and the second leaves its results there. Only the first stores them, and it computes whatever the
second does not finish, for any reason.
"""

import gc
import os
import pickle
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

import polars as pl

from surveillance_platform.inference.threads import thread_count
from surveillance_platform.refresh.plan import PeriodPlan
from surveillance_platform.refresh.receipts import LONG_TABLES
from surveillance_platform.refresh.steps import Finished, Task
from surveillance_platform.tables import Table

FEWEST_PERIODS, MOST_PAIRS = 4, 10_000
"""Fewer periods would be done before the second process had started, and larger ones use every core."""
_MOST_WAITING, _POLL_SECONDS = 12, 0.005

Results = dict[tuple[str, str], Finished]
"""By each task's name and fingerprint."""


class Job(NamedTuple):
    """A period with nothing to reuse, and for each step, what it reads, what it writes and its tasks."""

    plan: PeriodPlan
    steps: Sequence[tuple[Sequence[Table], Sequence[Table], Sequence[Task]]]

    def run(self) -> Results:
        frames, results = dict(self.plan.rows()), Results()
        for reads, writes, tasks in self.steps:
            read = {table.name: frames[table.name] for table in reads}
            done = [task.run(read, self.plan.settings) for task in tasks]
            results |= {(task.name, task.fingerprint): each for task, each in zip(tasks, done, strict=True)}
            for table in writes:
                own = (made for task, (made, _) in zip(tasks, done, strict=True) if task.writes_to(table))
                frames[table.name] = pl.concat(
                    table.conform(made[table.name], table in LONG_TABLES) for made in own
                )
        return results


class Sharing:
    """`take` the periods in order, and then `close` it."""

    def __init__(self, jobs: Mapping[int, Job]) -> None:
        self._jobs, self._ready = dict(jobs), dict[int, Results]()
        self._folder = Path(mkdtemp(prefix="surveil-"))
        (self._folder / "jobs").write_bytes(pickle.dumps(self._jobs))
        threads = str(max(1, thread_count() // 2))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, self._folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "NUMBA_NUM_THREADS": threads},
        )

    def take(self, period: int) -> Results:
        """Empty if the period is the caller's to compute. While it is under way, a later one is done here."""
        if self._jobs.pop(period, None) is None or period in self._ready or _claim(self._folder, period):
            return self._ready.pop(period, {})
        done = self._folder / str(period) / "done"
        while not (done.exists() or (self._folder / "ended").exists() or self._process.poll() is not None):
            if (
                self._ready
                or (later := next((p for p in self._jobs if _claim(self._folder, p)), None)) is None
            ):
                time.sleep(_POLL_SECONDS)
                continue
            self._ready[later] = {}
            with suppress(Exception):  # it comes again in its own period's turn
                self._ready[later] = self._jobs[later].run()
        if not done.exists():
            return {}
        with done.open("rb") as file:
            results = pickle.load(file)
        done.unlink()
        return results

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()
        shutil.rmtree(self._folder, ignore_errors=True)


def _claim(folder: Path, name: int | str) -> bool:
    try:
        (folder / str(name)).mkdir()
    except OSError:
        return False
    return True


def _work(folder: Path) -> None:
    from numba.core import event

    class NoCompiling(event.Listener):
        """The first process says that it compiles, and two must not write to the cache at once."""

        def on_start(self, started: event.Event) -> None:
            raise SystemExit

        def on_end(self, ended: event.Event) -> None:
            pass

    event.register("numba:compile", NoCompiling())
    for period, job in pickle.loads((folder / "jobs").read_bytes()).items():
        while len([*folder.glob("*/done")]) >= _MOST_WAITING:
            time.sleep(10 * _POLL_SECONDS)
        if _claim(folder, period):
            with (draft := folder / str(period) / "draft").open("wb") as file:
                pickle.dump(job.run(), file)
            draft.rename(draft.with_name("done"))


def _end_with_parent(folder: Path) -> None:
    """Standard input closes however the parent dies."""
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _main(folder: Path) -> None:
    """It lives as long as its parent, so that one of the two deletes the folder."""
    gc.set_threshold(1_000_000)
    threading.Thread(target=_end_with_parent, args=[folder]).start()
    with suppress(BaseException):  # the first process meets the same error, and tells it
        _work(folder)
    if not _claim(folder, "ended"):
        os._exit(1)


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
