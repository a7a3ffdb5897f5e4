"""What publishing must keep: who may read a file, and each period's first report."""

import os
import stat
import struct

import pytest

from surveillance_platform.store.files import replacing
from surveillance_platform_tests.forked import Command, signalled_before
from surveillance_platform_tests.small_study import configure, counts, land, surveil, update


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_permissions_that_were_tightened_stay_so_and_pass_to_the_copies(small):
    (small / "report.html").chmod(0o640)
    (small / "results.duckdb").chmod(0o400)
    land(small, 3)
    update(small)
    configure(small, signal={"alpha": 7})
    surveil("run", small, status=2)  # which writes a notice into the report
    modes = {"report.html": 0o640, "reports/period-3.html": 0o640, "results.duckdb": 0o400}
    modes[".surveil/warehouse.duckdb"] = 0o600
    assert {name: mode(small / name) for name in modes} == modes


@pytest.mark.parametrize("tight", [0o600, 0o640, 0o400])
def test_a_draft_is_never_open_to_more_readers_than_its_file(tmp_path, tight):
    (path := tmp_path / "any").touch()
    path.chmod(tight)
    with replacing(path) as draft:
        draft.write_text("new")
        assert mode(draft) == tight | stat.S_IWUSR
    assert (mode(path), path.read_text()) == (tight, "new")


@pytest.mark.skipif(not hasattr(os, "setxattr") or os.geteuid(), reason="needs root, on Linux")
def test_a_file_keeps_its_owner_its_group_and_its_access_list(tmp_path):
    (path := tmp_path / "any").touch()
    os.chown(path, 12, 34)
    # The owner and user 56 may read it, and its group may not.
    entries = [(0x01, 6, -1), (0x02, 4, 56), (0x04, 0, -1), (0x10, 4, -1), (0x20, 0, -1)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(path, "system.posix_acl_access", access)
    except OSError:
        pytest.skip("this file system has no access lists")
    with replacing(path) as draft:
        draft.write_text("new")
    assert (path.stat().st_uid, path.stat().st_gid) == (12, 34)
    assert os.getxattr(path, "system.posix_acl_access") == access


def test_a_report_that_a_kill_kept_out_of_the_archive_is_made_before_its_period_is_passed(small):
    land(small, 3)
    assert (
        Command("run", small, before=signalled_before("os.rename", ".period-3.html.partial")).wait()[0] == -9
    )
    land(small, 4, counts(4, fever_ratio=4))
    update(small)
    pages = {path.name: path.read_text(encoding="utf-8") for path in (small / "reports").iterdir()}
    assert {name: "1 active signal" in page for name, page in pages.items()} == {
        "period-2.html": False,
        "period-3.html": False,
        "period-4.html": True,
    }
