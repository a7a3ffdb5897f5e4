"""Whatever backup is put back, and in whatever state, no run overwrites a record that it does not hold."""

import os
import shutil
from contextlib import closing

import duckdb
import polars as pl
import pytest

from surveillance_platform.store import StorageError, Warehouse
from surveillance_platform.study import Settings, Study
from surveillance_platform.tables.signals import SIGNAL_HISTORY
from surveillance_platform_tests.small_study import copy, output, query, surveil

HISTORY = "SELECT outcome_id FROM signal_history ORDER BY event_id"


def run(folder, *raised):
    """As a run: add these events to the history, and publish."""
    folder.mkdir(exist_ok=True)
    with closing(Warehouse(Study(folder, Settings()))) as warehouse:
        outcomes = [*warehouse.query(HISTORY)["outcome_id"], *raised]
        rows = pl.DataFrame({"outcome_id": outcomes}).with_row_index("event_id", 1)
        warehouse.write([output({SIGNAL_HISTORY: SIGNAL_HISTORY.complete(rows)})])
        return warehouse.publish()


def history(folder):
    return "".join(query(folder, HISTORY)["outcome_id"])


def put(path, content):
    path.unlink(missing_ok=True)
    path.write_bytes(content)


@pytest.fixture(scope="module")
def backups(tmp_path_factory):
    """A study when its history was `a`, and later, when it was `ab`."""
    older = tmp_path_factory.mktemp("backups") / "older"
    run(older, "a")
    run(newer := copy(older, older.with_name("newer")), "b")
    return older, newer


@pytest.fixture
def older(backups, tmp_path):
    return copy(backups[0], tmp_path / "older")


@pytest.fixture
def newer(backups, tmp_path):
    return copy(backups[1], tmp_path / "newer")


def cut_short(content):
    return content[: len(content) * 3 // 4]


def zeroed(content):
    """As a download that set the size first, and stopped."""
    return cut_short(content).ljust(len(content), b"\0")


@pytest.mark.parametrize("spoil", [lambda c: b"", lambda c: c[:5000], cut_short, zeroed])
def test_a_damaged_backup_stops_the_run_and_the_whole_file_then_serves(small, spoil):
    results, fits = small / "results.duckdb", query(small, "FROM fits")
    whole = results.read_bytes()
    shutil.rmtree(small / ".surveil")
    put(results, spoil(whole))
    assert "results.duckdb cannot be read, as it is damaged" in surveil("run", small, status=1).stderr
    assert results.read_bytes() == spoil(whole)
    put(results, whole)
    run(small)
    assert query(small, "FROM fits").equals(fits)


def test_a_reader_that_meets_a_damaged_block_says_so(small):
    [block] = query(small, "SELECT max(block_id) FROM pragma_storage_info('effect_draws')").row(0)
    content = bytearray((small / "results.duckdb").read_bytes())
    content[3 * 4096 + block * 2**18 + 99] ^= 1
    put(small / "results.duckdb", content)
    assert "it is damaged" in surveil("export", small, "-f", "csv", status=1).stderr


@pytest.mark.parametrize("names", [["results.duckdb"], ["results.duckdb", ".surveil/results.duckdb.stamp"]])
def test_a_newer_backup_over_an_older_private_database_keeps_its_events(older, newer, names):
    for name in names:
        (older / name).unlink()
        shutil.copy2(newer / name, older / name)
    run(older, "c")
    assert history(older) == "abc"


def test_an_older_backup_does_not_undo_later_events(older, newer):
    put(newer / "results.duckdb", (older / "results.duckdb").read_bytes())
    run(newer)
    assert history(newer) == "ab"


@pytest.mark.parametrize(("moved", "kept"), [("results.duckdb", "ax"), (".surveil/warehouse.duckdb", "ab")])
def test_histories_that_have_gone_separate_ways_are_left_to_the_user(older, newer, moved, kept):
    run(older, "x")
    put(older / "results.duckdb", (newer / "results.duckdb").read_bytes())
    with pytest.raises(StorageError, match=r"separate ways.*signal_history"):
        run(older)
    assert history(older) == "ab"
    (older / moved).unlink()
    run(older)
    assert history(older) == kept


def test_a_backup_that_lands_during_a_run_is_kept(older, newer):
    with closing(Warehouse(Study(older, Settings()))) as warehouse:
        warehouse.catalog()
        put(older / "results.duckdb", (newer / "results.duckdb").read_bytes())
        with pytest.raises(StorageError, match="run again"):
            warehouse.publish()
    run(older)
    assert history(older) == "ab"


def test_a_damaged_snapshot_is_set_aside_and_never_over_another(newer):
    for content in (b"first", b"second"):
        put(newer / "results.duckdb", content)
        assert "was damaged, and is now results.duckdb.damaged" in run(newer)
    assert [path.read_bytes() for path in sorted(newer.glob("*.damaged*"))] == [b"first", b"second"]
    assert history(newer) == "ab"


def test_a_private_database_that_is_cut_short_is_never_published(small):
    whole, private = (small / "results.duckdb").read_bytes(), small / ".surveil/warehouse.duckdb"
    os.truncate(private, private.stat().st_size * 3 // 4)
    with pytest.raises(StorageError, match="delete it"):
        run(small)
    assert (small / "results.duckdb").read_bytes() == whole


def test_an_edit_by_a_sql_client_does_not_enter_the_record(newer):
    (newer / "results.duckdb").chmod(0o644)
    with duckdb.connect(newer / "results.duckdb") as connection:
        connection.execute("INSERT INTO signal_history (event_id, outcome_id) VALUES (3, 'x')")
    run(newer)
    assert history(newer) == "ab"
