"""Memory and time to read a large EUMAEUS export, of which `where` keeps one analysis.

    python -m surveillance_platform_tests.benchmarks.reading [--gigabytes 1] [--containers csv zip ...]

Each reading runs in a process of its own, so that its peak memory is its own. Exits 1 if any takes 1 GiB.
"""

import argparse
import itertools
import multiprocessing
import resource
import shutil
import sqlite3
import sys
import tempfile
import time
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import polars as pl

from surveillance_platform.inputs import read_inbox, read_source
from surveillance_platform.study import Settings, load_study

TOML = '[input]\nwhere = { method = "HistoricalComparator", analysis_id = 1 }\n'
MOST_MIB = 1024
CONTAINERS = ["csv", "zip", "parquet", "sqlite", "duckdb", "dta"]


def analysis():
    """Counts and profiles of 4 exposures, 60 outcomes and 12 periods."""
    random = np.random.default_rng(1)
    ids = itertools.product(range(4), range(60), range(1, 13))
    counts = pl.DataFrame(list(ids), schema=["exposure_id", "outcome_id", "period_id"], orient="row")
    expected = counts["period_id"].to_numpy() * random.uniform(2, 30, 240).repeat(12)
    counts = counts.with_columns(observed=np.ceil(expected), expected=expected)
    points = np.linspace(-2.30259, 2.30259, 60)
    values = np.outer(counts["observed"], points) - np.outer(expected, np.exp(points))
    point, *value = (";".join(map(str, row.round(5))) for row in (points, *values))
    return counts, counts.drop("observed", "expected").with_columns(
        point=pl.lit(point), value=pl.Series(value)
    )


def write_export(path, size):
    """Kept rows are spread through the file, which is the hard case: no block can be let go whole."""
    _, profiles = analysis()
    n_analyses = -int(-size // len(profiles.write_csv()))
    analyses = pl.DataFrame({"analysis_id": range(1, n_analyses + 1)})
    with path.open("wb") as stream:
        for number, some in enumerate(profiles.iter_slices(16)):
            rows = some.join(analyses, how="cross", maintain_order="left")
            rows = rows.with_columns(database_id=pl.lit("CCAE"), method=pl.lit("HistoricalComparator"))
            rows.write_csv(stream, include_header=number == 0)


def pack(export, container, inbox):
    import duckdb  # here, so that the process that is measured does not load them
    import pandas as pd
    import pyreadstat

    if container == "csv":
        (inbox / export.name).hardlink_to(export)
    elif container == "zip":
        with zipfile.ZipFile(inbox / "results.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.write(export, export.name)
    elif container == "sqlite":
        with closing(sqlite3.connect(inbox / "results.sqlite")) as connection:
            for rows in pd.read_csv(export, chunksize=20_000):
                rows.to_sql("likelihood_profile", connection, index=False, if_exists="append")
    elif container == "duckdb":
        with duckdb.connect(inbox / "results.duckdb") as connection:
            connection.read_csv(str(export)).create("likelihood_profile")
    elif container == "dta":
        pyreadstat.write_dta(pl.read_csv(export), inbox / "likelihood_profile.dta")
    else:
        pl.scan_csv(export).sink_parquet(inbox / "likelihood_profile.parquet")


def measure(folder):
    start = time.process_time()
    kept = read_inbox(load_study(folder)).likelihoods.height
    return kept, time.process_time() - start, peak_mib()


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def apart(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def time_frames():
    for name, frame in zip(("counts", "profiles"), analysis(), strict=True):
        seconds = []
        for _ in range(21):
            start = time.process_time()
            read_source(frame, Settings())
            seconds.append(time.process_time() - start)
        print(f"A frame of {frame.height:,} {name}: {1000 * np.median(seconds):.1f} CPU ms (median of 21)")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--gigabytes", type=float, default=1)
    parser.add_argument("--containers", nargs="+", choices=CONTAINERS, default=CONTAINERS)
    options = parser.parse_args()
    peaks = []
    with tempfile.TemporaryDirectory() as scratch:
        export = Path(scratch) / "likelihood_profile.csv"
        apart(write_export, export, options.gigabytes * 1e9)
        print(f"An export of {export.stat().st_size / 1e9:.2f} GB")
        for container in options.containers:
            folder = Path(scratch) / container
            (folder / "inbox").mkdir(parents=True)
            (folder / "study.toml").write_text(TOML)
            apart(pack, export, container, folder / "inbox")
            for reading in ("first", "cached"):
                kept, seconds, peak = apart(measure, folder)
                print(f"{container:8}{reading:7}{kept:,} profiles kept {seconds:6.1f} CPU s {peak:6.0f} MiB")
                peaks.append(peak)
            shutil.rmtree(folder)
    time_frames()
    return max(peaks) >= MOST_MIB


if __name__ == "__main__":
    sys.exit(main())
