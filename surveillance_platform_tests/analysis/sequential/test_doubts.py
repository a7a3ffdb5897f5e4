"""Which data is in doubt, and for how long."""

import polars as pl
import pytest

from surveillance_platform_tests.sequential_studies import sequential_rows


def series(observed, expected, **ids):
    """One pair beside unbiased controls."""
    rows = [("x", period, *each) for period, each in enumerate(zip(observed, expected, strict=True), start=1)]
    rows += [(f"c{n}", period, 90 * period, 90 * period) for n in range(12) for period in range(1, 5)]
    frame = pl.DataFrame(rows, ["outcome_id", "period_id", "observed", "expected"], orient="row")
    return frame.drop_nulls().with_columns(exposure_id=pl.lit("a"), **{k: pl.lit(v) for k, v in ids.items()})


def judged(rows, **sections):
    return sequential_rows(rows, monitor={"outcomes": ["x"], "negative_controls": "rest"}, **sections)


@pytest.mark.parametrize(
    ("observed", "expected", "doubted", "cause"),
    [
        ([12, 21, 2, 3], [3, 6, 8, 9], [3, 4], "count of events has fallen"),
        ([12, 21, 2, 30], [3, 6, 8, 9], [3], "count of events has fallen"),
        ([12, 21, 25, 30], [3, 6, 2, 9], [3], "expected count has fallen"),
        ([12, 21, 35, 45], [3, 6, 8, 90], [4], "dropped below 1 faster"),
        ([0, 0, 0, 0], [3, 6, 9, 12], [3, 4], "far fewer events than expected"),
        ([50, 100, 99, 140], [20, 40, 50, 60], [], ""),
        ([12, 21, 45, 70], [3, 6, 30, 55], [], ""),
    ],
)
def test_a_fault_is_named_and_rules_nothing_out(observed, expected, doubted, cause):
    tests = judged(series(observed, expected))
    in_doubt = tests.drop_nulls("doubt")
    assert in_doubt["period_id"].to_list() == doubted and all(cause in each for each in in_doubt["doubt"])
    assert (tests["rate_ratio_limit"].is_null() == tests["doubt"].is_not_null()).all()
    assert (in_doubt["evidence_stands"] == in_doubt["signal"]).all()


@pytest.mark.parametrize(
    ("last", "cause"),
    [(2, "has fallen in database B"), (None, "a database that reported it no longer does")],
)
def test_a_fault_in_one_database_is_not_hidden_by_the_others(last, cause):
    sites = [
        series([50, 100, 150, 200], [50, 100, 150, 200], database_id="A"),
        series([7, 14, 21, last], [6, 12, 18, 24], database_id="B"),
    ]
    *sound, doubt = judged(pl.concat(sites), model={"databases": "pool"})["doubt"]
    assert sound == [None] * 3 and cause in doubt


@pytest.mark.parametrize(("last", "is_doubted"), [(9, False), (40, True)])
def test_a_risk_in_one_database_is_not_ruled_out_by_the_others(last, is_doubted):
    sites = [
        series([250, 500, 750, 1000], [250, 500, 750, 1000], database_id="A"),
        series([2, 4, 6, last], [2, 4, 6, 8], database_id="B"),
    ]
    row = judged(pl.concat(sites), model={"databases": "pool"}).row(-1, named=True)
    assert not row["signal"] and (row["rate_ratio_limit"] is None) == is_doubted


def test_counts_that_may_have_been_summed_twice_are_in_doubt():
    tests = judged(series([5, 9, 14, 20], [5, 10, 15, 20]), input={"cumulative": False})
    assert all("summed twice" in each for each in tests["doubt"])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"rr": [1.0], "ci_95_lb": 0.8, "ci_95_ub": 12.0}, "lopsided"),
        ({"point": [[-2.0, -1.0, 0.0, 1.0, 2.0]], "value": [[-9.0, -1.0, 0.0, -8.0, -0.5]]}, "not concave"),
    ],
)
def test_a_likelihood_that_was_warned_of_is_in_doubt(columns, cause):
    [row] = judged(pl.DataFrame({"exposure_id": "a", "outcome_id": "x", **columns})).to_dicts()
    assert cause in row["doubt"] and row["rate_ratio_limit"] is None
