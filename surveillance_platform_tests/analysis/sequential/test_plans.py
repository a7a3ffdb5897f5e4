"""Open-ended plans, and MaxSPRT as a study's rule."""

import numpy as np
import polars as pl
import pytest

from surveillance_platform import SettingsError
from surveillance_platform.analysis.sequential.maxsprt import Looks
from surveillance_platform.analysis.sequential.spending import share_spent, stages
from surveillance_platform_tests import known_ratios as known
from surveillance_platform_tests.sequential_studies import sequential_rows

MAXSPRT = {"test": "maxsprt"}


def test_an_open_ended_plan_always_has_alpha_to_spend_and_never_spends_it_all():
    looks = np.arange(1, 100_000)
    assert (np.diff(share_spent(looks, None)) > 0).all() and share_spent(looks, None)[-1] < 1
    firsts, lasts, shares = stages(looks, None)
    assert ((firsts <= looks) & (looks <= lasts)).all() and shares[looks == firsts].sum() < 1


def test_an_open_ended_plan_keeps_alpha_and_loses_under_five_points_by_the_twelfth_look():
    nulls = known.results(1, 1, 60, 600, {"looks": None}, looks=26, n_controls=100)
    assert 0.025 < known.ever(nulls, pl.col("signal")) <= 0.05 + 2 * 0.009  # two standard errors
    planned, open_ended = (
        known.ever(known.results(1, 2, 20, 600, {"looks": looks}, looks=12), pl.col("signal"))
        for looks in (12, None)
    )
    assert 0.3 < planned < 0.7 and 0 < planned - open_ended < 0.05


@pytest.mark.parametrize("min_events", [1, 4])
def test_maxsprts_critical_value_is_the_least_that_keeps_alpha(min_events):
    tests = known.results(1, 2, 6, 60, MAXSPRT | {"min_events": min_events}, looks=6, bias_sd=0.0)
    [critical] = tests["critical_value"].unique()
    looks = Looks.poisson(np.arange(1, 7) / 2)
    counts = np.random.default_rng(1).poisson(0.5, (200_000, 6)).cumsum(axis=1)
    highest = (looks.log_likelihood_ratio(counts) * (counts >= min_events)).max(axis=1)
    lower = highest[highest < critical - 1e-5].max()
    assert (highest >= critical - 1e-5).mean() <= 0.05 < (highest >= lower).mean()

    seen = known.simulated([0, 200, 6], 2, 6, 60, looks=6, bias_sd=0.0).cast({"outcome_id": pl.String})
    tests = tests.join(seen, on=["period_id", "outcome_id"])
    passes = (tests["log_likelihood_ratio"] >= critical) & (tests["observed"] >= min_events)
    assert 0 < passes.sum() < len(tests) and (passes == tests["evidence_stands"]).all()
    assert (tests["signal"] == tests["maxsprt_signal"]).all()


def test_maxsprt_keeps_alpha_with_no_plan_on_counts_matched_within_strata():
    strata = (
        known.simulated(seed, 1, 10, 300, looks=14, bias_sd=0.0, n_controls=0, comparator=times).with_columns(
            age=seed
        )
        for seed, times in enumerate((0.5, 5))
    )
    sections = {"input": {"strata": ["age"]}, "monitor": {"negative_controls": []}, "signal": MAXSPRT}
    tests = sequential_rows(pl.concat(strata), **sections)
    assert 0 < known.ever(tests.with_columns(study=0), pl.col("signal")) <= 0.05


def test_the_calibrated_test_too_waits_for_min_events():
    rows = known.simulated(1, 100, 3, 30)
    found = sequential_rows(rows, signal={"looks": 1, "min_events": 3})
    events = rows.cast({"outcome_id": pl.String}).join(found, on="outcome_id")
    assert (events["signal"] == (events["observed"] >= 3)).all() and 0 < events["signal"].sum() < 30


def test_maxsprt_refuses_input_without_counts():
    rows = pl.DataFrame({"exposure_id": "a", "outcome_id": "x", "log_rr": [1.0], "se_log_rr": 0.2})
    with pytest.raises(SettingsError, match=r"needs counts .* only the estimate of exposure a, outcome x"):
        sequential_rows(rows, monitor={"outcomes": ["x"]}, signal=MAXSPRT)


def test_maxsprt_does_not_blame_an_exposure_for_one_that_overlaps_it():
    rows = {"exposure_ids": ["a", "b", "a;b"], "outcome_id": "x", "observed": [20, 500, 50]}
    rows |= {"expected": [20, 100, 10]}
    tests = sequential_rows(pl.DataFrame(rows), monitor={"outcomes": ["x"]}, signal=MAXSPRT)
    assert tests["signal"].to_list() == [False, True]
