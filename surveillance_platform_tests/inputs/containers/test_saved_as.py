"""Files as people save them give the clean file's result, or a message that names the cause."""

import csv

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform.inputs.containers import delimited
from surveillance_platform_tests.inputs import samples
from surveillance_platform_tests.inputs.samples import (
    COUNT_HEADER,
    as_rows,
    csv_text,
    issues,
    read,
    refusal,
    xlsx_bytes,
)


def each_cell(change):
    return lambda rows: [rows[0], *([change(cell) for cell in row] for row in rows[1:])]


def each_heading(change):
    return lambda rows: [[change(name) for name in rows[0]], *rows[1:]]


decimal_commas = each_cell(lambda cell: str(cell).replace(".", ","))
LAYOUTS = {
    "clean": lambda rows: rows,
    "upper case": each_heading(str.upper),
    "words": each_heading(lambda name: name.replace("_", " ").title()),
    "camel case": each_heading(lambda name: name.replace("_id", "Id")),
    "column order": lambda rows: [row[::-1] for row in rows],
    "row order": lambda rows: [rows[0], *rows[:0:-1]],
    "title": lambda rows: [["Safety counts; outcome by period"], ["Made on", "2024-01-31"], [], *rows],
    "blank rows": lambda rows: [[], *rows[:3], [], [""] * 5, *rows[3:], [], []],
    "header again": lambda rows: [*rows[:4], rows[0], *rows[4:]],
    "footnote": lambda rows: [*rows, [], ["Source: claims data"]],
    "totals": lambda rows: [*rows, ["Total", "", "", 100, 100]],
    "row names": lambda rows: [[number or "", *row] for number, row in enumerate(rows)],
    "remarks": lambda rows: [[*rows[0], "Remarks"], *([*row, 'a "b",\nc; d'] for row in rows[1:])],
    "padded": each_cell(lambda cell: f" {cell}\xa0"),
    "text cells": each_cell(str),
    "decimal commas": decimal_commas,
    "minus signs": each_cell(lambda cell: str(cell).replace("-", "\u2212")),
    "float ids": each_cell(lambda cell: float(cell) if isinstance(cell, int) else cell),
}
SAVES = {
    "UTF-8 with a mark": lambda rows: csv_text(rows).encode("utf-8-sig"),
    "Excel's Unicode text": lambda rows: csv_text(rows, "\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda rows: csv_text(rows).encode("utf-16-be"),
    "UTF-32": lambda rows: csv_text(rows).encode("utf-32"),
    "Windows-1252": lambda rows: csv_text([["Données €"], *rows]).encode("cp1252"),
    "CRLF": lambda rows: csv_text(rows, lineterminator="\r\n"),
    "CR": lambda rows: csv_text(rows, lineterminator="\r"),
    "no last line end": lambda rows: csv_text(rows).rstrip(),
    "all quoted": lambda rows: csv_text(rows, quoting=csv.QUOTE_ALL),
    "semicolons": lambda rows: csv_text(rows, ";"),
    "semicolons and decimal commas": lambda rows: csv_text(decimal_commas(rows), ";"),
    "sep line": lambda rows: "sep=|\n" + csv_text(rows, "|"),
    "trailing separator": lambda rows: csv_text([[*row, ""] for row in rows]),
    "space after separator": lambda rows: csv_text(rows, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "comments": lambda rows: "# made by R\n" + csv_text(rows) + "#end\n",
    "later sheet": lambda rows: xlsx_bytes(About=[["Read me first"]], Empty=[], Data=rows),
}
SAMPLES = [samples.counts, samples.packed, samples.long]


def assert_reads_as(folder, sample):
    data = read(folder)
    # A workbook stores sixteen digits.
    assert_frame_equal(data.likelihoods, read(sample()).likelihoods, rel_tol=1e-15, abs_tol=0)
    assert not issues(data, "left_out")


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("save", [csv_text, lambda rows: xlsx_bytes(Data=rows)], ids=["csv", "xlsx"])
def test_layouts(inbox, sample, layout, save):
    assert_reads_as(inbox({"data": save(LAYOUTS[layout](as_rows(sample())))}), sample)


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("save", SAVES)
def test_ways_to_save(inbox, sample, save):
    assert_reads_as(inbox({"data.csv": SAVES[save](as_rows(sample()))}), sample)


@pytest.mark.parametrize("block_size", [1, 37, 100])
def test_a_quoted_line_end_may_straddle_two_blocks(inbox, monkeypatch, block_size):
    monkeypatch.setattr(delimited, "BLOCK_SIZE", block_size)
    text = csv_text(LAYOUTS["remarks"](as_rows(samples.counts())))
    assert_reads_as(inbox({"a.csv": text}), samples.counts)
    assert 'a.csv, row 16: observed "x"' in refusal(inbox({"a.csv": text + "1,1,1,x,1,\n"}))


def test_names_in_windows_1252_keep_their_accents(inbox):
    data = read(inbox({"n.csv": "outcome_id,outcome_name\n1,Guillain\u2013Barré\n".encode("cp1252")}))
    assert data.outcome_names.rows() == [("1", "Guillain\u2013Barré")]
    assert "n.csv:2 not UTF-8" in issues(data, "warning")[0]


def semicolon_counts(*cells):
    rows = [[1, outcome, 1, *pair] for outcome, pair in enumerate(cells)]
    return csv_text([COUNT_HEADER.split(","), *rows], ";")


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        ([("1.234", "1.200,5"), ("3", "1,250")], [(1234, 1200.5), (3, 1.25)]),
        ([("1,234", "1,200.5"), ("3", "1.250")], [(1234, 1200.5), (3, 1.25)]),
        ([("1 234", "1\u202f200,5"), ("1'234", "2,5E-1")], [(1234, 1200.5), (1234, 0.25)]),
        ([("2", "1,250"), ("3", "12,500")], [(2, 1.25), (3, 12.5)]),
        ([("\uff12", "\uff11.\uff15")], [(2, 1.5)]),
    ],
)
def test_the_table_itself_settles_its_marks(inbox, cells, numbers):
    assert (
        read(inbox({"a.csv": semicolon_counts(*cells)})).likelihoods["observed", "expected"].rows() == numbers
    )


