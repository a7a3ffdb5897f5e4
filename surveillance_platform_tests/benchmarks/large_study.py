"""A backfill of a large study, here and on a Dask scheduler with two workers. Exits 1 if their tables differ.

python -m surveillance_platform_tests.benchmarks.large_study
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from surveillance_platform.tables import TABLES
from surveillance_platform_tests.benchmarks.commands import megabytes, timed_run
from surveillance_platform_tests.cluster import two_workers
from surveillance_platform_tests.small_study import RECORDS, query

EXPOSURES, CONTROLS, OUTCOMES, PERIODS = 20, 100, 200, 12
# A large fit that misses its diagnostics is run up to 32 times as long, which would hide every other cost.
FIXED_LENGTH = "[sampler]\nmax_draws = 2000\n"


def cumulative_counts(periods, exposures=EXPOSURES, controls=CONTROLS, outcomes=OUTCOMES, pace=1.0):
    """Biased counts with effects of rank 2, from rare outcomes to common ones."""
    random = np.random.default_rng(1)
    shape = (exposures, outcomes + controls)
    effects = random.normal(0, 0.4, (exposures, 2)) @ random.normal(0, 0.4, (2, outcomes))
    bias = random.normal(random.normal(0, 0.15, (exposures, 1)), 0.2, shape)
    log_ratios = bias + np.pad(effects, [(0, 0), (0, controls)])
    expected = pace * random.lognormal(0, 0.5, (exposures, 1)) * random.lognormal(1, 1.2, shape[1])
    exposure_ids, outcome_ids = np.indices(shape).reshape(2, -1)
    observed = np.zeros(shape, np.int64)
    for period in range(1, periods + 1):
        observed = observed + random.poisson(expected * np.exp(log_ratios))
        counts = {"observed": observed.ravel(), "expected": period * expected.ravel()}
        yield pl.DataFrame({"exposure_id": exposure_ids, "outcome_id": outcome_ids, **counts})


def new_study(folder, looks, outcomes=OUTCOMES, more=""):
    (folder / "inbox").mkdir(parents=True)
    monitor = f'[monitor]\noutcomes = {list(range(outcomes))}\nnegative_controls = "rest"\n'
    (folder / "study.toml").write_text('preset = "robust"\n' + monitor + more)
    for period, counts in looks.items():
        counts.write_csv(folder / "inbox" / f"period_{period}.csv")
    return folder


def checksums(folder):
    """Of every table that depends only on the study's data, without holding any in memory."""
    names = set(TABLES) - {*RECORDS, "study_settings"}
    return {name: query(folder, f"SELECT count(*), bit_xor(hash(t)) FROM {name} t").row(0) for name in names}


def main():
    def study(name, periods, more=""):
        looks = dict(enumerate(cumulative_counts(periods), 1))
        return new_study(Path(scratch) / name, looks, more=FIXED_LENGTH + more)

    print(f"{EXPOSURES} exposures, {CONTROLS} controls, {OUTCOMES} outcomes of interest")
    with TemporaryDirectory() as scratch:
        timed_run(study("compile", 1))
        print(f"  {PERIODS} periods here: {timed_run(here := study('here', PERIODS))}; {megabytes(here)}")
        with two_workers(scratch, stderr=subprocess.DEVNULL) as client:
            for periods in (PERIODS, 3 * PERIODS):
                folder = study(str(periods), periods, f'[compute]\nscheduler = "{client.scheduler.address}"')
                print(f"  {periods} periods on the cluster, the driver alone: {timed_run(folder)}")
            print(
                "  tasks of each worker:",
                *client.run(lambda dask_worker: dask_worker.state.executed_count).values(),
            )
        ours, theirs = checksums(here), checksums(Path(scratch) / str(PERIODS))
    if differing := sorted(name for name in ours if ours[name] != theirs[name]):
        sys.exit(f"These differ on the cluster: {', '.join(differing)}")
    print(f"  all {len(ours)} tables are the same on the cluster")


if __name__ == "__main__":
    main()
