"""Timing commands in processes of their own, as a user meets them."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from surveillance_platform.store.files import file_state
from surveillance_platform_tests.serving.deployment import ENDED, deployed, until
from surveillance_platform_tests.small_study import SURVEIL

ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_gib: float
    lines: int

    def __str__(self):
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} CPU s), peak memory {self.peak_gib:.2f} GiB"


def _environment():
    """So that a study keeps its own run history, and Python its bytecode, as an installed one does."""
    unwanted = ("DAGSTER_HOME", "PYTHONDONTWRITEBYTECODE", "PYTHONPATH")
    return {name: value for name, value in os.environ.items() if name not in unwanted}


def timed_run(folder, command="run", source=ROOT, **variables):
    """With the package that is in the folder `source`."""
    start = time.perf_counter()
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": source}
    with subprocess.Popen([*SURVEIL, command, folder], env=_environment() | variables, **options) as process:
        messages = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(messages)
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    seconds, cpu_seconds = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    return Cost(seconds, cpu_seconds, peak_bytes / 2**30, messages.count("\n"))


def megabytes(folder):
    return ", ".join(
        f"{name} {(folder / name).stat().st_size / 1e6:,.1f} MB" for name in ("results.duckdb", "report.html")
    )


def under_the_sensor(folder, file, source=ROOT):
    """The cost to every process of `surveil ui` of a `file` that lands.

    The seconds are those of the run alone, since the wait for the sensor's next tick is a matter of chance.
    """
    environment = _environment() | {"PYTHONPATH": str(source)}
    with deployed([*SURVEIL, "ui", folder], folder / "ui.log", env=environment, cwd=source) as ui:
        ui.until_sensor_says(f"{folder.name}_inbox_sensor", "Everything is current")
        before, report = _family_cpu(ui.process.pid), file_state(folder / "report.html")
        file.rename(folder / "inbox" / file.name)
        until(lambda: file_state(folder / "report.html") != report, "the report")
        until(lambda: all(run["status"] in ENDED for run in ui.runs()), "the runs to end")
        run = ui.runs()[-1]
        return Cost(run["endTime"] - run["startTime"], _family_cpu(ui.process.pid) - before, 0, 0)


def _family_cpu(pid):
    """A process that has ended counts among the children's times of the one that waited for it."""
    total, head = 0, psutil.Process(pid)
    for process in [head, *head.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total
