"""The one rate ratio, its interval and what is ruled out, against closed forms and simulation."""

import math

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.optimize import brentq

from surveillance_platform_tests import known_ratios as known
from surveillance_platform_tests.sequential_studies import sequential_rows

ENDS = ["rate_ratio_lower", "rate_ratio", "rate_ratio_upper"]
ONE_LOOK, NO_CONTROLS = {"looks": 1}, {"negative_controls": []}


def pairs(**columns):
    return pl.DataFrame(columns).with_columns(
        exposure_id=pl.lit("a"), outcome_id=pl.int_range(pl.len()).cast(pl.String).str.zfill(3)
    )


def uncorrected(rows):
    return sequential_rows(rows, monitor=NO_CONTROLS, signal=ONE_LOOK | {"test": "maxsprt"})


def deviance_limit(count, low, high):
    return brentq(lambda mean: 2 * (mean - count + count * math.log(count / mean)) - 1.96**2, low, high)


@pytest.mark.parametrize("expected", [0.01, 5.0])
def test_with_no_bias_it_is_the_likelihood_interval_of_a_poisson_count(expected):
    counts = [1, 3, 30, 300]
    found = uncorrected(pairs(observed=counts, expected=expected))
    exact = [(deviance_limit(n, 1e-3, n), n, deviance_limit(n + 0.5, n + 0.5, 999)) for n in counts]
    assert expected * found[ENDS].to_numpy() == pytest.approx(np.array(exact), rel=0.005)
    assert found["rate_ratio_limit"].equals(found["rate_ratio_upper"]) or found["doubt"].count()


def test_no_events_no_comparison_and_no_information_each_get_a_sensible_answer():
    assert uncorrected(pairs(observed=[0], expected=2.0))[ENDS].row(0) == pytest.approx(
        (0, 0, deviance_limit(0.5, 0.5, 9) / 2), rel=0.005
    )
    rows = pairs(observed=[5, 6], comparator_observed=0, person_time=1.0, comparator_person_time=1.0)
    odds = np.array([[0.05, 0.5, 1]]) ** (1 / np.array([[5], [6]]))  # the chance that an event is exposed
    with np.errstate(divide="ignore"):
        assert uncorrected(rows)[ENDS].to_numpy() == pytest.approx(odds / (1 - odds), rel=0.005)
    flat = pairs(point=[[-8.0, 0.0, 8.0]], value=[[0.0] * 3], observed=0, expected=0.0)
    assert sequential_rows(flat, monitor=NO_CONTROLS)[*ENDS, "rate_ratio_limit"].row(0) == (
        0,
        None,
        math.inf,
        None,
    )


def test_an_estimate_with_normal_bias_gets_the_normal_interval():
    biases = 0.3 + 0.2 * stats.norm.ppf((np.arange(400) + 0.5) / 400)
    rows = pairs(log_rr=[0.3, 6.0, *biases], se_log_rr=[0.15, 0.15, *[0.01] * 400])
    found = sequential_rows(rows, monitor={"outcomes": ["000", "001"], "negative_controls": "rest"})
    assert np.log(found[ENDS].to_numpy()) == pytest.approx(np.add.outer([0, 5.7], [-0.49, 0, 0.49]), abs=0.01)


def test_the_estimate_rises_with_the_count_and_its_interval_follows_the_test():
    counts = [0, 1, 2, 3, 5, 10, 30, 100, 300, 3000]
    controls = known.simulated(1, 1, 1, 0, bias_sd=0.4).drop("period_id")
    rows = pl.concat(
        [pairs(observed=counts, expected=0.1, negative_control=False), controls], how="diagonal_relaxed"
    )
    found = sequential_rows(rows, signal=ONE_LOOK)
    assert (np.diff(found[ENDS].to_numpy(), axis=0) > 0).all()
    assert found["rate_ratio"].to_numpy() == pytest.approx(10 * np.array(counts), rel=0.12)
    assert ((found["rate_ratio_lower"] > 1) == (found["score"] > 1.96)).all()


