"""Time and memory to read the same patient records from CSV, DuckDB and SQLite.

    python -m surveillance_platform_tests.benchmarks.record_sources [--people 1000000]

Each reading runs in a process of its own, so that its peak memory is its own. Exits 1 if results differ.
"""

import argparse
import shutil
import sqlite3
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import polars as pl

from surveillance_platform.inputs.columns import Headings
from surveillance_platform.inputs.containers import file_tables
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.records import read_study
from surveillance_platform.simulation.patients import records_toml
from surveillance_platform.study import Settings, load_study
from surveillance_platform_tests.benchmarks.reading import apart, peak_mib
from surveillance_platform_tests.benchmarks.records import SHAPE, write_records

SOURCES = ["csv", "duckdb", "sqlite", "sqlite, seconds"]


def convert(inbox, source, target):
    """SQLite has its dates as text, or as seconds from 1970 like Eunomia."""
    import duckdb  # here, so that a process that reads CSV does not load it early

    target.mkdir(parents=True)
    for path in inbox.iterdir():
        rows = pl.read_csv(path, try_parse_dates=True)
        if source == "duckdb":
            with duckdb.connect(target / "records.duckdb") as connection:
                connection.read_csv(str(path)).create(path.stem)
            continue
        dates = pl.col(pl.Date)
        rows = rows.with_columns(dates.cast(str) if source == "sqlite" else dates.dt.epoch("s").cast(float))
        with closing(sqlite3.connect(target / "records.sqlite")) as connection, connection:
            connection.execute(f"CREATE TABLE {path.stem} ({', '.join(rows.columns)})")
            insert = f"INSERT INTO {path.stem} VALUES ({', '.join('?' * rows.width)})"
            connection.executemany(insert, rows.iter_rows())


def scan(folder):
    """Every cell, and no more."""
    start = time.process_time()
    for path in (folder / "inbox").iterdir():
        for table in file_tables(path, path.name, Headings(Settings().input), Issues()):
            for _ in table.batches(dict(enumerate(table.header))):
                pass
    return time.process_time() - start, peak_mib()


def analyse(folder):
    shutil.rmtree(folder / ".surveil", ignore_errors=True)
    start = time.process_time()
    likelihoods = read_study(load_study(folder)).likelihoods
    return time.process_time() - start, peak_mib(), likelihoods.serialize(format="json")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--people", type=int, default=1_000_000)
    options = parser.parse_args()
    results = set()
    with tempfile.TemporaryDirectory() as scratch:
        folders = {source: Path(scratch) / str(at) for at, source in enumerate(SOURCES)}
        print(apart(write_records, folders["csv"] / "inbox", options.people))
        for source, folder in folders.items():
            if source != "csv":
                apart(convert, folders["csv"] / "inbox", source, folder / "inbox")
            (folder / "study.toml").write_text(records_toml(SHAPE, "scri"))
        apart(analyse, folders["csv"])  # compiles
        for source, folder in folders.items():
            (seconds, peak), (in_all, peak_in_all, result) = apart(scan, folder), apart(analyse, folder)
            print(
                f"{source:16}tables {seconds:5.1f} CPU s {peak:5.0f} MiB; "
                f"to likelihoods {in_all:5.1f} CPU s {peak_in_all:5.0f} MiB",
                flush=True,
            )
            results.add(result)
    return len(results) > 1


if __name__ == "__main__":
    sys.exit(main())
