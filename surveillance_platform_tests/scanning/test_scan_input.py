"""Trees and data as people give them to `sp.scan`, and what is refused."""

import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

import surveillance_platform as sp
from surveillance_platform.inputs import limits
from surveillance_platform.scanning.tree import under_prefixes

DATA = pl.DataFrame(
    {"outcome_id": ["I40.0", "I40.9", "357.0"], "observed": [9, 4, 1], "expected": [1.25, 2, 3]}
)
TREE = pl.DataFrame(
    {"outcome_id": ["I40.0", "I40.9", "357.0", "I40"], "parent_id": ["I40", "I40", "top", "top"]}
)


def scan(data=DATA, tree=TREE, **options):
    return sp.scan(data, tree, **{"replicates": 19, "calibrated": False} | options)


def parents(ids):
    return dict(under_prefixes(ids, None).links["outcome_id", "parent_id"].rows())


def test_codes_lie_under_their_prefixes_and_other_ids_under_the_root():
    assert parents(["I409", "I40", "357.0", "Rash"]) == {
        **{"I409": "I40", "I40": "I4", "I4": "I", "I": "All codes", "Rash": "All codes"},
        **{"357.0": "357", "357": "35", "35": "3", "3": "All codes"},
    }
    assert {*parents([f"O{number}" for number in range(1, 120)] + ["23731"]).values()} == {"All codes"}
    assert parents([f"A{number:02}" for number in range(100)])["A41"] == "A4"


def test_a_codes_own_cases_are_added_to_those_of_its_subcodes():
    own = pl.DataFrame({"outcome_id": ["I40"], "observed": [5], "expected": [0.75]})
    assert scan(pl.concat([DATA, own]), "codes").filter(node_id="I40").row(0)[1:3] == (18, 4)


def test_files_as_people_save_them_give_the_result_of_the_frames(tmp_path):
    data, tree, book = tmp_path / "data.csv", tmp_path / "tree.txt", tmp_path / "data.xlsx"
    text = "Cases by code\r\n\r\nICD-10;Cases;Expected\r\n"
    text += "i40.0 ;9;1,25\r\nI409;4;2\r\n357.0;1;3\r\n;;\r\nTotal;14;6,25\r\n"
    data.write_text(text, encoding="utf-16", newline="")
    tree.write_text(
        TREE.rename({"outcome_id": "Node", "parent_id": "Parent"}).write_csv(separator="\t") + "top\t\n"
    )
    with xlsxwriter.Workbook(book) as workbook:
        DATA.write_excel(workbook)
    for given in (data, book, DATA.lazy()):
        assert_frame_equal(scan(given, tree), scan())


def linked(*links):
    return pl.concat([TREE, pl.DataFrame(links, TREE.schema, orient="row")])


DAYS = DATA.drop("expected").with_columns(day=pl.Series([1, 9, 30]))
REFUSED = [
    ({"tree": linked(("top", "I40.9"))}, "has a cycle through I40, I40.9, top"),
    ({"tree": linked(("x", "x"))}, "has a cycle through x:"),
    ({"tree": linked(*((f"n{at}", f"n{at + 1}") for at in range(101)))}, "depth of a tree, 100 levels"),
    ({"tree": linked((None, "top"))}, "row 5: outcome_id is missing"),
    ({"tree": linked(("top", None), ("I41", "Top."))}, "row 6: parent_id Top. has no row"),
    ({"tree": TREE[1:]}, r"row 1: I40.0 is not in the tree \(9 cases in all\)"),
    ({"tree": TREE.drop("parent_id")}, "headings outcome_id and parent_id"),
    ({"tree": "absent.csv"}, "absent.csv cannot be read"),
    ({"tree": "cdm"}, "is for a study"),
    ({"data": pl.concat([DATA, DATA[:1]])}, "row 4: I40.0 has a second row"),
    ({"data": DATA.with_columns(period_id=pl.Series([1, 1, 2]))}, "row 3: it has a second period_id"),
    ({"data": DATA.with_columns(observed=pl.Series(["9", "<5", "1"]))}, "row 2: observed .* masked"),
    ({"data": DATA.with_columns(observed=pl.Series([9, None, 1]))}, "row 2: observed is missing"),
    ({"data": DATA.with_columns(observed=1.5)}, "not a whole number"),
    ({"data": DATA.with_columns(expected=0)}, "it has cases, and its expected is 0"),
    ({"data": DATA.drop("expected")}, "one, and only one, of the columns"),
    ({"data": DATA.with_columns(day=1)}, "one, and only one, of the columns"),
    (
        {"data": pl.concat([DATA, DATA[:2].sum().with_columns(outcome_id=pl.lit("I40"))])},
        "sums of their subcodes",
    ),
    ({"data": DAYS, "days": (1, 28)}, "row 3: day 30 is not within"),
    ({"data": DAYS, "days": (100, 110)}, "days cannot be"),
    ({"days": (1, 28)}, "days does not apply"),
    ({"probability": 0.3}, "probability does not apply"),
    ({"replicates": 5}, "replicates cannot hold 5"),
    ({"negative_controls": ["Z99"]}, "none of negative_controls"),
]


@pytest.mark.parametrize(("arguments", "message"), REFUSED)
def test_what_cannot_be_scanned_is_refused_with_its_cause(arguments, message):
    with pytest.raises(sp.SurveillanceError, match=message):
        scan(**arguments)


def test_a_tree_past_the_limit_is_refused():
    nodes = pl.select(outcome_id=pl.int_range(limits.TREE_NODES.most), parent_id=-1)
    with pytest.raises(sp.InputError, match="size of a tree, 2,000,000 nodes"):
        scan(tree=nodes)
