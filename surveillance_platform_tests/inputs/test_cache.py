import os

import pytest

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import read_inbox, reading
from surveillance_platform.study import load_study
from surveillance_platform_tests.inputs.samples import COUNT_HEADER, counts, packed, write


@pytest.fixture
def folder(tmp_path):
    later = "A title\n" + packed().with_columns(period_id=2).write_csv()
    return write(tmp_path, {"study.toml": "", "inbox/a.csv": counts(), "inbox/b/c.csv": later})


@pytest.fixture
def parsed(monkeypatch):
    """The names of the files parsed so far."""
    labels, parse = [], reading._parse
    monkeypatch.setattr(reading, "_parse", lambda *given: labels.append(given[1]) or parse(*given))
    return labels


def read(folder):
    return read_inbox(load_study(folder))


def entries(folder):
    return sorted((folder / ".surveil/input-cache").iterdir())


def assert_same(first, second):
    for name in ("likelihoods", "issues", "files"):
        assert getattr(first, name).equals(getattr(second, name))


def test_an_unchanged_file_is_parsed_once(folder, parsed):
    first = read(folder)
    (folder / "inbox/a.csv").touch()
    write(folder, {"study.toml": "[model]\nrank = 3\n"})
    assert_same(read(folder), first)
    assert parsed == ["a.csv", "b/c.csv"] and first.issues.height == 1


def test_a_change_is_seen_even_at_the_same_size_and_time(folder, parsed):
    path = folder / "inbox/a.csv"
    before = path.stat()
    read(folder)
    path.write_text(path.read_text().replace(",12,", ",13,"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert read(folder).likelihoods["observed"][0] == 13
    assert parsed[2:] == ["a.csv"] and len(entries(folder)) == 2


def test_another_where_is_not_served_old_rows(folder):
    for outcome in (1, 2):
        write(folder, {"study.toml": f"[input]\nwhere = {{ outcome_id = {outcome} }}\n"})
        assert set(read(folder).likelihoods["outcome_id"]) == {str(outcome)}
    assert len(entries(folder)) == 2


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b[:900] + bytes(99) + b[999:]])
def test_a_damaged_entry_is_parsed_again(folder, parsed, damage):
    first = read(folder)
    for entry in entries(folder):
        entry.write_bytes(damage(entry.read_bytes()))
    abandoned = write(folder / ".surveil/input-cache", {"left.draft": "x"}) / "left.draft"
    os.utime(abandoned, (0, 0))
    assert_same(read(folder), first)
    assert len(parsed) == 4 and len(entries(folder)) == 2


def test_reading_needs_no_cache(folder):
    write(folder, {".surveil": "a file, so no folder can be made here"})
    assert read(folder).likelihoods.height == 14


def test_a_file_that_changes_while_read_is_refused(folder, monkeypatch):
    parse = reading._parse

    def parse_then_append(path, *rest):
        contents = parse(path, *rest)
        path.write_text(path.read_text() + "21184,8,1,3,2.5\n")
        return contents

    monkeypatch.setattr(reading, "_parse", parse_then_append)
    with pytest.raises(InputError, match=r"a\.csv changed while it was being read"):
        read(folder)


def test_the_inbox_follows_links_and_skips_what_is_ignored(folder):
    write(folder, {"inbox/.hidden/x.csv": "", "inbox/d.csv.part": "", "elsewhere/e.csv": COUNT_HEADER})
    (folder / "inbox/linked").symlink_to(folder / "elsewhere")
    (folder / "inbox/b/loop").symlink_to(folder / "inbox")
    assert read(folder).files["file"].to_list() == ["a.csv", "b/c.csv", "linked/e.csv"]
