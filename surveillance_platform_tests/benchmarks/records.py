"""Time and memory from patient records to likelihoods, at full size and at a tenth of it.

    python -m surveillance_platform_tests.benchmarks.records [--people 5000000] [--designs sccs ...]

Each reading runs in a process of its own, so that its peak memory is its own. Exits 1 if any takes 4 GiB.
"""

import argparse
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from surveillance_platform.records import read_study
from surveillance_platform.simulation.patients import DESIGNS, Population, records_toml, simulate_patients
from surveillance_platform.study import load_study
from surveillance_platform_tests.benchmarks.reading import apart, peak_mib

MOST_MIB = 4096
EVENTS_EACH = 4
# With the five usual biases, so with late claims, and with each design's strata, ages and seasons.
SHAPE = Population(exposures=4, controls=95, outcomes=5, looks=12, uptake=0.275, rate=0.01)


def write_records(folder, people):
    """As CSV. A pilot finds the rate that gives the events wanted."""
    pilot = simulate_patients(replace(SHAPE, patients=50_000))
    population = replace(SHAPE, patients=people, rate=SHAPE.rate * EVENTS_EACH * 50_500 / pilot.events.height)
    folder.mkdir(parents=True)
    sizes = []
    for name, rows in simulate_patients(population)._asdict().items():
        rows.write_csv(folder / f"{name}.csv")
        sizes.append(f"{rows.height:,} {name}")
    return ", ".join(sizes)


def measure(folder):
    start = time.perf_counter()
    likelihoods = read_study(load_study(folder)).likelihoods.height
    return likelihoods, time.perf_counter() - start, peak_mib()


def read(folder, design):
    """Under the default washout, which is more work than none."""
    shutil.rmtree(folder / ".surveil", ignore_errors=True)
    lines = records_toml(SHAPE, design).splitlines()
    (folder / "study.toml").write_text("\n".join(line for line in lines if "washout" not in line))
    return apart(measure, folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--people", type=int, default=5_000_000)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    options = parser.parse_args()
    peaks = []
    with tempfile.TemporaryDirectory() as scratch:
        folders = {size: Path(scratch) / str(size) for size in (1000, options.people // 10, options.people)}
        for size, folder in folders.items():
            print(apart(write_records, folder / "inbox", size), flush=True)
        warm, *folders = folders.values()
        for design in options.designs:
            read(warm, design)  # compiles
            (_, tenth, _), (likelihoods, seconds, peak) = (read(folder, design) for folder in folders)
            print(
                f"{design:11}{likelihoods:,} likelihoods {seconds:6.1f} s {peak:6.0f} MiB; "
                f"{seconds / tenth:.1f} times the {tenth:.1f} s of a tenth",
                flush=True,
            )
            peaks.append(peak)
    return max(peaks) >= MOST_MIB


if __name__ == "__main__":
    sys.exit(main())
