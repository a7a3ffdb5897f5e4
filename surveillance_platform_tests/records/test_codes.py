"""Outcomes as ICD codes, in line lists and in tables of counts."""

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from surveillance_platform.inputs.codes import read_codes, relatives
from surveillance_platform.inputs.reading import read_source
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.records.extracts import (
    KNOWN,
    SIZE,
    advice,
    controls,
    extract,
    said,
    staged,
    stop,
    study,
    tally,
)

WORDS = [("v", "sprain"), ("v", "wart")]


def coded(*spellings, others=()):
    """The outcome's 20 events in these spellings, and as many of the other events under `others`."""
    tables = extract()
    ids = [*(spellings * 20)[:20], *others, *tables["events"]["outcome_id"][20 + len(others) :]]
    return tables | {"events": tables["events"].with_columns(outcome_id=pl.Series(ids))}


@pytest.mark.parametrize(
    ("monitored", "spellings", "others"),
    [
        ("I409", ["I40.9", "I409", "i40.9"], ["I40.0", "I40"]),
        ("I40", ["I400", "I40.9", "I40X"], []),
        ("I40.9", ["I40.9", "I409;I40.1"], []),
        ("357.0", ["357.0"], ["357", "357.81"]),
        ("357.0", ["3570"], ["3571"]),
        ("357.0", ["357"], []),
        ("357", ["357.0", "357.81"], []),
        ("E950.0", ["E950.0", "E9500"], []),
        ("21184", ["21184.0", "21184"], []),
        ("101", ["101.0", "101"], []),
    ],
)
def test_a_code_has_its_spellings_and_subcodes_and_no_relative_is_a_control(
    monitored, spellings, others, tmp_path
):
    assert tally(staged(tmp_path, coded(*spellings, others=others), outcomes=[monitored]), monitored) == KNOWN
    assert controls(counts([spellings[0], *others, "sprain", "wart"], [monitored]), monitored)[:2] == WORDS


@pytest.mark.parametrize(
    ("monitored", "others"),
    [
        ("101", ["10", "1010", "1011"]),
        ("outcome_1", ["outcome_10"]),
        ("O10", ["O1", "O101"]),
        ("357.0", ["35.70"]),
    ],
)
def test_plain_ids_are_no_relatives(monitored, others, tmp_path):
    assert tally(staged(tmp_path, coded(monitored, others=others), outcomes=[monitored]), monitored) == KNOWN
    assert {each for _, each in controls(counts([monitored, *others], [monitored]), monitored)} == {*others}


def test_a_number_that_may_be_a_code_without_its_dot_is_asked_about(tmp_path):
    message = stop(tmp_path, coded("357.0", "3570"), outcomes=["357.0"])
    assert tally(staged(tmp_path, {}, outcomes=["357.0"], **advice(message, "codes")), "357.0") == KNOWN
    assert tally(staged(tmp_path, {}, outcomes=["357.0"], **advice(message, "codes", 1)), "357.0") == (
        8,
        2,
        SIZE,
    )
    assert "which are one code" in stop(tmp_path, coded("I40.9"), outcomes=["I40.9", "I409"])


def test_lists_of_names_and_controls_may_spell_a_code_otherwise(tmp_path):
    lists = {
        "names": "outcome_id,outcome_name\nI409,Myocarditis\n",
        "negative_controls": "outcome_id\nL600\nI400\n",
    }
    data = study(tmp_path, coded("I40.9", others=["L60.0", "I40.0", "I40"]) | lists, outcomes=["I40.9"])
    assert data.outcome_names.rows() == [("I40.9", "Myocarditis")]
    assert data.roles["outcome_id"].to_list() == ["I40.0", "L60.0"]
    assert controls(data, "I40.9") == [("v", "I40.0"), ("v", "L60.0"), *WORDS]
    assert "I40.0 is in the same category as I40.9, and may share its effect" in said(data)


def counts(ids, outcomes, *lists):
    rows = [(1, exposure, each, 3 + at, 2.0) for exposure in "vw" for at, each in enumerate(ids)]
    frame = pl.DataFrame(
        rows, ["period_id", "exposure_id", "outcome_id", "observed", "expected"], orient="row"
    )
    monitor = {"outcomes": outcomes, "negative_controls": "rest"}
    return read_source([frame, *lists], parse_settings({"monitor": monitor}))


def test_tables_of_counts_keep_codes_as_text_and_relatives_from_the_controls():
    data = counts(["357.0", "357.81", "I409", "I40.0", "J20", "J20.9", "L60.0"], ["357.0", "I40.9", "J20"])
    assert {"357.0", "I40.9"} <= data.outcome_ids
    assert controls(data, "357.0", "I40.9", "J20") == [("v", "L60.0"), ("w", "L60.0")]
    assert "J20.9 is a subcode of J20, whose data it is not added to" in said(data)
    assert counts(["101.0", "102.0"], [101]).outcome_ids == {"101", "102"}


def test_rest_takes_no_outcome_that_is_listed_for_other_exposures_only(tmp_path):
    listed = pl.DataFrame({"exposure_id": ["w"], "outcome_id": "wart", "negative_control": 1})
    data = counts(["o", "wart", "sprain"], ["o"], listed)
    assert controls(data, "o") == [("v", "sprain"), ("w", "sprain"), ("w", "wart")]
    assert controls(study(tmp_path, extract() | {"listed": listed}), "myocarditis") == [("v", "sprain")]


@settings(derandomize=True, database=None, max_examples=60, deadline=None)
@given(
    st.from_regex(r"[A-DF-Z][0-9]{2}\.[0-9]{1,3}", fullmatch=True), st.sets(st.integers(0, 10**5).map(str))
)
def test_a_code_is_one_with_or_without_its_dot_and_numbers_alone_are_no_codes(code, numbers):
    codes = read_codes({code, code.replace(".", ""), code[:3]}, None)
    assert codes[code] == codes[code.replace(".", "")]
    assert relatives(codes, [code[:3]])[code] == ("a subcode of", code[:3])
    assert read_codes(numbers, None) == {}