@pytest.mark.parametrize(
    ("ratio", "events", "design"),
    [
        (1, 3, {"bias_sd": 0.0}),
        (300, 3, {"bias_sd": 0.4}),
        (300, 300, {"bias_sd": 0.4}),
        (20, 10, {"comparator": 2}),
        (20, 30, {"bias_sd": 0.6, "n_controls": 0}),
    ],
    ids=str,
)
def test_the_interval_covers(ratio, events, design):
    assert 0.92 <= known.covered(known.results(6, ratio, events, 200, **design), ratio) < 1


@pytest.mark.parametrize(("ratio", "events", "bias_sd"), [(2, 30, 0.2), (50, 20, 0.0)])
def test_a_true_risk_is_seldom_ruled_out_at_any_look(ratio, events, bias_sd):
    tests = known.results(3, ratio, events, 400, looks=12, bias_sd=bias_sd)
    assert 0 < known.ever(tests, pl.col("rate_ratio_limit") < ratio) <= 0.025
    assert known.ever(tests, pl.col("rate_ratio_upper") < ratio) > 0.04


def test_with_no_controls_the_test_is_under_the_prior():
    random, size = np.random.default_rng(1), 1_000_000
    tails = random.standard_t(random.choice([4, 10, 200], size, p=[0.25, 0.25, 0.5]))
    means = 8 * np.exp(random.normal(0, 0.5, size) + np.abs(random.normal(0, 0.5, size)) * tails).clip(
        max=1e9
    )
    counts = random.poisson(means)
    found = sequential_rows(pairs(observed=[71], expected=8.0), monitor=NO_CONTROLS, signal=ONE_LOOK)
    assert found["p_value"].item() == pytest.approx(
        (counts > 71).mean() + (counts == 71).mean() / 2, rel=0.06
    )
    assert found["signal"].item() and found["bias_assumed"].item()


@pytest.mark.parametrize("n_controls", [(20, 20, 4), (20, 20, 0), (0, 0, 0)])
def test_a_database_with_few_controls_still_counts(n_controls):
    sites = (
        pairs(observed=[own, *[50] * n], expected=[12.0, *[50.0] * n]).with_columns(database_id=pl.lit(name))
        for name, own, n in zip("ABC", (12, 12, 200), n_controls, strict=True)
    )
    monitor = {"outcomes": ["000"], "negative_controls": "rest"}
    [row] = sequential_rows(pl.concat(sites), monitor=monitor, model={"databases": "pool"}).to_dicts()
    assert row["bias_assumed"] and row["rate_ratio"] > 1.2
    assert (
        row["doubt"].startswith("one database shows a risk") if row["doubt"] else row["rate_ratio_limit"] > 2
    )


def test_positive_controls_mend_an_interval_whose_effects_are_attenuated():
    random = np.random.default_rng(3)
    truths = np.log(np.repeat([1, 1.5, 2, 4], [50, 30, 30, 120]))
    seen = truths * random.normal(0.7, 0.08, len(truths)) + random.normal(0.1, 0.15, len(truths))
    rows = pl.DataFrame({"log_rr": seen, "se_log_rr": 0.1, "truth": truths}).with_row_index("outcome_id")
    found = known.held_out_positives(rows.with_columns(exposure_id=1), folds=2).filter(pl.col("truth") > 1)
    covered = dict(found.group_by("method").agg(pl.col("covers").mean()).rows())
    assert covered["negatives"] < 0.5 and 0.92 <= covered["ours"] < 1


@pytest.mark.parametrize("name", ["grahamReplication", "southworthReplication"])
def test_real_positive_controls_are_covered_as_well_as_by_ohdsis_interval(reference_data, name):
    found = known.held_out_positives(known.injected(reference_data / f"data/ohdsi-exports/{name}.rda"))
    ours, theirs = (found.filter(method=method) for method in ("ours", "OHDSI"))
    assert len(ours) == len(theirs) and ours["covers"].sum() >= theirs["covers"].sum()
    assert (ours["upper"] - ours["lower"]).median() < 1.2 * (theirs["upper"] - theirs["lower"]).median()
