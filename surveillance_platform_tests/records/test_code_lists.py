"""Files of codes as people save them, and what a code matches."""

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xlsxwriter import Workbook

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.codes import CodeMatcher, pattern_of_starts
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.records.sources.code_files import read_code_file


def codes_in(folder, content):
    path = folder / "codes"
    if isinstance(content, str):
        path.write_text(content, encoding="utf-8", newline="")
    else:
        with Workbook(path) as book:
            for rows in content:
                sheet = book.add_worksheet()
                for number, row in enumerate(rows):
                    sheet.write_row(number, 0, row)
    return read_code_file(path, "codes", Issues())


@pytest.mark.parametrize(
    "content",
    [
        "I40*\n357.0\n008",
        "\ufeffICD-10 code\r\n I40* \r\n\r\n357.0\r\n008\r\n",
        "I40*,Acute myocarditis\n357.0,Type 2\n008,Other\n",
        'Our list, of 2021\n\nTerm;Code\n"Acute; any";I40*\nGBS;357.0\nOther;008\nAgain;008\n',
        "description\tdx_code\tinclude\nAcute\tI40*\ty\nGBS\t357.0\ty\nOther\t008\ty\n",
        'code\n# heart\n"I40*, 357.0"\n008\n',
        [
            [
                ["Our list"],
                [],
                ["Description", "Code"],
                ["Acute", "I40*"],
                ["GBS", "357.0"],
                ["Other", "008"],
            ],
            [],
        ],
        "code,,\nI40*\n357.0,,\n008,\n",
        [[["I40*"], ["357.0"], ["008"]]],
    ],
)
def test_a_list_is_read_however_it_was_saved(content, tmp_path):
    assert codes_in(tmp_path, content) == ("I40*", "357.0", "008")


def test_whole_numbers_and_concepts_are_read(tmp_path):
    assert codes_in(tmp_path, [[[207], [208]]]) == ("207", "208")
    assert codes_in(tmp_path, "Concept Id,Concept Code,Concept Name\n314383,50920009,Myocarditis\n") == (
        "314383",
    )


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("code\n", "holds no codes"),
        ("I40,I41,I51.4\n", "one column"),
        ("sep=,\nI40\n", "one column"),
        ("icd9,icd10\n422,I40\n", "one column"),
        ("Acute,I40\nChronic,I51.4\n", "one column"),
        ("code,isExcluded\nI40,no\nI40.0,yes\n", "the column isExcluded may set some codes apart"),
        ("outcome,code\nmyocarditis,I40\ngbs,G61.0\n", "the column outcome may set some codes apart"),
        ("code,term\nI40,Acute\n,Chronic\n", "row 3 has no code"),
        ("code\nI40\nI20-I25\n", "row 3: a range is not read"),
        ([[["code"], [357.0], [420.90]]], "row 3: the code is stored as a number"),
        ([[[420.90], [357.0]]], "store its codes as text"),
        ([[["code"], ["I40"]], [["code"], ["G61.0"]]], "several sheets"),
    ],
)
def test_a_list_that_is_in_doubt_is_refused(content, said, tmp_path):
    with pytest.raises(InputError, match=said):
        codes_in(tmp_path, content)


def matches(code, ids, setting=None):
    found = CodeMatcher(dict.fromkeys(ids, "events.csv"), [code], setting).matches(code)
    assert pl.Series([*found], dtype=pl.String).str.contains(pattern_of_starts([code])).all()
    return found


@pytest.mark.parametrize(
    ("code", "matched", "others", "setting"),
    [
        ("357.0", ["357.0", "357.01"], ["357", "357.1", "35.70"], None),
        ("357.0", ["3570"], ["3571"], None),
        ("357.*", ["3570", "3571"], ["3580"], None),
        ("357", ["3570", "357.1"], ["35.7"], "icd"),
        ("35.7*", ["35.71"], ["357.1"], None),
        ("101", ["101", "101.0"], ["1010"], None),
        ("O10", ["O10"], ["O1", "O101"], None),
        ("I4*", ["I40", "I41.1*"], ["I50"], None),
        ("I41.1", ["I41.1*", "I411"], ["I41"], None),
        ("j07bx*", ["J07BX03", "J07 BX01"], ["J07BB02"], "plain"),
        ("20", ["20"], ["207"], "plain"),
        ("0069-1000-01", ["00069100001", "00069-1000-01"], ["00691000001"], "plain"),
        ("59267-1000*", ["59267100001", "59267-1000-2"], ["59267102501"], "plain"),
        ("0069-1000*", ["0069-1000-01", "00069100002"], ["00691000001"], "plain"),
        ("I40", ["I40"], ["I40.9"], "plain"),
    ],
)
def test_what_a_code_matches(code, matched, others, setting):
    assert matches(code, [*matched, *others], setting) == {*matched}


def test_a_number_that_may_be_a_code_without_its_dot_is_asked_about():
    for code in ("357.0", "357.*"):
        with pytest.raises(InputError, match='codes = "icd"'):
            matches(code, ["357.0", "3570"])


ICD = st.from_regex(r"[GI][45][01][0-2]{0,2}", fullmatch=True)
SPELLING = st.tuples(st.sampled_from(["", ".", ". "]), st.sampled_from([str.upper, str.lower]))


@settings(derandomize=True, database=None, max_examples=100, deadline=None)
@given(ICD, SPELLING, st.booleans(), st.lists(st.tuples(ICD, SPELLING), max_size=9))
def test_an_icd_code_matches_those_that_start_with_it_however_each_is_spelled(code, spelling, star, rows):
    def spelled(text, dot, case):
        return case(text[:3] + dot * (len(text) > 3) + text[3:])

    ids = {spelled(text, *own): text for text, own in rows}
    expected = {each for each, text in ids.items() if text.startswith(code)}
    assert matches(spelled(code, *spelling) + "*" * star, ids) == expected
