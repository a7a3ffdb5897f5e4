"""The cost of the 26th weekly period and of the 260th, each landing on a study that has all those before it.

python -m surveillance_platform_tests.benchmarks.many_looks [EXPOSURES CONTROLS OUTCOMES]
"""

import sys
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from surveillance_platform_tests.benchmarks.commands import megabytes, timed_run
from surveillance_platform_tests.benchmarks.large_study import cumulative_counts, new_study
from surveillance_platform_tests.benchmarks.measuring import spread

EARLY, LATE, REPEATS = 26, 260, 3


def main(exposures=10, controls=50, outcomes=100):
    print(
        f"{exposures} exposures, {controls} controls, {outcomes} outcomes; the {REPEATS} periods up to each"
    )
    costs, fitted = {EARLY: [], LATE: []}, 0
    with TemporaryDirectory() as scratch:
        folder = new_study(Path(scratch) / "weekly", {}, outcomes, f"[signal]\nlooks = {LATE}")
        for look, counts in enumerate(cumulative_counts(LATE, exposures, controls, outcomes, pace=0.25), 1):
            counts.write_csv(folder / "inbox" / f"{date(2021, 1, 3) + timedelta(weeks=look):%G-W%V}.csv")
            end = EARLY if look <= EARLY else LATE
            if look == end - REPEATS:
                print(f"  a backfill of periods {fitted + 1}-{look}: {timed_run(folder)}", flush=True)
            elif look > end - REPEATS:
                costs[end].append(timed_run(folder))
            if look == end:
                fitted = look
                print(f"  after period {look}: {megabytes(folder)}", flush=True)
    for name in ("seconds", "cpu_seconds", "peak_gib"):
        early, late = ([getattr(cost, name) for cost in costs[end]] for end in (EARLY, LATE))
        ratio = np.median(late) / np.median(early)
        print(f"  {name}: {spread(early, 2)}, then {spread(late, 2)}: {ratio:.2f} times")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
