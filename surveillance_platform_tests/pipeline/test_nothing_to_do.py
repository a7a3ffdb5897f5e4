"""The store knows a current study without Dagster or its input, and sees any change at all."""

import json
import os
import subprocess
import sys
from contextlib import closing

import pytest

from surveillance_platform.report.publication import is_published
from surveillance_platform.store.study_store import Store
from surveillance_platform_tests.small_study import configure, counts, land, surveil
from surveillance_platform_tests.store.test_reviews_file import LINE

LOADED = """if True:
    import sys
    from surveillance_platform.cli import main
    main(["run", sys.argv[1]], standalone_mode=False)
    print("Loaded:", *sorted({"altair", "dagster", "fastexcel", "numba", "scipy"} & set(sys.modules)))
"""


def is_current(folder):
    with closing(Store(folder)) as store:
        return not store.stale_periods() and is_published(store)


def test_a_run_with_nothing_to_do_prints_the_results_and_loads_no_heavy_library(small):
    quick = subprocess.run([sys.executable, "-c", LOADED, small], capture_output=True, text=True, check=True)
    full = surveil("run", small, "--force")
    assert (quick.stdout, quick.stderr) == (f"{full.stdout}Loaded:\n", "Nothing to fit in periods 1-2.\n")


def in_disguise(folder):
    before = (path := folder / "inbox" / "period_2.csv").stat()
    path.write_bytes(path.read_bytes().replace(b"40.0", b"41.0"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def write(name, text=""):
    def change(folder):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)

    return change


CHANGES = {
    "a correction of the same size and time": in_disguise,
    "a new period": lambda folder: land(folder, 3, counts(3)),
    "a renamed file": lambda folder: (folder / "inbox" / "period_2.csv").rename(folder / "inbox" / "2.csv"),
    "an ignored file, which is warned of": write("inbox/period_3.csv.part"),
    "a setting": lambda folder: configure(folder, signal={"threshold": 0.9}),
    "a truth": write("truth/effects.csv", "exposure_id,outcome_id,theta\na,fever,0"),
    "a review": write("reviews.jsonl", json.dumps(LINE)),
    "a client's log": write("results.duckdb.wal"),
    "the snapshot": lambda folder: (folder / "results.duckdb").touch(),
    "the report": lambda folder: (folder / "report.html").write_text("altered"),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_any_change_is_seen(small, change):
    assert is_current(small)
    change(small)
    assert not is_current(small)


def test_a_study_with_a_period_left_unfitted_is_published_and_not_current(small):
    land(small, 3)
    surveil("run", small, "--periods", 2)
    with closing(Store(small)) as store:
        assert is_published(store) and store.stale_periods() == [3]
