"""Publishing and reading under the rules that Windows has for files, which are imitated here."""

import errno
import fcntl
import os
import random
import shutil
import stat
import threading
from contextlib import ExitStack, closing
from pathlib import Path

import duckdb
import psutil
import pytest

from surveillance_platform.store import Warehouse, files, open_results, settle_snapshot
from surveillance_platform.store.files import FileInUseError, log_of, partial_of, replacing
from surveillance_platform.store.placement import waiting_path
from surveillance_platform.study import Settings, Study
from surveillance_platform_tests.small_study import query, surveil
from surveillance_platform_tests.store.test_warehouse import likelihoods, stored

OBSERVED = "SELECT observed FROM likelihoods"


class Killed(BaseException):
    pass


class Rules:
    """`read` and `written` hold the files that other programs have open, in those ways."""

    def __init__(self, patch):
        self.read, self.written, self.renames_left = set(), set(), None
        replace, unlink, fsync, copyfile = os.replace, os.unlink, os.fsync, shutil.copyfile

        def strict_replace(source, target):
            if self.renames_left is not None:
                self.renames_left -= 1
                if self.renames_left < 0:
                    raise Killed
            self.refuse(source, self.is_open(source) or self.is_open(target) or is_read_only(target))
            replace(source, target)

        def strict_unlink(path, *, dir_fd=None):
            self.refuse(path, dir_fd is None and (self.is_open(path) or is_read_only(path)))
            unlink(path, dir_fd=dir_fd)

        def strict_fsync(descriptor):
            if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
                raise OSError(errno.EBADF, "Bad file descriptor")
            fsync(descriptor)

        def strict_copyfile(source, target):
            own = {Path(file.path) for file in psutil.Process().open_files() if file.mode != "r"}
            self.refuse(source, source in self.written | own)
            return copyfile(source, target)

        def strict_connect(path, connect=duckdb.connect, **options):
            if path in self.written:
                raise duckdb.IOException("Cannot open file")
            return connect(path, **options)

        patch.setattr(os, "replace", strict_replace)
        patch.setattr(os, "unlink", strict_unlink)
        patch.setattr(os, "fsync", strict_fsync)
        patch.setattr(shutil, "copyfile", strict_copyfile)
        patch.setattr(duckdb, "connect", strict_connect)
        patch.setattr(files, "PATIENCE_SECONDS", 0)

    def is_open(self, path):
        return Path(path) in self.read | self.written

    def refuse(self, path, is_refused):
        if is_refused:
            raise PermissionError(errno.EACCES, "Access is denied", str(path))


def is_read_only(path):
    return Path(path).is_file() and not Path(path).stat().st_mode & stat.S_IWUSR


@pytest.fixture
def windows(monkeypatch):
    return Rules(monkeypatch)


@pytest.fixture
def study(tmp_path):
    """One whose published result is 1."""
    study = Study(tmp_path, Settings())
    publish(study, 1)
    return study


def publish(study, observed):
    with closing(Warehouse(study)) as warehouse:
        warehouse.write([likelihoods(1, observed)])
        warehouse.publish()


def is_published(study):
    with closing(Warehouse(study)) as warehouse:
        return warehouse.is_published()


def shown(study):
    return query(study.folder, OBSERVED).item()


def in_the_file(study):
    with duckdb.connect(study.results, read_only=True) as connection:
        return connection.sql(OBSERVED).fetchall()[0][0]


def test_a_read_only_snapshot_is_replaced_and_a_read_only_leftover_deleted(windows, study):
    partial_of(study.results).touch(0o444)
    publish(study, 2)
    assert in_the_file(study) == 2 and is_read_only(study.results)
    assert settle_snapshot(study) is None
    assert not partial_of(study.results).exists()


