import os
import stat
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import duckdb
import polars as pl
import pytest

from surveillance_platform.store import StorageError, Warehouse, migrations, open_results, query_frame, schema
from surveillance_platform.store.connection import connect
from surveillance_platform.study import Settings, Study
from surveillance_platform.tables import TABLES, Column
from surveillance_platform.tables.declaration import TEXT
from surveillance_platform.tables.effects import DATABASE_SPREAD
from surveillance_platform.tables.inputs import EXPOSURE_NAMES, LIKELIHOODS, MONITORED_SET
from surveillance_platform.tables.views import VIEWS
from surveillance_platform_tests.small_study import output, query

PATTERN = {"exposure_ids": ["a", "b"], "observed": 2.0, "expected": 0.5}
AWKWARD = "007'\"; DROP TABLE fits; -- é\n<b>"


@pytest.fixture
def warehouse(tmp_path):
    folder = tmp_path / "it's a [study]* 100%"
    folder.mkdir()
    with closing(Warehouse(Study(folder, Settings()))) as opened:
        yield opened


def likelihoods(period, observed):
    row = {"period_id": period, "exposure_id": AWKWARD, "observed": observed, "point": [0.1, 1 / 3]}
    rows = LIKELIHOODS.complete(pl.DataFrame([row | {"patterns": [PATTERN]}]))
    return output({LIKELIHOODS: rows}, period, "input", str(observed))


def stored(warehouse):
    with closing(warehouse):
        return warehouse.read(LIKELIHOODS).select("period_id", "observed").rows()


def alter(path, statement):
    path.chmod(0o644)
    with duckdb.connect(path) as connection:
        connection.execute(statement)


def test_the_arms_of_a_union_get_their_own_rows(tmp_path):
    with connect(tmp_path / "any.duckdb") as connection:
        connection.execute("""
            CREATE TABLE days AS SELECT i::INT AS n, DATE '2020-01-01' + i::INT AS day FROM range(100) r(i);
            CREATE TABLE ends AS SELECT (i % 10)::INT AS a, (50 + i % 10)::INT AS b FROM range(1000) r(i);
            CREATE VIEW spells AS SELECT x.day AS opens, coalesce(y.day, DATE '2999-12-31') AS shuts
            FROM ends JOIN days x ON x.n = a LEFT JOIN days y ON y.n = b""")
        arms = (
            f"SELECT {end}, count(*) FROM spells WHERE opens <= shuts GROUP BY 1"
            for end in ("opens", "shuts")
        )
        assert len({day for day, _ in connection.execute(" UNION ALL ".join(arms)).fetchall()}) == 20


def test_rows_come_back_exactly_whatever_the_order_of_their_columns(warehouse):
    rows = likelihoods(1, 5).frames[LIKELIHOODS]
    warehouse.write([output({LIKELIHOODS: rows.select(rows.columns[::-1])}, 1)])
    assert warehouse.read(LIKELIHOODS, 1).equals(rows)


def test_a_write_deletes_its_periods_stale_rows_and_keeps_the_current_ones(warehouse):
    def spread(model, fingerprint):
        rows = DATABASE_SPREAD.complete(pl.DataFrame({"period_id": 1, "model": model}))
        made = output({DATABASE_SPREAD: rows}, 1, model, fingerprint)
        return replace(made, step=replace(made.step, part={"model": model}))

    warehouse.write([likelihoods(1, 5), spread("factor", "old"), spread("pairwise", "old")])
    wanted = [likelihoods(1, 6), spread("factor", "new"), spread("pairwise", "old")]
    warehouse.write(wanted[:1], [each.step for each in wanted])
    assert warehouse.catalog() == {1: {"input": "6", "factor": None, "pairwise": "old"}}
    assert warehouse.read(DATABASE_SPREAD)["model"].to_list() == ["pairwise"]
    warehouse.write(wanted[1:2], [each.step for each in wanted])
    assert warehouse.read(DATABASE_SPREAD)["model"].to_list() == ["factor", "pairwise"]
    assert stored(warehouse) == [(1, 6)]


def test_a_write_replaces_its_own_period_alone(warehouse):
    warehouse.write([likelihoods(1, 5), likelihoods(2, 6)])
    warehouse.write([likelihoods(2, 7)])
    assert stored(warehouse) == [(1, 5), (2, 7)]
    warehouse.withdraw([1])
    assert stored(warehouse) == [(2, 7)]
    assert warehouse.catalog() == {2: {"input": "7"}}


def test_a_long_table_read_by_period_comes_back_in_the_same_order(warehouse, monkeypatch):
    warehouse.write([likelihoods(10, 5), likelihoods(-1, 6), likelihoods(9, 7)])
    at_once = stored(warehouse)
    monkeypatch.setattr("surveillance_platform.store.connection.ROWS_AT_ONCE", 2)
    assert stored(warehouse) == at_once == [(-1, 6), (9, 7), (10, 5)]


def test_a_write_that_fails_changes_nothing(warehouse):
    warehouse.write([likelihoods(1, 5)])
    before = warehouse.catalog(), warehouse.revision()
    with pytest.raises(StorageError):
        warehouse.write([likelihoods(1, 6), output({MONITORED_SET: pl.DataFrame({"unknown": [1]})}, 1)])
    assert stored(warehouse) == [(1, 5)]
    assert (warehouse.catalog(), warehouse.revision()) == before


