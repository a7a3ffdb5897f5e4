"""Cells keep their text whatever the encoding, the quoting or the database, and faulty ones are refused."""

import csv
import io
import sqlite3
import zipfile
from contextlib import closing

import duckdb
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from surveillance_platform.charsets import decoded, wide_encoding
from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import Headings
from surveillance_platform.inputs.containers import databases, delimited, file_tables
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.study import Settings
from surveillance_platform_tests.inputs.containers.test_bombs import lower
from surveillance_platform_tests.inputs.samples import (
    COUNT_HEADER,
    as_rows,
    counts,
    csv_text,
    issues,
    read,
    refusal,
    xlsx_bytes,
    zip_bytes,
)

NAMES = "outcome_id,outcome_name\n"


def tables_of(path):
    """Each table's rows, with their numbers."""
    return {
        table.label: [row for rows in table.batches(dict(enumerate(table.header))) for row in rows.rows()]
        for table in file_tables(path, path.name, Headings(Settings().input), Issues())
    }


def text_of(content):
    return str(decoded(content))


@given(st.text(st.characters(codec="utf-8", exclude_characters="\ufeff"), min_size=1))
def test_valid_utf_8_is_never_taken_for_anything_else(text):
    assert text_of(text.encode()) == text
    assert "\0" in text or wide_encoding(text.encode()) is None


@given(st.text("ab ,1\n", max_size=9), st.characters(codec="cp1252", min_codepoint=128), st.text("ab ,1\n"))
def test_one_accent_in_windows_1252(before, accent, after):
    text = before + accent + after
    assert text_of(text.encode("cp1252")) == text and wide_encoding(text.encode("cp1252")) is None


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"])
def test_wide_encodings(inbox, encoding):
    data = read(inbox({"n.csv": f"{NAMES}1,心筋炎 é\n".encode(encoding)}))
    assert data.outcome_names.rows() == [("1", "心筋炎 é")]


@pytest.mark.parametrize("block_size", [64, 10**6])
def test_a_late_byte_and_joined_files(inbox, monkeypatch, block_size):
    monkeypatch.setattr(delimited, "BLOCK_SIZE", block_size)
    start = (NAMES + "".join(f"{n},plain\n" for n in range(3, 300)) + "1,Sjögren\n").encode()
    legacy = start.decode().encode("cp1252") + "2,„groß“ Barré\n".encode("cp1252")
    data = read(inbox({"n.csv": legacy}))
    assert [dict(data.outcome_names.rows())[n] for n in "12"] == ["Sjögren", "„groß“ Barré"]
    assert issues(data, "warning")[0].startswith("n.csv:299 not UTF-8")
    mixed = "is in another encoding than the rows before it; if files were joined, give them separately"
    assert f"n.csv, row 300 {mixed}" in refusal(inbox({"n.csv": start + "2,Barré\n".encode("cp1252")}))
    assert f"n.csv, row 301 {mixed}" in refusal(inbox({"n.csv": legacy + "0,Ménière\n".encode()}))
    for before, row in ((start, 300), (legacy, 301)):
        message = refusal(inbox({"n.csv": before + b"0,\x81\x40\n"}))
        assert f"n.csv, row {row} holds text that is neither" in message


ODD_NAMES = ['"Made-up" name', '"opened', "plain", 'closed"', '5" nail', 'a "b" c']


@pytest.mark.parametrize("block_size", [1, 10**6])
def test_tabs_with_and_without_quoting(inbox, monkeypatch, block_size):
    monkeypatch.setattr(delimited, "BLOCK_SIZE", block_size)
    rows = [
        ["outcome_id", "outcome_name", "note"],
        *([str(n), name, "x"] for n, name in enumerate(ODD_NAMES)),
    ]
    unquoted = "".join("\t".join(row) + "\n" for row in rows)
    right = [tuple(row[:2]) for row in rows[1:]]
    for text in (unquoted, csv_text(rows, "\t"), csv_text(rows, "\t", quoting=csv.QUOTE_ALL)):
        assert read(inbox({"n": text})).outcome_names.rows() == right
    assert "truncated?" in refusal(inbox({"n": unquoted + '9\t"cut'}))
    assert "truncated?" in refusal(inbox({"n": unquoted + '9\tname\t"cut'}))


@settings(max_examples=60)
@given(st.lists(st.lists(st.text('a"\t\n', min_size=1, max_size=4), min_size=2, max_size=2), max_size=4))
def test_any_quoted_tsv_is_read_back(tmp_path_factory, cells):
    path = tmp_path_factory.mktemp("tsv") / "a"
    rows = [[str(at), *row] for at, row in enumerate(cells)]
    path.write_bytes(csv_text([["outcome_id", "outcome_name", "note"], *rows], "\t").encode())
    assert [list(row[:3]) for row in tables_of(path)["a"]] == rows


