"""Whole commands of this checkout and of the first release, in turns, with that release's settings.

SURVEIL_REFERENCE_DATA=... python -m surveillance_platform_tests.benchmarks.against_release [CASE ...]

The release is taken from git's history, and runs on the libraries that are installed now.
"""

import io
import shutil
import subprocess
import sys
import tarfile
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from surveillance_platform_tests.benchmarks import large_study, run_overhead
from surveillance_platform_tests.benchmarks.commands import ROOT, megabytes, timed_run
from surveillance_platform_tests.benchmarks.measuring import real_data, spread

RELEASE = "93fe1e0"
REPEATS = 3
ROBUST = 'preset = "robust"\n'
ORIGINAL = {"release": "", "now": large_study.ORIGINAL}  # the first release had no presets


class Bench:
    def __init__(self, scratch):
        self.scratch, self.numbers = scratch, count()
        self.sources = {"release": scratch / RELEASE, "now": ROOT}
        archive = subprocess.check_output(["git", "archive", RELEASE, "surveillance_platform"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(self.sources["release"], filter="data")
        for side, source in self.sources.items():  # compiles, and fills the other caches
            timed_run(self.real(ORIGINAL[side], "last_period = 3"), source=source)

    def folder(self):
        return self.scratch / f"study{next(self.numbers)}"

    def real(self, before, after=""):
        return run_overhead.new_study(self.folder(), run_overhead.SETTINGS + after, before)

    def controls(self, before):
        (folder := self.folder()).joinpath("inbox").mkdir(parents=True)
        shutil.copyfile(real_data("eumaeus-ccae/counts.csv"), folder / "inbox" / "counts.csv")
        (folder / "study.toml").write_text(before + '[monitor]\noutcomes = []\nnegative_controls = "rest"')
        return folder


def compare(title, costs, first="release", second="now"):
    print(title)
    for name in ("seconds", "cpu_seconds", "peak_gib"):
        one, other = ([getattr(cost, name) for cost in costs[side]] for side in (first, second))
        ratios = spread(np.divide(one, other), 2)
        print(
            f"  {name}: {first} {np.median(one):.2f}, {second} {np.median(other):.2f}; ratio {ratios}",
            flush=True,
        )


def real_periods(bench):
    whole, idle = ({side: [] for side in (*bench.sources, "robust")} for _ in range(2))
    timed_run(bench.real(ROBUST))
    for _ in range(REPEATS):
        folders = {side: bench.real(ORIGINAL[side]) for side in bench.sources}
        for side, source in bench.sources.items():
            whole[side].append(timed_run(folders[side], source=source))
            idle[side].append(timed_run(folders[side], source=source))
        whole["robust"].append(timed_run(bench.real(ROBUST)))
    compare("The 12 real periods", whole)
    print(*(f"  {side}: {megabytes(folder)}" for side, folder in folders.items()), sep="\n")
    compare("The same, with nothing to do", idle)
    compare("The same, under the robust preset", whole, "robust", "now")


def compilation(bench):
    """What a first run takes beyond the same run with its kernels compiled."""
    extra = {}
    for side, source in bench.sources.items():
        cache = {"NUMBA_CACHE_DIR": str(bench.folder())}
        cold, warm = (
            timed_run(bench.real(ORIGINAL[side], "last_period = 1"), source=source, **cache) for _ in range(2)
        )
        extra[side] = cold.seconds - warm.seconds
    then, now = extra.values()
    print(f"First compilation\n  seconds: release {then:.1f}, now {now:.1f}; ratio {then / now:.2f}")


def evaluation(bench):
    costs = {
        side: [timed_run(bench.controls(ORIGINAL[side]), "evaluate", source)]
        for side, source in bench.sources.items()
    }
    compare("surveil evaluate on the real controls", costs)


def robust_evaluation(bench):
    timed_run(bench.real(ROBUST, "last_period = 1"))
    costs = {
        side: [timed_run(bench.controls(line), "evaluate")]
        for side, line in (("robust", ROBUST), ("now", ORIGINAL["now"]))
    }
    compare("surveil evaluate under the robust preset", costs, "robust", "now")


def network(bench):
    [counts], costs, sizes = large_study.cumulative_counts(1, 100, 100, 2000), {}, []
    for side, source in bench.sources.items():
        folder = large_study.new_study(bench.folder(), {1: counts}, 2000, before=ORIGINAL[side])
        costs[side] = [timed_run(folder, source=source)]
        sizes.append(f"  {side}: {costs[side][0].lines:,} lines on the terminal, {megabytes(folder)}")
        shutil.rmtree(folder)
    compare("One period of 100 exposures, 100 controls and 2,000 outcomes", costs)
    print(*sizes, sep="\n")


CASES = {case.__name__: case for case in (real_periods, compilation, evaluation, network, robust_evaluation)}

if __name__ == "__main__":
    if run_overhead.PROFILES is None:
        print("SURVEIL_REFERENCE_DATA is not set, so nothing is measured against the release.")
        sys.exit()
    with TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch))
        for name in sys.argv[1:] or CASES:
            CASES[name](bench)
