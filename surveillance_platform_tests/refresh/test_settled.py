"""A run with nothing to do takes a short cut, and any change at all closes it."""

import os
import subprocess
import sys

import pytest

from surveillance_platform.refresh.settled import note_settled, settled_periods, sources_hash
from surveillance_platform.study import load_study
from surveillance_platform_tests.small_study import configure, copy, counts, land, surveil

LOADED = """if True:
    import sys
    from surveillance_platform.cli import main
    main(["run", sys.argv[1]], standalone_mode=False)
    print("Loaded:", *sorted({"altair", "dagster", "numba", "scipy"} & set(sys.modules)))
"""


@pytest.fixture(scope="module")
def settled(small_original, tmp_path_factory):
    folder = copy(small_original, tmp_path_factory.mktemp("settled") / "small")
    assert settled_periods(folder) is None  # a copy is another study
    return folder, surveil("run", folder)


def test_it_prints_what_a_full_run_does_and_loads_no_heavy_library(settled):
    folder, full = settled
    quick = subprocess.run([sys.executable, "-c", LOADED, folder], capture_output=True, text=True, check=True)
    assert (quick.stdout, quick.stderr) == (f"{full.stdout}Loaded:\n", full.stderr)


def in_disguise(folder):
    before = (path := folder / "inbox" / "period_2.csv").stat()
    path.write_bytes(path.read_bytes().replace(b"40.0", b"41.0"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def touch(name):
    def change(folder):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).touch()

    return change


CHANGES = {
    "a correction of the same size and time": in_disguise,
    "a new period": lambda folder: land(folder, 3, counts(3)),
    "a renamed file": lambda folder: (folder / "inbox" / "period_2.csv").rename(folder / "inbox" / "2.csv"),
    "an ignored file, which is warned of": touch("inbox/period_3.csv.part"),
    "a setting": lambda folder: configure(folder, signal={"threshold": 0.9}),
    "a truth": touch("truth/effects.csv"),
    "a review": touch("reviews.jsonl"),
    "a client's log": touch("results.duckdb.wal"),
    "a killed run": touch(".surveil/running/lost"),
    "the snapshot": touch("results.duckdb"),
    "the warehouse": touch(".surveil/warehouse.duckdb"),
    "the report": lambda folder: (folder / "report.html").write_text("altered"),
    "the note": lambda folder: (folder / ".surveil" / "settled.json").write_text("[1,"),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_any_change_is_seen(small, change):
    note_settled(load_study(small), sources_hash(small), [1, 2])
    assert settled_periods(small) == [1, 2]
    change(small)
    assert settled_periods(small) is None


def test_a_study_with_a_period_left_unfitted_is_not_settled(small):
    land(small, 3)
    surveil("run", small, "--periods", 2)
    assert settled_periods(small) is None
