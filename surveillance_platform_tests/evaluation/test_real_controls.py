"""The robust preset's promises, on the public negative controls."""

import math

import polars as pl
import pytest

from surveillance_platform_tests.fitting import SHORT
from surveillance_platform_tests.held_out import (
    false_alarms,
    held_out_intervals,
    mean_power,
    nulls_covered,
    trials_by_database,
    trials_of,
)


def legend(reference_data, analysis):
    return pl.read_csv(reference_data / "data/legend-t2dm/estimates.csv").filter(analysis_id=analysis)


def test_over_twelve_looks_it_has_more_power_than_calibrated_maxsprt(reference_data):
    trials = trials_of(pl.read_csv(reference_data / "data/eumaeus-ccae/counts.csv"))
    power = mean_power(trials)
    assert 0.025 <= false_alarms(trials) <= 0.07 and 0.9 <= nulls_covered(trials) < 1
    assert (
        power["signal_rule", "scattered"] >= power["calibrated_maxsprt", "scattered"] - [0.02, 0.02, 0]
    ).all()
    assert power["signal_rule", "shared"][2] >= power["calibrated_maxsprt", "shared"][2] + 0.08


@pytest.mark.parametrize("analysis", [7, 8])
@pytest.mark.parametrize("pooled", [False, True], ids=["alone", "pooled"])
def test_at_one_look_it_has_the_power_of_the_calibrated_p_value(reference_data, analysis, pooled):
    trials = (trials_of if pooled else trials_by_database)(legend(reference_data, analysis))
    power = mean_power(trials)
    assert 0.025 <= false_alarms(trials) <= (0.075 if pooled else 0.07)
    assert 0.9 <= nulls_covered(trials) < 1
    assert pooled or false_alarms(trials, 0.01) <= 0.025
    assert (power["signal_rule", "scattered"] >= power["calibrated_p", "scattered"]).all()


@pytest.mark.parametrize("databases", [["CCAE"], ["CCAE", "OptumDod"]], ids=["alone", "pooled"])
def test_both_models_cover_the_nulls_of_the_most_biased_analysis(reference_data, databases):
    rows = legend(reference_data, 7).filter(pl.col("database_id").is_in(databases))
    intervals = held_out_intervals(rows)
    assert (intervals["status"] == "ok").all()
    assert intervals.group_by("method").agg(pl.col("covers").mean())["covers"].min() >= 0.9
    # The prior would cover them too, but would not move when they are given a risk.
    raised = held_out_intervals(rows, rate_ratio=4.0, most_folds=1, **SHORT)
    assert raised.group_by("method").agg(pl.col("log_rr").median())["log_rr"].min() > math.log(4) / 2
