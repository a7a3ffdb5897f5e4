"""Twelve overlapping analyses over 26 weekly looks: the false alarms of a pair, and the time against one.

    python -m surveillance_platform_tests.benchmarks.analyses [--parts counts records time] [--studies 30]

Exits 1 if twelve analyses take over 4 times as long as one, or 4 GiB.
"""

import argparse
import itertools
import resource
import subprocess
import sys
import tempfile
import time
import tomllib
from dataclasses import replace
from pathlib import Path

import polars as pl

from surveillance_platform.records import read_study
from surveillance_platform.simulation.patients import Population, records_toml, write_records_study
from surveillance_platform.study import Study, parse_settings
from surveillance_platform_tests.benchmarks.reading import apart
from surveillance_platform_tests.overlapping_studies import DISJOINT, null_study, pair_verdicts

COUNTS = {
    "30 events": {},
    "300 events": {"events": (300, 300)},
    "10 events, and 300 for a control": {"events": (10, 300)},
    "300 events, with heavy-tailed bias": {"events": (300, 300), "df": 4},
    "100 events, 150 controls, little bias": {"events": (100, 100), "controls": 150, "bias": (0.05, 0)},
    "disjoint analyses that share their bias": {
        "analyses": DISJOINT,
        "events": (100, 10_000),
        "bias": (0.25, 0),
    },
}
NULL = Population(
    patients=100_000, exposures=1, controls=40, outcomes=100, looks=7, uptake=0.6, rate_ratios=(1,)
)
ANALYSES = "".join(
    f'[[analyses]]\nname = "{number}"\nrisk_window = [1, {last}]\n{doses}\n{people}\n'
    for number, (last, doses, people) in enumerate(
        itertools.product(
            (28, 7),
            ("", "doses = [2]"),
            ("", 'people = { sex = "M" }', 'people = { sex = "M", age = [12, 29] }'),
        )
    )
)


def weekly(population, design):
    """The 26 whole weeks from 4 January 2021."""
    text = records_toml(population, design).replace(
        "start = 2021-01-01", 'every = "week"\nstart = 2021-01-04'
    )
    return text.replace(str(population.end), "2021-07-04").replace(
        f"looks = {population.looks}", "looks = 26"
    )


def records_study(seed, design):
    with tempfile.TemporaryDirectory() as scratch:
        write_records_study(replace(NULL, seed=seed), design, Path(scratch))
        settings = parse_settings(tomllib.loads(weekly(NULL, design) + ANALYSES))
        return read_study(Study(Path(scratch), settings)), settings


def print_false_alarms(title, studies):
    rates = pl.concat(pair_verdicts(*each).select(pl.exclude(pl.String).mean()) for each in studies)
    tests, signals, unshared = rates.mean().row(0)
    error = rates["signals"].std() / len(rates) ** 0.5
    print(
        f"{title:42}{signals:6.1%} (SE {error:.1%}); {tests:4.1f} tests; {unshared:5.1%} unshared", flush=True
    )


def command(*arguments):
    """Its seconds, CPU seconds and peak GiB. Call it in a process of its own."""
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "surveillance_platform", *arguments], check=True, capture_output=True
    )
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 2**20


def is_too_slow(design):
    population, found = Population(patients=1_000_000, looks=7), {}
    with tempfile.TemporaryDirectory() as scratch:
        write_records_study(population, design, source := Path(scratch) / "records")
        for name, analyses in (("one", ""), ("twelve", ANALYSES)):
            (folder := Path(scratch) / name).mkdir()
            (folder / "inbox").symlink_to(source / "inbox")
            (folder / "study.toml").write_text(weekly(population, design) + analyses)
            for step in ("check", "run"):
                (folder / ".surveil/record-summary").unlink(missing_ok=True)
                found[name, step] = apart(command, step, folder)
    for step in ("check", "run"):
        (one, one_cpu, _), (twelve, cpu, peak) = found["one", step], found["twelve", step]
        print(
            f"{design:11}{step:6}{one:5.1f} s and {twelve:5.1f} s: {twelve / one:.2f} times "
            f"({cpu / one_cpu:.2f} in CPU), in {peak:.1f} GiB",
            flush=True,
        )
    return any(
        found["twelve", s][0] > 4 * found["one", s][0] or found["twelve", s][2] > 4 for s in ("check", "run")
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--parts", nargs="+", default=["counts", "records", "time"])
    parser.add_argument("--studies", type=int, default=30)
    parser.add_argument("--designs", nargs="+", default=["historical", "concurrent"])
    options = parser.parse_args()
    for title, design in COUNTS.items() if "counts" in options.parts else ():
        print_false_alarms(title, (null_study(seed, **design) for seed in range(options.studies)))
    for design in options.designs if "records" in options.parts else ():
        print_false_alarms(
            f"records, {design}", (records_study(seed, design) for seed in range(options.studies))
        )
    return sum(is_too_slow(design) for design in options.designs if "time" in options.parts) > 0


if __name__ == "__main__":
    sys.exit(main())
