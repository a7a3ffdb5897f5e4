import numpy as np
import polars as pl
import pytest
from scipy import stats

from surveillance_platform.evaluation.summaries import clustered_rate, lenient_thresholds, match_false_alarms


def test_independent_trials_get_the_exact_binomial_interval():
    hits = (np.arange(2000) < 140).astype(int)
    expected = stats.binomtest(140, 2000).proportion_ci(method="exact")
    assert clustered_rate(hits, np.ones(2000), 2000) == pytest.approx((0.07, *expected), abs=2e-5)


@pytest.mark.parametrize("hits", [[0, 0, 0, 0, 0], [0, 3, 1, 0, 4], [4, 4, 4, 4, 4]])
def test_reusing_pairs_does_not_narrow_an_interval(hits):
    once = clustered_rate(np.array(hits), np.full(5, 4), 20)
    assert clustered_rate(9 * np.array(hits), np.full(5, 36), 20) == pytest.approx(once)
    assert once[2] - once[1] > 0.4


@pytest.mark.parametrize("rate", [0.06, 0.45])
def test_intervals_cover_when_outcomes_differ_and_naive_ones_do_not(rate):
    random = np.random.default_rng(1)
    pairs = random.integers(1, 5, 90)
    covered = []
    for _ in range(1500):
        hits = 9 * random.binomial(pairs, random.beta(rate, 1 - rate, 90))
        estimate, lower, upper = clustered_rate(hits, 9 * pairs, pairs.sum())
        naive = 1.96 * np.sqrt(estimate * (1 - estimate) / pairs.sum())
        covered.append((lower <= rate <= upper, abs(estimate - rate) <= naive))
    ours, naive = np.mean(covered, axis=0)
    assert 0.93 < ours < 0.975
    assert naive < 0.87


def test_a_threshold_is_the_least_that_keeps_within_its_limit():
    random = np.random.default_rng(2)
    limits = [0.01, 0.1, 0.25, 0.9]
    for _ in range(50):
        scores = np.where(random.random(40) < 0.2, -np.inf, random.random(40).round(1))
        weights = random.integers(0, 4, 40)
        candidates = np.unique([0, *scores.clip(min=0)])
        expected = [
            min(each for each in candidates if weights[scores > each].sum() <= limit * weights.sum() + 1e-9)
            for limit in limits
        ]
        assert lenient_thresholds(scores, weights[None], limits)[:, 0].tolist() == expected


def matched(**methods):
    """Each method is its null scores and its shifted scores, one of each for an outcome."""
    trials = pl.concat(
        pl.DataFrame({"highest_score": scores, "rate_ratio": ratio, "method": method}).with_columns(
            outcome_id=pl.int_range(pl.len()).cast(str), exposure_id=pl.lit("a"), pattern=pl.lit("scattered")
        )
        for method, both in methods.items()
        for ratio, scores in zip((1.0, 2.0), both, strict=True)
    )
    tables = match_false_alarms(trials, 0.04, seed=1)
    assert set(tables["signal_thresholds"]["false_alarm_rate"]) == {0.04}
    return tables["matched_power"].filter(false_alarm_limit=0.04)


def test_matched_power_allows_for_its_threshold_being_estimated():
    noise = np.random.default_rng(3).normal(size=(60, 100))
    names = ["signal_rule", *map(str, range(59))]
    rows = matched(**{name: (each, each + 1.5) for name, each in zip(names, noise, strict=True)})
    truth = float(stats.norm.sf(stats.norm.isf(0.04) - 1.5))
    assert rows["power"].mean() == pytest.approx(truth, abs=0.04)
    assert ((rows["power_lower"] <= truth) & (truth <= rows["power_upper"])).mean() > 0.88
    fixed_threshold_width = 2 * 1.96 * np.sqrt(truth * (1 - truth) / 100)
    assert (rows["power_upper"] - rows["power_lower"]).mean() > 1.25 * fixed_threshold_width


def test_a_gain_is_judged_on_the_same_pairs():
    noise = np.random.default_rng(4).normal(size=200)
    rule = (noise, noise + 1.5)
    rows = matched(signal_rule=rule, rescaled=[3 * each for each in rule], better=(noise, noise + 1.8))
    better, rescaled, rule = rows.to_dicts()
    assert rescaled["gain"] == rescaled["gain_lower"] == rescaled["gain_upper"] == 0
    assert better["power_lower"] < rule["power_upper"]
    assert 0 < better["gain_lower"] < better["gain"] == better["power"] - rule["power"]


def test_mean_power_is_the_average_over_false_alarm_rates_from_2_to_10_percent():
    scores = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    expected = stats.norm.sf(stats.norm.isf(np.linspace(0.02, 0.1, 801)) - 1.5).mean()
    assert matched(signal_rule=(scores, scores + 1.5))["mean_power"].item() == pytest.approx(
        expected, abs=0.003
    )