def test_a_blocked_snapshot_is_read_at_once_and_takes_its_place_when_the_client_goes(windows, study):
    windows.read.add(study.results)
    for observed in (2, 3):
        publish(study, observed)
        assert is_published(study)
        assert (shown(study), in_the_file(study)) == (observed, 1)
        assert f"{study.results} still holds the OLD results" in settle_snapshot(study)
        assert is_read_only(study.results)
    with open_results(study.folder) as connection:
        assert connection.sql("SELECT current_database()").fetchall() == [("results",)]
        windows.read.clear()
        assert settle_snapshot(study) is None
    assert in_the_file(study) == 3 and is_read_only(study.results)
    assert is_published(study)
    assert not waiting_path(study.folder).exists()


def test_a_clients_log_that_cannot_be_deleted_keeps_the_new_snapshot_out(windows, study):
    log = log_of(study.results)
    log.write_text("changes to the old file")
    windows.written.add(log)
    publish(study, 2)
    assert is_published(study) and shown(study) == 2
    assert settle_snapshot(study)
    windows.written.clear()
    assert settle_snapshot(study) is None
    assert not log.exists() and in_the_file(study) == 2


def test_a_writing_client_does_not_keep_readers_from_the_published_rows(windows, study):
    windows.written.add(study.results)
    assert shown(study) == 1
    with closing(Warehouse(study)) as warehouse:
        warehouse.write([likelihoods(1, 2)])
    with pytest.raises(FileInUseError, match=r"results\.duckdb cannot be read.*connect read-only"):
        shown(study)
    Warehouse(study).publish()
    assert shown(study) == 2


def test_a_lost_database_is_restored_from_the_snapshot_that_waits(windows, study):
    windows.read.add(study.results)
    publish(study, 2)
    Warehouse(study).path.unlink()
    assert stored(Warehouse(study)) == [(1, 2)]


def test_a_lost_database_never_starts_empty_because_a_client_hides_the_snapshot(windows, study):
    shutil.rmtree(study.private)
    windows.written.add(study.results)
    with pytest.raises(FileInUseError, match="close the client"):
        Warehouse(study).catalog()
    windows.written.clear()
    assert stored(Warehouse(study)) == [(1, 1)]


def test_no_order_of_clients_and_kills_loses_a_snapshot_or_goes_back_to_an_older(windows, study):
    draw, last, waits, kills = random.Random(0), (1, 1), 0, 0
    for observed in range(2, 18):
        windows.read = {study.results} if draw.random() < 0.5 else set()
        windows.renames_left = draw.choice([None, None, 0, 1, 2, 3, 4])
        try:
            publish(study, observed)
        except Killed:
            kills += 1
        windows.renames_left = None
        assert shown(study) == observed or not is_published(study)
        if draw.random() < 0.3:
            waits += settle_snapshot(study) is not None
        now = shown(study), in_the_file(study)
        assert now[0] in (last[0], observed) and last[1] <= now[1] <= now[0]
        last = now
    assert waits and kills


def test_a_file_that_is_held_for_a_moment_is_waited_for(windows, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "PATIENCE_SECONDS", 30)
    windows.read.add(path := tmp_path / "report.html")
    with replacing(path) as partial:
        partial.write_text("new")
        threading.Timer(0.2, windows.read.clear).start()
    assert path.read_text() == "new"


def test_an_exported_file_that_is_open_is_named_and_kept(small, windows):
    export = ("export", small, "-f", "csv", "--only", "periods")
    surveil(*export)
    table = small / "export" / "tables" / "periods.csv"
    table.write_text("mine")
    windows.read.add(table)
    error = surveil(*export, status=1).stderr
    assert f"{table} cannot be replaced" in error and "Close the program" in error
    assert [path.read_text() for path in table.parent.iterdir()] == ["mine"]


@pytest.mark.parametrize("is_ours", [True, False])
def test_an_older_handle_in_this_process_never_makes_results_stale(study, is_ours):
    with ExitStack() as stack:
        opened = open_results(study.folder) if is_ours else duckdb.connect(study.results, read_only=True)
        older = stack.enter_context(opened)
        publish(study, 2)
        assert shown(study) == 2
        assert older.sql(OBSERVED).fetchall() == [(1,)]
