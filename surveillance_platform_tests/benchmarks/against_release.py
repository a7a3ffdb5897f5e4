"""Whole commands under the default settings, with this checkout and with the last release in turns.

SURVEIL_REFERENCE_DATA=... python -m surveillance_platform_tests.benchmarks.against_release [CASE ...]

The release is taken from git's history, and runs on the libraries that are installed now.
"""

import io
import json
import os
import pickle
import shutil
import subprocess
import sys
import tarfile
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from surveillance_platform_tests.benchmarks import large_study, reference_fit
from surveillance_platform_tests.benchmarks.commands import ROOT, megabytes, timed_run, under_the_sensor
from surveillance_platform_tests.benchmarks.measuring import least_ess, real_data, spread
from surveillance_platform_tests.fitting import REFERENCE_CASE
from surveillance_platform_tests.small_study import query

RELEASE = "afd06c4"
REPEATS = 3
PROFILES = real_data("eumaeus-ccae/likelihood_profile.csv")
ROBUST = 'preset = "robust"\n'  # the default, which the release must be told
MONITOR = '[monitor]\noutcomes = [73302, 74194, 193530, 195500, 197494]\nnegative_controls = "rest"\n'


class Bench:
    def __init__(self, scratch):
        self.scratch, self.numbers = scratch, count()
        self.sources = {"release": scratch / RELEASE, "now": ROOT}
        archive = subprocess.check_output(["git", "archive", RELEASE, "surveillance_platform"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(self.sources["release"], filter="data")
        for source in self.sources.values():  # compiles, and fills the other caches
            timed_run(self.study(MONITOR + "last_period = 3"), source=source)

    def folder(self):
        return self.scratch / f"study{next(self.numbers)}"

    def study(self, settings=MONITOR, data=PROFILES):
        (folder := self.folder()).joinpath("inbox").mkdir(parents=True)
        shutil.copyfile(data, folder / "inbox" / data.name)
        (folder / "study.toml").write_text(ROBUST + settings)
        return folder

    def compare(self, title, measure, repeats=REPEATS):
        """`measure(source)` gives the `Cost` of one side."""
        costs = [[measure(source) for source in self.sources.values()] for _ in range(repeats)]
        print(title)
        for name in ("seconds", "cpu_seconds", "peak_gib"):
            then, now = np.array([[getattr(cost, name) for cost in pair] for pair in costs]).T
            if then.all():
                ratios = spread(now / then, 2)
                print(
                    f"  {name}: release {np.median(then):.2f}, now {spread(now, 2)}; ratio {ratios}",
                    flush=True,
                )


def one_fit(bench):
    """The least bulk ESS over theta of both models, mu and tau, for each CPU second of `sp.fit`."""
    path, costs = str(real_data("eumaeus-ccae/counts.csv")), {name: [] for name in bench.sources}
    for first in range(1, 21, 4):
        for name, source in bench.sources.items():
            arguments = json.dumps([path, REFERENCE_CASE, list(range(first, first + 4))])
            command = [sys.executable, "-P", reference_fit.__file__, arguments]
            fits = pickle.loads(
                subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)})
            )
            costs[name] += [(seconds, least_ess(*draws)) for seconds, draws in fits]
    print("sp.fit of the reference case, over 20 seeds")
    rates = {}
    for name, each in costs.items():
        seconds, ess = np.transpose(each)
        rates[name] = ess / seconds
        print(f"  {name}: {spread(seconds, 3)} CPU s for a least ESS of {spread(ess, 0)}")
    print(f"  ratio {spread(rates['now'] / rates['release'], 2)}", flush=True)


def real_periods(bench):
    folders = {}

    def whole(source):
        folders[source] = bench.study()
        return timed_run(folders[source], source=source)

    bench.compare("The 12 real periods", whole)
    print(f"  {megabytes(folders[ROOT])}")
    bench.compare("The same, with nothing to do", lambda source: timed_run(folders[source], source=source))


def sensor(bench):
    rows = pl.read_csv(PROFILES, infer_schema=False)
    is_last = pl.col("period_id") == "12"
    rows.filter(~is_last).write_csv(earlier := bench.scratch / "earlier.csv")

    def last_period(source):
        timed_run(folder := bench.study(data=earlier), source=source)
        rows.filter(is_last).write_csv(folder / "last.csv")
        return under_the_sensor(folder, folder / "last.csv", source)

    bench.compare("The 12th real period, under the sensor", last_period, 2)


def compilation(bench):
    """What a first run takes beyond the same run with its kernels compiled."""
    cache = {"NUMBA_CACHE_DIR": str(bench.folder())}
    cold, warm = (timed_run(bench.study(MONITOR + "last_period = 1"), **cache) for _ in range(2))
    print(f"Compiling adds {cold.seconds - warm.seconds:.1f} s to a machine's first run")


def evaluation(bench):
    folder = bench.study(
        '[monitor]\noutcomes = []\nnegative_controls = "rest"', real_data("eumaeus-ccae/counts.csv")
    )
    print(f"surveil evaluate on the real controls: {timed_run(folder, 'evaluate')}")


def network(bench):
    """With this checkout alone, since the release takes hours."""
    [counts] = large_study.cumulative_counts(1, 100, 100, 2000)
    cost = timed_run(folder := large_study.new_study(bench.folder(), {1: counts}, 2000))
    print(f"One period of 100 exposures, 100 controls and 2,000 outcomes: {cost}")
    print(f"  {cost.lines:,} lines on the terminal, {megabytes(folder)}")
    for table in ("bias_posterior", "factor_posterior", "pairwise_posterior"):
        columns = "list(DISTINCT status), max(rhat), min(least(ess_bulk, ess_tail))"
        statuses, rhat, ess = query(folder, f"SELECT {columns} FROM {table}").row(0)
        print(f"  {table}: {', '.join(statuses)}, R-hat up to {rhat:.3f}, ESS from {ess:.0f}", flush=True)


CASES = {case.__name__: case for case in (one_fit, real_periods, sensor, compilation, evaluation, network)}

if __name__ == "__main__":
    if PROFILES is None:
        print("SURVEIL_REFERENCE_DATA is not set, so nothing is measured against the release.")
        sys.exit()
    with TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch))
        for name in sys.argv[1:] or CASES:
            CASES[name](bench)
