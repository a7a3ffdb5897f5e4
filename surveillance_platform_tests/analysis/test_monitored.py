import polars as pl
import pytest

from surveillance_platform import InputError, SettingsError
from surveillance_platform.analysis.monitored import monitored_sets, period_likelihoods
from surveillance_platform.inputs import StudyData
from surveillance_platform.study import parse_settings
from surveillance_platform.tables.inputs import CONTROL, INPUT_ROLES, LIKELIHOODS, OF_INTEREST

# Period, exposure, outcomes. Exposure C starts late, and outcome z reaches B late.
REPORTS = [(1, "A", "xyz"), (1, "B", "xy"), (2, "A", "wxyz"), (2, "B", "xyz"), (2, "C", "x")]


def data_of(reports, flags=(), shape="counts"):
    rows = [
        (period, exposure, outcome, *(database or [None]))
        for period, exposure, outcomes, *database in reports
        for outcome in outcomes
    ]
    frame = pl.DataFrame(rows, ["period_id", "exposure_id", "outcome_id", "database_id"], orient="row")
    likelihoods = LIKELIHOODS.complete(
        frame.with_columns(shape=pl.lit(shape), observed="period_id", expected=1.0)
    )
    return StudyData(
        likelihoods, pl.DataFrame([(*each, None) for each in flags], INPUT_ROLES.schema, orient="row")
    )


def monitored(data, databases="single", **monitor):
    return monitored_sets(data, parse_settings({"monitor": monitor, "model": {"databases": databases}}))


def pairs(frame, **where):
    return " ".join(f"{e}{o}" for e, o in frame.filter(**where).select("exposure_id", "outcome_id").rows())


@pytest.mark.parametrize(
    ("rule", "first", "second"),
    [
        ("available", "Ax Ay Az Bx By", "Aw Ax Ay Az Bx By Bz Cx"),
        ("common", "Ax Ay Bx By", "Ax Ay Az Bx By Bz"),
        ("fixed", "Ax Ay Bx By", "Ax Ay Bx By"),
    ],
)
def test_each_rule_keeps_its_pairs(rule, first, second):
    sets = monitored(data_of(REPORTS), outcomes=["z"], negative_controls="rest", rule=rule)
    assert [pairs(sets, period_id=period, included=True) for period in (1, 2)] == [first, second]
    assert sets.filter(~pl.col("included"))["reason"].ne("has data").all()


def test_the_range_and_the_exposures_narrow_the_rule():
    settings = {"outcomes": ["z"], "negative_controls": "rest", "rule": "fixed", "first_period": 2}
    assert pairs(monitored(data_of(REPORTS), **settings), included=True) == "Ax Bx Cx"
    assert pairs(monitored(data_of(REPORTS), **settings, exposures=["A"]), included=True) == "Aw Ax Ay Az"


def test_a_pair_of_interest_with_no_data_is_listed():
    sets = monitored(data_of(REPORTS), outcomes=["w"], negative_controls=["x"])
    assert pairs(sets, period_id=1, reason="no data in this period") == "Aw Bw"
    assert pairs(sets, period_id=2, role=CONTROL) == "Ax Bx Cx"


@pytest.mark.parametrize(
    ("monitor", "of_interest", "controls"),
    [
        ({}, "Az Bz Cz", "Ax Ay Bx Cx"),
        ({"outcomes": ["x"]}, "Ax Bx Cx", "Ay"),
        ({"negative_controls": ["z", "y"], "outcomes": ["w"]}, "Aw Bw Cw", "Ay Az By Bz"),
        ({"negative_controls": "rest", "outcomes": ["w"]}, "Aw Bw Cw", "Ax Ay Bx By Cx"),
    ],
)
def test_settings_win_over_the_inputs_flags(monitor, of_interest, controls):
    flags = [(None, "x", CONTROL), ("A", "y", CONTROL), (None, "z", OF_INTEREST)]
    sets = monitored(data_of(REPORTS, flags), **monitor).filter(period_id=2)
    assert (pairs(sets, role=OF_INTEREST), pairs(sets, role=CONTROL)) == (of_interest, controls)


def test_where_only_controls_are_flagged_the_rest_are_of_interest():
    sets = monitored(data_of(REPORTS, [(None, outcome, CONTROL) for outcome in "wxy"]))
    assert set(sets.filter(role=OF_INTEREST)["outcome_id"]) == {"z"}


@pytest.mark.parametrize(
    ("monitor", "message"),
    [
        ({"outcomes": ["zz"], "negative_controls": "rest"}, r"outcomes .* no input file: zz \(nearest: z\)"),
        (
            {"outcomes": ["z"], "negative_controls": "rest", "exposures": ["D"]},
            "exposures .* no input file: D",
        ),
        ({"outcomes": ["z"]}, "negative_controls is required"),
        ({"negative_controls": "rest"}, "outcomes is required"),
    ],
)
def test_roles_that_cannot_be_met_are_refused(monitor, message):
    with pytest.raises(SettingsError, match=message):
        monitored(data_of(REPORTS), **monitor)


def test_overlapping_exposures_cannot_give_one_outcome_two_roles():
    flags = [("A", "x", CONTROL), ("B", "x", OF_INTEREST)]
    with pytest.raises(InputError, match="outcome x is a control for one exposure"):
        monitored(data_of(REPORTS, flags, "overlap"))


def test_a_late_database_gives_its_latest_report():
    reports = [(1, "A", "x", "late"), (2, "A", "x", "late"), (4, "A", "x", "late"), (1, "B", "x", "prompt")]
    likelihoods = data_of(
        [*reports, (3, "A", "x", "prompt"), (1, "C", "x", "prompt"), (2, "C", "x", "late")]
    ).likelihoods
    used = period_likelihoods(likelihoods, 3, parse_settings({"model": {"databases": "pool"}}))
    assert used.select("period_id", "database_id", "exposure_id", "observed").rows() == [
        (3, "late", "A", 2),
        (3, "late", "C", 2),
        (3, "prompt", "A", 3),
        (3, "prompt", "C", 1),
    ]


def test_a_database_with_few_controls_is_kept():
    data = data_of([(1, "A", "xya", "large"), (1, "A", "xab", "small")])
    sets = monitored(data, "pool", outcomes=["a", "b"], negative_controls="rest", min_controls=2)
    assert sets.filter("included", database_id="small")["outcome_id"].to_list() == ["a", "b", "x"]
