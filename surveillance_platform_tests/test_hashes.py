import shutil

import pytest

from surveillance_platform import hashes

SOURCE = '''"""A module."""

QUERY = """SELECT 1  # no comment"""
"""What it is for."""


def double(value):
    """Twice."""
    return 2 * value  # as the name says
'''


@pytest.fixture
def hashed(tmp_path, monkeypatch):
    """The hash of the folder `inference`, in a package whose one file has this text."""
    monkeypatch.setattr(hashes, "_PACKAGE", tmp_path / "package")
    monkeypatch.setattr(hashes, "user_cache_path", lambda: tmp_path / "cache")
    (tmp_path / "package" / "inference").mkdir(parents=True)

    def of(text, name="inference/a.py"):
        (tmp_path / "package" / name).write_bytes(text.encode())
        return hashes.code_hash.__wrapped__("inference")

    return of


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("as the name says", "obviously", False),
        ("A module", "The module", False),
        ("Twice", "Double", False),
        ("is for", "does", False),
        ("\n", "\r\n", False),
        ("2 * value", "(\n2*value\n)", False),
        ("2 * value", "3 * value", True),
        ("no comment", "text", True),
    ],
)
def test_only_a_change_of_code_counts(hashed, old, new, counts):
    assert (hashed(SOURCE) != hashed(SOURCE.replace(old, new))) == counts


def test_other_folders_do_not_count_and_sql_does(hashed):
    assert hashed(SOURCE) == hashed("x = 1", "b.py") != hashed("SELECT 1", "inference/c.sql")


def test_a_cache_that_is_cut_short_or_cannot_be_written_changes_nothing(hashed, tmp_path):
    first = hashed(SOURCE)
    [cached] = (path for path in (tmp_path / "cache").rglob("*") if path.is_file())
    cached.write_text(first[:9])
    assert hashed(SOURCE) == first
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert hashed(SOURCE) == first
