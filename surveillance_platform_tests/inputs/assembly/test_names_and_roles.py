"""Who is a control. In every study here, outcomes 1 to 4 are, 5 and 6 are not, and 7 is of interest."""

import polars as pl
import pytest

from surveillance_platform.analysis.monitored import monitored_sets
from surveillance_platform.inputs import read_source
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.inputs.samples import as_rows, counts, issues, read, refusal, xlsx_bytes

OUTCOME = pl.col("outcome_id")
REST = {"outcomes": [7], "negative_controls": "rest"}
FLAGS = [
    ("negative_control", [1, 1, 1, 1, 0, 0, 0]),
    ("Is negative control?", ["Yes"] * 4 + ["No"] * 3),
    ("negControl", [True] * 4 + [False] * 3),
    ("NC", ["x"] * 4 + [None] * 3),
    ("is_control", [1.0] * 4 + [0.0] * 3),
    ("trueEffectSize", [1, 1, 1, 1, 2, None, None]),
    ("true_log_rr", [0.0] * 4 + [0.4, 0.7, None]),
    ("groundTruth", [0, 0, 0, 0, 1, 1, 1]),
    ("type", ["Negative control"] * 4 + ["Positive control", "Other", "AESI"]),
    ("outcome_role", ["control"] * 4 + ["exploratory"] * 2 + ["of interest"]),
    ("Category", ["negative_control"] * 4 + ["primary"] * 3),
]


def controls(source, **monitor):
    """Each exposure's controls, as a string of their ids."""
    settings = parse_settings({"monitor": monitor})
    rows = monitored_sets(read_source(source, settings), settings).filter("included", role="negative_control")
    found = dict(rows.group_by("exposure_id").agg(OUTCOME.unique().sort().str.join()).rows())
    return found if len(found) > 1 else found.get("21184")


def two_exposures():
    return pl.concat(counts().with_columns(exposure_id=pl.lit(name)) for name in "ab")


@pytest.mark.parametrize(("heading", "cells"), FLAGS)
def test_flags_hold_in_the_data_and_in_a_list(inbox, heading, cells):
    flagged = counts().with_columns(pl.Series(heading, cells))
    assert controls(flagged, outcomes=[7]) == "1234"
    assert controls(flagged, **REST) == "1234"
    assert (
        controls(inbox({"a.csv": counts(), "outcomes.csv": flagged["outcome_id", heading]}), **REST) == "1234"
    )


def test_flags_for_each_exposure(inbox):
    flagged = two_exposures().with_columns(
        negative_control=pl.when(exposure_id="a").then(5).otherwise(3) > OUTCOME
    )
    as_list = inbox(
        {"a.csv": two_exposures(), "b.csv": flagged["exposure_id", "outcome_id", "negative_control"]}
    )
    for source in (flagged, as_list):
        assert controls(source, outcomes=[7]) == controls(source, **REST) == {"a": "1234", "b": "12"}


@pytest.mark.parametrize(
    "text",
    [
        "outcome_id\n1\n2\n3\n4\n",
        "cohortId,cohortName,outcomeConceptId\n" + "".join(f"{n},N{n},{n + 2}\n" for n in (1, 2, 3, 4)),
        "Concept ID,Concept name,Reviewed by,Count\n" + "".join(f"{n},N{n},A,{n}\n" for n in (1, 2, 3, 4)),
        "targetId,comparatorId,outcomeId,type\n"
        + "".join(f"21184,9,{n},Outcome control\n" for n in range(1, 5)),
        "outcome_id,negative_control\n1,1\n2,1\n3,1\n4,1\n5,0\n",
    ],
)
def test_a_list_of_controls_may_have_other_columns(inbox, text):
    assert controls(inbox({"a.csv": counts(), "NegativeControls.csv": text}), outcomes=[7]) == "1234"


