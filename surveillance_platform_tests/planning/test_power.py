"""`sp.plan`, against R Sequential's answers, closed forms, and studies run through the product's test."""

import math

import numpy as np
import polars as pl
import pytest
from scipy import stats

import surveillance_platform as sp
from surveillance_platform.planning.design import Design
from surveillance_platform.planning.power import UNLIMITED, detectable_ratio, size_needed
from surveillance_platform.study.settings import SignalSettings
from surveillance_platform_tests.planning.studies import even, planned_power, simulated_power
from surveillance_platform_tests.sequential_studies import sequential_rows


def last(**arguments):
    return sp.plan(**arguments).row(-1, named=True)


@pytest.mark.parametrize(
    ("min_events", "critical", "power"), [(1, 3.467952, 0.6850634), (3, 3.064248, 0.7329625)]
)
def test_many_looks_approach_the_continuous_poisson_test(min_events, critical, power):
    # Looks miss a few crossings, so have a lower critical value, and with it a little more power.
    found = last(expected=even(10, 2000), rate_ratios=2, test="maxsprt", min_events=min_events)
    assert found["power"] == pytest.approx(power, abs=0.006)
    assert critical - 0.05 < found["boundary"] <= critical
    if min_events == 1:
        assert found["mean_expected_at_signal"] == pytest.approx(4.130985, abs=0.005)


def test_the_continuous_binomial_test_is_exact():
    found = last(events=range(1, 31), comparator_ratio=1, critical_value=2, rate_ratios=2, test="maxsprt")
    assert found["power"] == pytest.approx(0.658732, abs=1e-6)


@pytest.mark.parametrize("expected", [0.01, 7.0, 1e8])
def test_one_look_of_maxsprt_is_the_exact_poisson_test(expected):
    needed, ratio = stats.poisson.isf(0.05, expected) + 1, 1 + 2 / math.sqrt(expected)
    found = last(expected=expected, rate_ratios=ratio, test="maxsprt")
    assert found["power"] == pytest.approx(stats.poisson.sf(needed - 1, expected * ratio), abs=0.005)
    assert found["events_needed"] == pytest.approx(needed, rel=1e-5)


@pytest.mark.parametrize("looks", [None, 14, 10])
def test_maxsprt_has_the_critical_values_of_a_live_study(looks):
    expected = even(3, 14) ** 2
    counts = pl.DataFrame({"period": range(1, 15), "expected": expected}).with_columns(
        exposure=1, outcome=1, observed=0
    )
    signal = {"test": "maxsprt", "min_events": 2} | ({"looks": looks} if looks else {})
    live = sequential_rows(counts, signal=signal, monitor={"outcomes": [1]})
    planned = sp.plan(expected, 2, **signal | {"looks": looks})
    assert planned["boundary"].to_numpy() == pytest.approx(live["critical_value"].to_numpy(), abs=1e-5)


# Each has a standard error of about 1 point. The benchmark `planning` has many more.
@pytest.mark.parametrize(
    ("studies", "pairs", "design"),
    [
        (1, 4000, {"expected": even(20, 3), "rate_ratios": [4], "bias_sd": 0.3, "controls": 0}),
        (140, 15, {"expected": [3], "rate_ratios": [1, 3], "bias_sd": 0.2, "controls": 8}),
        (
            60,
            30,
            {
                "expected": [100, 300],
                "rate_ratios": [1.2],
                "bias_sd": 0,
                "controls": 60,
                "comparator_ratio": 2,
            },
        ),
        (
            1,
            1500,
            {
                "expected": even(6, 3),
                "rate_ratios": [3],
                "bias_sd": 0.2,
                "test": "maxsprt",
                "comparator_ratio": 1,
            },
        ),
    ],
)
def test_power_is_within_three_points_of_simulated_studies(studies, pairs, design):
    planned = planned_power(**design)
    assert 0.3 < planned[-1, -1] < 0.9
    assert planned == pytest.approx(simulated_power(studies, pairs, **design), abs=0.03)


def test_with_unlimited_data_only_the_bias_is_left():
    signal = SignalSettings(test="maxsprt", looks=1)
    ignored = detectable_ratio(Design((UNLIMITED,), signal, 0.3, ()), 0.8)
    assert ignored == pytest.approx(math.exp(0.3 * stats.norm.ppf(0.8)), rel=0.005)
    # A test that knew the bias's spread could detect no less than this.
    known = math.exp(0.2 * (stats.norm.ppf(0.95) + stats.norm.ppf(0.8)))
    few, more = (Design((UNLIMITED,), SignalSettings(looks=1), 0.2, (1.0,) * n) for n in (3, 30))
    assert known < detectable_ratio(more, 0.8) < 1.06 * known < detectable_ratio(few, 0.8)
    assert size_needed(more, 1.5, 0.8) == math.inf


def test_the_size_needed_gives_the_power_asked_for():
    size = size_needed(Design((1.0, 2.0), SignalSettings(looks=2), 0.2, (1.0,) * 30), 2.5, 0.9)
    assert last(expected=even(size, 2), rate_ratios=2.5)["power"] == pytest.approx(0.9, abs=0.015)


def test_rows_are_in_order_and_the_same_each_time_and_empty_looks_spend_nothing():
    rows = sp.plan([0, 1, 2], [4, 1])
    assert rows.columns[:4] == ["look", "expected", "rate_ratio", "power"]
    assert rows["look", "rate_ratio"].rows() == [(look, ratio) for ratio in (1, 4) for look in (1, 2, 3)]
    assert rows.filter(look=1)["power"].to_list() == [0, 0]
    assert rows.filter(pl.col("look") > 1)["power"].equals(sp.plan(np.array([1, 2]), (1, 4))["power"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"expected": [2, 1]}, "cumulative"),
        ({"expected": [0]}, "cumulative"),
        ({"expected": []}, "at least one"),
        ({"expected": [1, None]}, "finite"),
        ({"expected": [1e12]}, "last expected count"),
        ({"rate_ratios": [0]}, "rate ratio"),
        ({"bias_sd": 20}, "log scale"),
        ({"controls": 2.5}, "their number"),
        ({"control_expected": [1, 2]}, "one for each"),
        ({"test": "probability"}, "no boundary"),
        ({"alpa": 0.1}, "did you mean"),
        ({"critical_value": 3}, "maxsprt"),
        ({"expected": None, "events": [5]}, "comparator_ratio"),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises(sp.SettingsError, match=message):
        sp.plan(**{"expected": [1, 2]} | arguments)
