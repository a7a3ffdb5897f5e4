"""The tree scan on all of ICD-10-CM against a plain NumPy scan: time, memory, cores and ten times the cases.

Each case runs in a process of its own. Times are of a whole `sp.scan`, from the files, once it is compiled.
"""

import os
import resource
import subprocess
import sys
import time

import numpy as np
import polars as pl

import surveillance_platform as sp
from surveillance_platform_tests.benchmarks.measuring import real_data, timed
from surveillance_platform_tests.scanning import plain

FOLDER, REPLICATES = real_data("tree-scan/icd10cm"), 999


def data_of(kind, times):
    """The file; or more cases, drawn from its expected counts or from its own cases."""
    path = FOLDER / f"{kind}.csv.gz"
    if times == 1:
        return path
    rows, random = pl.read_csv(path), np.random.default_rng(1)
    if kind == "counts":
        return rows.with_columns(
            expected=times * pl.col("expected"), observed=random.poisson(times * rows["expected"])
        )
    codes = pl.read_csv(FOLDER / "counts.csv.gz")
    days = rows.select(pl.col("day").repeat_by("observed").explode())["day"]
    which = np.repeat(np.arange(len(codes)), random.poisson(times * codes["expected"]))
    cases = pl.DataFrame({"outcome_id": codes["outcome_id"][which], "day": random.choice(days, len(which))})
    return cases.group_by("outcome_id", "day").len("observed")


def ours(kind, times, calibrated):
    data, tree = data_of(kind, int(times)), FOLDER / "tree.csv.gz"
    sp.scan(data, tree, 19, calibrated=False)
    began = time.perf_counter()
    cpu, _ = timed(sp.scan, data, tree, REPLICATES, calibrated == "calibrated")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{cpu:5.1f} CPU s, {time.perf_counter() - began:5.1f} s, {peak:4.0f} MiB")


def in_numpy(kind, replicates):
    """Its CPU seconds for all the replicates, scaled up from a few, and without the reading."""
    rows = pl.read_csv(FOLDER / f"{kind}.csv.gz")
    codes = rows["outcome_id"].unique(maintain_order=True)
    _, matrix = plain.membership(pl.read_csv(FOLDER / "tree.csv.gz"), codes)
    if kind == "counts":
        seconds, _ = timed(
            plain.count_scan, matrix, *(rows[n].to_numpy() for n in ("observed", "expected")), replicates
        )
    else:
        places = rows["outcome_id"].cast(pl.Enum(codes)).to_physical().cast(int)
        cases = (np.repeat(each.to_numpy(), rows["observed"]) for each in (places, rows["day"] - 1))
        seconds, _ = timed(plain.day_scan, matrix, *cases, 56, replicates)
    return seconds * (REPLICATES + 1) / (replicates + 1)


def main():
    for kind in ("counts", "days"):
        cases = [("classic", 1, 1), ("calibrated", 1, 1), ("calibrated", 1, 2), ("calibrated", 10, 1)]
        for method, times, cores in cases:
            print(f"{kind}, {method}, {times:2} times the cases, {cores} core(s): ", end="", flush=True)
            threads = {f"{name}_THREADS": "1" for name in ("POLARS_MAX", "OPENBLAS_NUM")}
            environment = os.environ | threads | {"NUMBA_NUM_THREADS": str(cores)}
            command = [sys.executable, "-m", __spec__.name, kind, str(times), method]
            subprocess.run(command, env=environment, check=True, stderr=subprocess.DEVNULL)
    for kind, few in (("counts", 999), ("days", 19)):  # last, since a child inherits its parent's peak memory
        print(f"{kind}, plain NumPy: {in_numpy(kind, few):.1f} CPU s")


if __name__ == "__main__":
    if FOLDER is None:
        sys.exit("It needs SURVEIL_REFERENCE_DATA.")
    ours(*sys.argv[1:]) if sys.argv[1:] else main()
