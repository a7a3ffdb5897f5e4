"""A study small enough to run many times, and ways to drive it and read it as a user would."""

import io
import json
import shutil
import sys
from contextlib import closing, redirect_stdout
from types import SimpleNamespace

import numpy as np
import polars as pl
from click.testing import CliRunner

from surveillance_platform.cli import main
from surveillance_platform.store import open_results, query_frame, read_table
from surveillance_platform.store.steps import Output, Step
from surveillance_platform.store.study_store import Store
from surveillance_platform.tables import TABLES

SURVEIL = [sys.executable, "-m", "surveillance_platform"]
CONTROLS = [f"c{number}" for number in range(8)]
SETTINGS = {
    "monitor": {"outcomes": ["fever", "rash"], "negative_controls": CONTROLS},
    "sampler": {"chains": 2, "draws": 500},
    "schedule": {"settle_seconds": 1},
}
# These say when and how often a study ran, and not what it found.
RECORDS = ("fits", "signal_history", "study_changes")


def counts(period, fever_ratio=1.0):
    """Cumulative counts. `fever_ratio` is the rate ratio of fever with exposure a; `spare` has no role."""
    pairs = [(exposure, outcome) for exposure in "ab" for outcome in [*CONTROLS, "fever", "rash", "spare"]]
    bias = np.random.default_rng(0).normal(0, 0.1, len(pairs))
    ratios = np.exp(bias) * [fever_ratio if pair == ("a", "fever") else 1 for pair in pairs]
    # The outcomes of interest get their expected counts, so that only a planted signal is one.
    noise = np.random.default_rng(1).poisson(20 * np.exp(bias), (period, len(pairs))).sum(axis=0)
    is_control = [outcome in CONTROLS for _, outcome in pairs]
    observed = np.where(is_control, noise, np.round(20 * period * ratios / np.exp(bias)).astype(int))
    frame = pl.DataFrame(pairs, ["exposure_id", "outcome_id"], orient="row")
    return frame.with_columns(period_id=period, observed=observed, expected=20.0 * period)


def land(folder, period, frame=None):
    path = folder / "inbox" / f"period_{period}.csv"
    (counts(period) if frame is None else frame).write_csv(path)
    return path


def configure(folder, name="small", preset="original", **sections):
    """Write `study.toml`: `SETTINGS`, with these sections' keys on top. This preset is the quicker."""
    top = {"name": name, "preset": preset}
    lines = [
        f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in top.items() if value is not None
    ]
    for section in {**SETTINGS, **sections}:
        keys = SETTINGS.get(section, {}) | sections.get(section, {})
        lines += [f"[{section}]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())]
    (folder / "study.toml").write_text("\n".join(lines), encoding="utf-8")


def create(folder, periods=(1, 2), **settings):
    (folder / "inbox").mkdir(parents=True)
    configure(folder, **settings)
    for period in periods:
        land(folder, period)
    return folder


def copy(folder, destination):
    return shutil.copytree(folder, destination)


def surveil(*arguments, status=0):
    """Run a command in this process, and return click's result."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def update(folder):
    """What `surveil run` does and prints, in half the time, by calling what Dagster's ops call."""
    from surveillance_platform.alerts import health
    from surveillance_platform.alerts.notifier import notifying
    from surveillance_platform.cli.latest_period import print_latest_period
    from surveillance_platform.pipeline.assets import assets_of, published
    from surveillance_platform.pipeline.ops import materialize
    from surveillance_platform.store.locks import run_lock

    said = []
    with (
        run_lock(folder),
        notifying(folder, said.append),
        health.noting_failure(folder),
        closing(Store(folder, said.append)) as store,
    ):
        stale = store.stale_periods()
        for asset in sum(assets_of(store.study.settings), ()):
            materialize(store, asset, stale if asset.is_partitioned else [None])
        published.results_duckdb(store)
        published.report_html(store)
    with redirect_stdout(io.StringIO()) as printed:
        print_latest_period(folder)
    return SimpleNamespace(stdout=printed.getvalue(), stderr="\n".join(said))


def output(tables, period=None, name="any", fingerprint=""):
    """For `Warehouse.write`: these rows, by table or by its name, as if one step had made them."""
    frames = {TABLES.get(table, table): rows for table, rows in tables.items()}
    return Output(Step(name, fingerprint, tuple(frames), period, is_recorded=False), frames)


def query(folder, sql):
    with open_results(folder) as connection:
        return query_frame(connection, sql)


def published(folder):
    """Every published table that depends only on the study's folder."""
    with open_results(folder) as connection:
        return {name: read_table(connection, name) for name in TABLES if name not in RECORDS}


def differing(tables, others):
    return [name for name, frame in tables.items() if not frame.equals(others[name])]


def fitted_by(folder, action):
    """The sampling that `action` adds to `fits`, as a set of (period, computation)."""
    last = query(folder, "SELECT max(fit_id) FROM fits").item()
    action()
    rows = query(folder, f"SELECT period_id, computation FROM fits WHERE fit_id > {last}").rows()
    return {row for row in rows if row[1] in ("bias", "factor", "pairwise") or row[1].startswith("rank")}