def test_a_sheet_of_controls(inbox):
    book = xlsx_bytes(Data=as_rows(counts()), Controls=[["Event"], [1], [2], [3], [4]])
    assert controls(inbox({"a.xlsx": book}), outcomes=[7]) == "1234"


def test_injected_positives_are_never_the_rest(inbox):
    positives = "outcome_id,exposure_id,negative_control_id,effect_size\n5,21184,1,2\n6,21184,1,4\n"
    assert controls(inbox({"a.csv": counts(), "positive_control_outcome.csv": positives}), **REST) == "1234"
    assert controls(counts().with_columns(positive_control=OUTCOME.is_in([5, 6])), **REST) == "1234"


@pytest.mark.parametrize("name", ["Total", "ALL", "All outcomes", "Grand total", "Any event", "Overall"])
def test_a_total_is_never_the_rest(name):
    assert controls(counts().with_columns(OUTCOME.cast(str).replace("6", name)), **REST) == "12345"


def test_a_total_is_known_by_its_sums():
    total = counts().select(
        pl.first("exposure_id", "period_id"), pl.sum("observed", "expected"), outcome_id=9
    )
    assert controls(pl.concat([counts(), total], how="diagonal_relaxed"), **REST) == "123456"


@pytest.mark.parametrize(
    "spelling", ["febrile seizure", "Febrile_seizure", "Febrile seizures", "Fébrile seizure"]
)
def test_a_second_spelling_is_never_the_rest(spelling):
    looks = [
        counts().with_columns(OUTCOME.cast(str).replace("7", name), period_id=period)
        for period, name in enumerate(["Febrile seizure", spelling], start=1)
    ]
    monitor = {"outcomes": ["Febrile seizure"], "negative_controls": "rest"}
    assert controls(looks, **monitor) == "123456"
    warnings = issues(read_source(looks, parse_settings({"monitor": monitor})), "warning")
    assert any("a second spelling of Febrile seizure" in warning for warning in warnings)


def test_spaces_that_do_not_show_make_no_other_outcome():
    names = ["Febrile seizure", "Febrile\u00a0seizure", "Febrile  seizure\u200b"]
    looks = [counts().tail(1).with_columns(outcome_id=pl.lit(n), period_id=at) for at, n in enumerate(names)]
    assert read_source(looks, parse_settings({})).likelihoods["outcome_id"].to_list() == names[:1] * 3


def test_a_list_in_the_settings_wins_with_a_warning():
    flagged = counts().with_columns(negative_control=OUTCOME < 5)
    monitor = {"outcomes": [7], "negative_controls": [1, 5]}
    assert controls(flagged, **monitor) == "15"
    (warning,) = issues(read_source(flagged, parse_settings({"monitor": monitor})), "warning")
    assert "does not count outcome 5 as a control, but [monitor] negative_controls does" in warning


def test_flags_that_cannot_be_understood_are_refused():
    assert 'negative_control "maybe" is neither 0 nor 1' in refusal(
        counts().with_columns(negative_control=pl.lit("maybe"))
    )
    changed = [counts().with_columns(period_id=n, negative_control=3 + n > OUTCOME) for n in (1, 2)]
    assert "outcome 4 is flagged both as a control and" in refusal(changed)


def test_injected_effects_under_the_ids_of_their_controls():
    data = read(pl.concat(counts().with_columns(effect_size=size) for size in (1.0, 2.0)))
    assert data.likelihoods.height == 14 and "1, RR=2" in data.likelihoods["outcome_id"]
    assert data.roles.filter(role="negative_control")["outcome_id"].to_list() == list("1234567")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        (
            "negative_control_exposures.csv",
            "exposure_id,name\n1,a\n",
            "exposures as negative controls are not",
        ),
        ("negative_controls.csv", "code,label\n1,a\n", "needs a column outcome_id"),
    ],
)
def test_a_list_of_controls_that_cannot_be_used_is_refused(inbox, name, text, cause):
    assert cause in refusal(inbox({"a.csv": counts(), name: text}))