def test_the_snapshot_is_read_only_and_has_the_declared_columns_and_comments(warehouse):
    warehouse.publish()
    assert not stat.S_IMODE(warehouse.study.results.stat().st_mode) & 0o222
    with open_results(warehouse.study.folder) as connection:
        comments = query_frame(connection, "FROM duckdb_columns()")
        for table in [*TABLES.values(), *(view.table for view in VIEWS.values())]:
            assert query_frame(connection, f"FROM {table.name}").schema == table.schema
            assert comments.filter(table_name=table.name)["comment"].to_list() == [
                column.description for column in table.columns
            ]


def test_a_log_left_by_a_client_is_never_replayed(warehouse):
    warehouse.write([likelihoods(1, 5)])
    warehouse.publish()
    results = warehouse.study.results
    results.chmod(0o644)
    crash = """if True:
        import duckdb, os, sys
        connection = duckdb.connect(sys.argv[1])
        connection.sql("DELETE FROM likelihoods")
        os._exit(0)
    """
    subprocess.run([sys.executable, "-c", crash, results], check=True)
    assert results.with_name("results.duckdb.wal").exists()
    assert not warehouse.is_published()
    assert query(results.parent, "FROM likelihoods").height == 1
    warehouse.publish()
    with duckdb.connect(results, read_only=True) as connection:
        assert connection.sql("SELECT observed FROM likelihoods").fetchall() == [(5,)]


@pytest.mark.parametrize("spoil", [os.remove, lambda path: (path.chmod(0o644), path.write_text("junk"))])
def test_a_spoiled_snapshot_is_published_again(warehouse, spoil):
    warehouse.write([likelihoods(1, 5)])
    warehouse.publish()
    assert warehouse.is_published()
    spoil(warehouse.study.results)
    assert not warehouse.is_published()
    warehouse.publish()
    assert query(warehouse.study.folder, "FROM likelihoods").height == 1


def test_a_damaged_database_is_reported_with_the_way_out(warehouse):
    warehouse.write([likelihoods(1, 5)])
    warehouse.publish()
    warehouse.path.write_text("junk")
    with pytest.raises(StorageError, match="delete it"):
        warehouse.catalog()
    warehouse.path.unlink()
    assert stored(warehouse) == [(1, 5)]


def test_a_newer_format_is_refused_untouched(warehouse):
    warehouse.publish()
    for path in (warehouse.path, warehouse.study.results):
        alter(path, "UPDATE meta.warehouse SET format_version = 99")
    content = warehouse.path.read_bytes()
    for use in (warehouse.publish, warehouse.catalog, lambda: query(warehouse.study.folder, "FROM fits")):
        with pytest.raises(schema.FormatError, match=r"format version 99.*upgrade"):
            use()
    assert warehouse.path.read_bytes() == content


def test_every_older_format_has_a_migration():
    assert sorted(migrations.MIGRATIONS) == list(range(1, schema.FORMAT_VERSION))


def test_migrations_run_in_order_and_all_or_none(warehouse, monkeypatch):
    warehouse.write([likelihoods(1, 5)])
    warehouse.close()
    now = schema.FORMAT_VERSION
    monkeypatch.setattr(schema, "FORMAT_VERSION", now + 2)
    monkeypatch.setitem(migrations.MIGRATIONS, now, "UPDATE likelihoods SET observed = observed + 1")
    monkeypatch.setitem(migrations.MIGRATIONS, now + 1, "UPDATE no_such_table SET observed = 0")
    with pytest.raises(StorageError):
        warehouse.catalog()
    monkeypatch.setitem(migrations.MIGRATIONS, now + 1, "UPDATE likelihoods SET observed = observed * 10")
    assert stored(warehouse) == stored(warehouse) == [(1, 60)]


def test_a_new_column_needs_no_migration(warehouse, monkeypatch, request):
    warehouse.write([output({EXPOSURE_NAMES: pl.DataFrame({"exposure_id": ["a"]})})])
    warehouse.close()
    wider = replace(EXPOSURE_NAMES, values=(*EXPOSURE_NAMES.values, Column("maker", TEXT, "Who makes it.")))
    monkeypatch.setitem(TABLES, wider.name, wider)
    schema._layout.cache_clear()
    request.addfinalizer(schema._layout.cache_clear)
    warehouse.publish()
    assert query(warehouse.study.folder, "SELECT exposure_id, maker FROM exposure_names").rows() == [
        ("a", None)
    ]


def test_duckdb_1_reads_every_table_and_view(small_original):
    old = os.environ.get("SURVEIL_OLD_DUCKDB")
    if not old and not os.environ.get("CI"):
        pytest.skip("SURVEIL_OLD_DUCKDB does not name a folder that holds DuckDB 1.x")
    script = """if True:
        import duckdb, sys
        connection = duckdb.connect(sys.argv[1], read_only=True)
        sizes = [len(connection.sql(f"FROM {name}").fetchall()) for name in sys.argv[2:]]
        print(duckdb.__version__[:2], *sizes)
    """
    names = [*TABLES, *VIEWS]
    command = [sys.executable, "-c", script, small_original / "results.duckdb", *names]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": old}, text=True)
    with open_results(small_original) as connection:
        assert printed.split() == ["1.", *(str(query_frame(connection, f"FROM {n}").height) for n in names)]
