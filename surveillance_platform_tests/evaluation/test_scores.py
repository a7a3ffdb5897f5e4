import numpy as np
import polars as pl
import pytest

from surveillance_platform.analysis.decisions.signals import judged_looks, signals_in
from surveillance_platform.evaluation import summaries
from surveillance_platform.evaluation.scores import as_scores, trial_results
from surveillance_platform.study import parse_settings
from surveillance_platform.tables.effects import EFFECT_QUANTILES, PAIRWISE_POSTERIOR
from surveillance_platform.tables.sequential import SEQUENTIAL_TESTS

LOOKS = pl.DataFrame({"exposure_id": "a", "period_id": [5, 7, 8], "look": [1, 2, 3]})
ORIGINAL = parse_settings({"preset": "original"})


def results_of(scores):
    placed = scores.with_columns(pattern=pl.lit("scattered"), replicate=0, exposure_id=pl.lit("a"))
    return trial_results(as_scores(placed), LOOKS, ORIGINAL)


def test_the_rule_that_is_evaluated_is_the_one_that_raises_signals():
    random = np.random.default_rng(1)
    scores = LOOKS.join(pl.DataFrame({"outcome_id": np.arange(200).astype(str)}), how="cross")
    scores = scores.join(pl.DataFrame({"method": ["factor", "pairwise"]}), how="cross").with_columns(
        rate_ratio=1.0,
        score=random.uniform(0.7, 1, 1200),
        status=random.choice(["ok", "ok", "no_data", "few_controls", "not_converged"], 1200),
    )
    posteriors = (
        PAIRWISE_POSTERIOR.complete(scores.filter(method=model).rename({"score": "prob_theta_positive"}))
        for model in ("factor", "pairwise")
    )
    signals = signals_in(
        judged_looks(*posteriors, EFFECT_QUANTILES.empty(), SEQUENTIAL_TESTS.empty(), ORIGINAL), ORIGINAL
    )
    expected = signals.join(LOOKS, left_on="first_period_id", right_on="period_id")

    rule = results_of(scores).filter(method="signal_rule")
    assert dict(rule.drop_nulls("first_look").select("outcome_id", "first_look").rows()) == dict(
        expected.select("outcome_id", "look").rows()
    )
    assert ((rule["highest_score"].fill_null(0) > 0.95) == rule["first_look"].is_not_null()).all()


def test_rates_times_and_errors_match_a_count_by_hand():
    rows = [
        ("early", 5, "ok", 0.99, 9.0),
        ("early", 7, "ok", 0.5, 0.1),
        ("early", 8, "no_data", 0.5, 9.0),
        ("late", 7, "not_converged", 0.99, 9.0),
        ("late", 8, "ok", 0.99, -0.7),
        ("blocked", 8, "not_converged", 0.99, 0.1),
        ("quiet", 8, "ok", 0.95, 0.7),
    ]
    scores = pl.DataFrame(rows, ["outcome_id", "period_id", "status", "score", "error"], orient="row")
    estimate = pl.col("error") + np.log(2)
    results = results_of(
        scores.with_columns(
            method=pl.lit("factor"),
            rate_ratio=2.0,
            log_rr=estimate,
            log_rr_lower=estimate - 0.5,
            log_rr_upper=estimate + 0.5,
        )
    )
    row = summaries.operating_characteristics(results, "scattered").filter(method="factor").row(0, named=True)
    expected = {"n_pairs": 4, "signal_rate": 0.5, "median_periods_to_signal": 2, "n_blocked": 1}
    expected |= {"coverage": 0.5, "rmse": 0.5}
    assert {name: row[name] for name in expected} == pytest.approx(expected)
    times = summaries.time_to_signal(results, 3).filter(method="factor")
    assert times["signal_rate"].to_list() == [0.25, 0.25, 0.5]