@pytest.mark.parametrize("other", ["7", "2,5"])
def test_an_ambiguous_number_needs_the_setting(inbox, other):
    folder = inbox({"a.csv": semicolon_counts(("3", other), ("4", "1.250"))})
    assert 'a.csv, row 3: expected "1.250" is ambiguous' in refusal(folder)
    assert read(folder, decimal=",").likelihoods["expected"][1] == 1250
    assert read(folder, decimal=".").likelihoods["expected"][1] == 1.25


def test_a_number_stored_in_a_workbook_is_exact_and_never_ambiguous(inbox):
    rows = [COUNT_HEADER.split(","), [1, 1, 1, 3, 1.234], [1, 2, 1, 3, "2,5"], [1, "007", 1, 0, 1.5e-12]]
    data = read(inbox({"a.xlsx": xlsx_bytes(Data=rows)}), decimal=",")
    assert data.likelihoods["outcome_id", "expected"].rows() == [("007", 1.5e-12), ("1", 1.234), ("2", 2.5)]


def test_rows_of_a_workbook_are_numbered_as_on_screen(inbox):
    rows = [[], [], ["", *COUNT_HEADER.split(",")], [], ["", 1, 1, 1, True, 2]]
    assert 'a.xlsx[Data], row 5: observed "true"' in refusal(inbox({"a.xlsx": xlsx_bytes(A=[], Data=rows)}))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,2,1,3,2,5", "row 3 has 6 cells where the header has 5"),
        ("1,2,1,3", "row 3 has 4 cells"),
        ("1;2;1;3;2.5", "row 3 has 1 cell"),
        ("1 2 1 3 2.5", "row 3 has 1 cell"),
        ('1,2,1,3,"2.5', "row 3: a quote is misplaced or never closed"),
        ("1,2,1,about 3,2.5", 'row 3: observed "about 3" is not a number'),
        ("1,2,1,12\u00b9,2.5", 'row 3: observed "12\u00b9" is not a number'),
        ("1,2,1,3,2.5%", 'row 3: expected "2.5%" is not a number'),
        ("1,2,1,3.5,2.5", "row 3: observed 3.5 is not a whole number"),
        ("1,2,1,3,-2.5", "row 3: expected -2.5 is negative"),
        ("1,2,1,3,inf", "row 3: expected inf is too large"),
        (",2,1,3,2.5", "row 3: exposure_id is missing"),
        ("1,2,,3,2.5", "row 3: period_id is missing"),
        ("1,2,1.5,3,2.5", 'row 3: period_id "1.5" is not a whole number'),
        ("1,2,2024-01-31,3,2.5", 'row 3: period_id "2024-01-31" is not a whole number'),
        ("1,2,1,3,2.\0\0", "row 3 holds a NUL"),
    ],
)
def test_a_faulty_row_is_named(inbox, row, message):
    assert f"a.csv, {message}" in refusal(inbox({"a.csv": f"{COUNT_HEADER}\n1,1,1,3,2.5\n{row}\n"}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{COUNT_HEADER},\n1,1,1,3,2,5\n", "row 2 has 6 cells"),
        (f"1,1,1,3,2.5\n{COUNT_HEADER}\n1,2,1,3,2.5\n", "row 1: data stands above the header"),
        (f"{COUNT_HEADER},Observed\n1,1,1,3,2.5,4\n", "2 columns named observed"),
        ("exposure_id,outcome_id,period_id,observed,expcted\n1,1,1,3,2\n", "it lacks expected"),
        ("exposure_id,outcome_id,outcome_name,events,baseline\n1,1,a,3,2\n", "of no known shape"),
    ],
)
@pytest.mark.parametrize("name", ["a.csv", "database_a.csv"])
def test_a_faulty_header_is_named(inbox, name, text, message):
    assert message in refusal(inbox({name: text}))


def test_a_misspelled_table_is_refused_beside_good_ones_too(inbox):
    wrong = samples.counts().rename({"expected": "expcted"})
    book = xlsx_bytes(Good=as_rows(samples.counts()), Bad=as_rows(wrong))
    assert "a.xlsx[Bad] is of no known shape" in refusal(inbox({"a.xlsx": book}))
    assert "cm_counts.csv is of no known shape" in refusal(inbox({"cm_counts.csv": wrong}))


def test_every_repair_is_recorded(inbox):
    rows = decimal_commas(as_rows(samples.counts().with_columns(pl.col("expected").round(2))))
    data = read(inbox({"a.csv": csv_text([["Title"], *rows[:3], [], *rows[3:]], ";")}))
    assert issues(data, "info") == [
        "a.csv:None read numbers with decimal commas or thousands marks",
        "a.csv:1 skipped 1 row above the header",
        "a.csv:5 skipped a row that holds no data",
    ]