def with_cell(xml, is_left_to_excel=False):
    """`counts()` as a workbook, with this as its first `observed`."""
    with zipfile.ZipFile(io.BytesIO(xlsx_bytes(Data=as_rows(counts())))) as plain:
        members = {name: plain.read(name).decode() for name in plain.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    members[sheet] = members[sheet].replace('<c r="D2"><v>12</v></c>', xml)
    if not is_left_to_excel:
        members["xl/workbook.xml"] = members["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    return zip_bytes(members)


def test_an_error_cell_is_read_as_its_text(inbox):
    spilt = with_cell('<c r="D2" t="e"><f>X()</f><v>#SPILL!</v></c>')
    assert 'row 2: observed "#SPILL!" is not a number' in refusal(inbox({"a": spilt}))
    missing = with_cell('<c r="D2" t="e"><v>#DIV/0!</v></c>')
    assert tables_of(inbox({"a": missing}) / "a")["a"][0][-2] == "#DIV/0!"


@pytest.mark.parametrize(
    ("inside", "is_left_to_excel", "observed"),
    [
        ("<f>6+6</f><v>0</v>", True, None),
        ("<f>6+6</f><v/>", False, None),
        ("<f>6+6</f><v></v>", True, None),
        ('<f t="shared" si="0"/>', False, None),
        ("<f>6+6</f><v>12</v>", True, 12),
        ("<f>6-6</f><v>0</v>", False, 0),
    ],
)
def test_a_formula_needs_its_result(inbox, inside, is_left_to_excel, observed):
    folder = inbox({"a": with_cell(f'<c r="D2">{inside}</c>', is_left_to_excel)})
    if observed is None:
        assert "a, row 2: in observed, a formula has not been calculated; open and save" in refusal(folder)
    else:
        assert read(folder).likelihoods["observed"][0] == observed


def test_formulas_in_totals_and_unused_columns_do_no_harm(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        counts().write_excel(book, "Data", formulas={"spare": "=[@observed]*2"})
        book.get_worksheet_by_name("Data").write_row(8, 0, ["Total", None, None, "=SUM(D2:D8)"])
    data = read(tmp_path)
    assert data.likelihoods["observed"].to_list() == counts()["observed"].to_list()
    assert "read as blank" in issues(data, "warning")[0]


@pytest.mark.parametrize("options", ["", "WITHOUT ROWID"])
def test_sqlite_keeps_every_cell_across_batches(tmp_path, monkeypatch, options):
    monkeypatch.setattr(databases, "BATCH_BYTES", 9000)
    lower(monkeypatch, "LINE_LENGTH", 5000)
    stored = [None, "", "007", "é\n", 2**62 + 1, 1e5, 250.1, b"\xff\0", "x" * 99]
    texts = [None, None, "007", "é\n", str(2**62 + 1), "100000", "250.1", "FF00", "x" * 99]
    with closing(sqlite3.connect(tmp_path / "a")) as connection, connection:
        connection.execute(f"CREATE TABLE t (n INTEGER PRIMARY KEY, rowid, third) {options}")
        rows = [(n**3, stored[n % 9], n / 3) for n in range(-900, 900)]
        connection.executemany("INSERT INTO t VALUES (?, ?, ?)", rows)
    found = tables_of(tmp_path / "a")["a/t"]
    assert [(int(n), cell, float(third), at) for n, cell, third, at in found] == [
        (n**3, texts[n % 9], n / 3, n + 901) for n in range(-900, 900)
    ]


def test_text_in_sqlite_that_is_not_utf_8(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a")) as connection:
        connection.execute("CREATE TABLE t AS SELECT CAST(x'42e9' AS TEXT) AS name UNION ALL SELECT 'o'")
        assert tables_of(tmp_path / "a")["a/t"] == [("Bé", 1), ("o", 2)]
        connection.executescript("INSERT INTO t VALUES ('ö')")
    with pytest.raises(InputError, match="a/t holds text that is neither all Unicode nor all Windows-1252"):
        tables_of(tmp_path / "a")


@pytest.mark.parametrize("name", ["cdm", "temp", "my.data"])
def test_duckdb_keeps_every_row_under_a_schema_named_as_its_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr(databases, "BATCH_BYTES", 9000)
    with duckdb.connect(tmp_path / "made") as connection:
        table = f'made."{name}".t'
        connection.execute(f'CREATE SCHEMA made."{name}"')
        connection.execute(f"CREATE TABLE {table} AS SELECT range AS n, 7 AS rowid FROM range(3000)")
        connection.execute(f"DELETE FROM {table} WHERE n % 2 = 1")
    found = tables_of((tmp_path / "made").rename(tmp_path / f"{name}.duckdb"))
    assert found == {f"{name}.duckdb/{name}/t": [(2 * n, 7, n + 1) for n in range(1500)]}


def test_a_text_that_duckdb_stores_once_counts_at_every_use(tmp_path, monkeypatch):
    with duckdb.connect(tmp_path / "a") as connection:
        connection.execute(f"CREATE TABLE t ({COUNT_HEADER.replace(',', ' TEXT, ')} TEXT)")
        connection.execute("INSERT INTO t SELECT repeat('x', 999), range, 1, 1, 1 FROM range(9)")
    lower(monkeypatch, "TEXT_AT_ONCE", 8000)
    assert limits.TEXT_AT_ONCE.name in refusal(tmp_path)
