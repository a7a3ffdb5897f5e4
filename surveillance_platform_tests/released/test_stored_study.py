"""What a release stored opens whole: in today's format, and in a later one that renames things."""

import shutil
import sqlite3
import tarfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import dagster as dg
import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform.pipeline.dagster_internals import open_instance
from surveillance_platform.serving.instance import instance_home
from surveillance_platform.store import migrations, open_results, query_frame, read_table, schema
from surveillance_platform.tables import TABLES
from surveillance_platform.version import VERSION
from surveillance_platform_tests.alerts.servers import webhook
from surveillance_platform_tests.small_study import RECORDS, counts, land, query, surveil, update

FIRST, RELEASES = "93fe1e0", sorted(path.parent.name for path in Path(__file__).parent.glob("*/study.tar.xz"))
# A later format is imitated on the first release's study, which goes through every migration on its way.
in_each_format = pytest.mark.parametrize(
    ("study", "is_older"), [*((release, False) for release in RELEASES), (FIRST, True)], indirect=["study"]
)


@pytest.fixture
def study(request, tmp_path):
    """As a release stored it; by default the first."""
    with tarfile.open(Path(__file__).with_name(getattr(request, "param", FIRST)) / "study.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "small"


def files_of_record(study):
    return {path: path.read_bytes() for path in [*study.glob("reviews.jsonl"), *study.glob("reports/*")]}


def as_stored(study):
    """Every table, read with none of the product's code."""
    with duckdb.connect(study / "results.duckdb", read_only=True) as connection:
        names = connection.sql("SELECT table_name FROM duckdb_tables() WHERE schema_name = 'main'").fetchall()
        return {name: pl.DataFrame(connection.sql(f"FROM {name} ORDER BY ALL")) for (name,) in names}


def history(study):
    """Each run's status, time and number of events, from Dagster's own files."""
    folder = study / ".surveil" / "dagster" / "history"
    with closing(sqlite3.connect(folder / "runs.db")) as runs:
        runs.execute("ATTACH ? AS log", [str(folder / "event_log.db")])
        events = "SELECT count(*) FROM log.event_logs WHERE run_id = runs.run_id"
        return runs.execute(f"SELECT run_id, status, start_time, ({events}) FROM runs ORDER BY id").fetchall()


def in_the_next_format(study, monkeypatch):
    """As if the study had stored `signal_history` and `fits.seed` under names that a migration changes."""
    for path in (study / "results.duckdb", study / ".surveil" / "warehouse.duckdb"):
        with duckdb.connect(path) as connection:
            migrations.upgrade(connection, path)
            connection.execute(
                "ALTER TABLE signal_history RENAME TO alarms; ALTER TABLE fits RENAME seed TO s"
            )
    migration = "ALTER TABLE alarms RENAME TO signal_history; ALTER TABLE fits RENAME s TO seed"
    monkeypatch.setitem(migrations.MIGRATIONS, schema.FORMAT_VERSION, migration)
    monkeypatch.setattr(schema, "FORMAT_VERSION", schema.FORMAT_VERSION + 1)


@in_each_format
def test_sql_and_export_read_it_whole_and_leave_it_alone(study, monkeypatch, is_older):
    stored = as_stored(study)
    assert stored["signal_history"]["event"].to_list() == ["raised", "withdrawn", "raised"]
    if is_older:
        in_the_next_format(study, monkeypatch)
    content = (study / "results.duckdb").read_bytes()
    printed = surveil(
        "sql", study, "SELECT count(seed) n FROM fits UNION ALL SELECT count(*) FROM signal_history"
    )
    assert printed.stdout.split() == ["n", str(stored["fits"].height), "3"]
    surveil("export", study, "-f", "parquet")
    for name, rows in stored.items():
        exported = pl.read_parquet(study / "export" / "tables" / f"{name}.parquet")
        assert_frame_equal(exported.select(rows.columns), rows, check_row_order=False, check_exact=True)
    assert "Wrote 1 figure" in surveil("export", study, "--only", "heatmap_theta", "--max-views", 1).stdout
    assert (study / "results.duckdb").read_bytes() == content


@in_each_format
def test_a_run_upgrades_it_in_place_with_its_records_and_its_run_history(study, monkeypatch, is_older):
    stored, runs, files = as_stored(study), history(study), files_of_record(study)
    if is_older:
        in_the_next_format(study, monkeypatch)
        (study / "study.toml").write_text(f'preset = "original"\n{(study / "study.toml").read_text()}')
    land(study, 4, counts(4, fever_ratio=4))
    with webhook() as hook, (study / "study.toml").open("a", encoding="utf-8", buffering=1) as settings:
        settings.write(f'\n[notify]\nurls = ["{hook.url}"]\n')
        output = update(study) if is_older else surveil("run", study)
        again = update(study)
    now, told = as_stored(study), [] if is_older else ["small: the rule has changed"]
    assert output.stderr.count("The calibrated test now raises the signals") == len(told)
    assert "rule has changed" not in again.stderr + again.stdout
    if files:  # the first release had no reviews, messages or kept reports
        assert len(files) == 3 and files.items() <= files_of_record(study).items()
        assert now["signal_reviews"].equals(stored["signal_reviews"]) and stored["signal_reviews"].height == 2
        assert now["pair_findings"]["review"].drop_nulls().to_list() == ["under_assessment"]
        assert hook.titles() == ["small: the study is failing", "small: 1 new signal: fever with a", *told]
        assert "many" not in hook.messages[0][1] and "240 events, against 60.0" in hook.messages[1][1]
    else:
        assert output.stdout.startswith("Earlier signals that await review") and hook.titles() == told
    assert {"period-3.html", "period-4.html"} <= {path.name for path in (study / "reports").iterdir()}
    assert now["study_changes"].filter(kind="release")["old_value", "new_value"].rows() == [
        ("0.1.0", VERSION)
    ]
    assert now["fits"]["version"].unique(maintain_order=True).to_list() == ["0.1.0", VERSION]
    assert query(study, "SELECT format_version FROM meta.warehouse").item() == schema.FORMAT_VERSION
    for name in stored.keys() & {*RECORDS, "evaluation_trials"}:
        assert now[name].select(stored[name].columns).head(stored[name].height).equals(stored[name])
    assert now["signal_history"].height == 3 and now["periods"]["period_id"].to_list() == [1, 2, 3, 4]
    # Another processor rounds differently, so a refit is the same only within Monte Carlo error.
    for name in ("factor_posterior", "pairwise_posterior") if is_older else ():
        shift = now[name].filter(pl.col("period_id") < 4)["theta_mean"] - stored[name]["theta_mean"]
        assert (shift.abs() < 0.25 * stored[name]["theta_sd"]).all()
    with open_instance(instance_home(study)) as instance:
        kept = instance.get_run_records(ascending=True)[: len(runs)]
        assert runs == [
            (run.run_id, run.status.value, record.start_time, len(instance.all_logs(run.run_id)))
            for record in kept
            for run in [record.dagster_run]
        ]
        events = instance.fetch_materializations(dg.AssetKey(["small", "signals"]), limit=100).records
    assert len(runs) >= 7 and len({event.run_id for event in events} & {run[0] for run in runs}) == 4


def test_a_backup_of_an_older_format_is_restored_with_its_records(study, monkeypatch):
    stored = as_stored(study)
    in_the_next_format(study, monkeypatch)
    shutil.rmtree(study / ".surveil")
    update(study)
    for name in stored.keys() & RECORDS:
        assert as_stored(study)[name].head(stored[name].height)[stored[name].columns].equals(stored[name])


def test_a_migration_that_fails_is_an_error_for_every_command_and_loses_nothing(study, monkeypatch):
    in_the_next_format(study, monkeypatch)
    monkeypatch.setitem(
        migrations.MIGRATIONS, schema.FORMAT_VERSION - 1, "DELETE FROM fits; FROM no_such_table"
    )
    shutil.rmtree(study / ".surveil")
    content = (study / "results.duckdb").read_bytes()
    for command in (["sql", study, "FROM fits"], ["export", study], ["run", study]):
        assert "could not be upgraded" in surveil(*command, status=2).stderr
    assert (study / "results.duckdb").read_bytes() == content


def test_a_connection_of_ones_own_to_an_older_format_is_refused(study, monkeypatch):
    in_the_next_format(study, monkeypatch)
    with (
        duckdb.connect(study / "results.duckdb", read_only=True) as connection,
        pytest.raises(schema.FormatError, match="open_results"),
    ):
        read_table(connection, "signal_history")


def test_a_table_that_is_newer_than_the_snapshot_is_empty_and_one_that_was_lost_is_an_error(
    small, monkeypatch, request
):
    (small / "results.duckdb").chmod(0o644)
    with duckdb.connect(small / "results.duckdb") as connection:
        connection.execute("DROP TABLE signals")
    assert "has lost signals" in surveil("export", small, "-f", "csv", status=1).stderr
    monkeypatch.setitem(TABLES, "later", replace(TABLES["periods"], name="later"))
    schema._layout.cache_clear()
    request.addfinalizer(schema._layout.cache_clear)
    with open_results(small) as connection:
        assert query_frame(connection, "FROM later").equals(TABLES["periods"].empty())


@pytest.mark.parametrize("study", RELEASES, indirect=True)
def test_its_signals_are_in_the_overview_and_can_be_reviewed_before_any_run(study):
    assert query(study, "SELECT outcome FROM overview WHERE finding = 'signal'").item() == "fever"
    assert query(study, "FROM pair_findings").height == 4
    surveil("review", study, "a", "fever", "--status", "validated", "--note", "Why")
    assert "with a: validated" in surveil("review", study).stdout


@pytest.mark.parametrize("study", RELEASES, indirect=True)
def test_a_period_that_is_not_refitted_after_an_upgrade_keeps_its_rows(study):
    before = as_stored(study)["factor_posterior"].filter(pl.col("period_id") < 3)
    surveil("run", study, "--periods", 3)
    assert query(study, "FROM periods")["status"].to_list() == ["stale", "stale", "current"]
    assert as_stored(study)["factor_posterior"].filter(pl.col("period_id") < 3).equals(before)
