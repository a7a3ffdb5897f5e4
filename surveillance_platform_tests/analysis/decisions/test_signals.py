from datetime import UTC, datetime, timedelta, timezone
from statistics import NormalDist

import polars as pl
import pytest

from surveillance_platform.analysis.decisions.signals import (
    attention_in,
    judged_looks,
    new_signals,
    signals_in,
    update_history,
    withdrawn_signals,
)
from surveillance_platform.study import parse_settings
from surveillance_platform.tables.effects import EFFECT_QUANTILES, PAIRWISE_POSTERIOR, QUANTILE_SCORES
from surveillance_platform.tables.sequential import SEQUENTIAL_TESTS
from surveillance_platform.tables.signals import NEEDS_ATTENTION, SIGNAL_HISTORY, SIGNALS

NOW = datetime(2026, 3, 1, 12, tzinfo=UTC)


def posterior(sd=0.2, **exposures):
    """Normal posteriors for one outcome. Each look is a probability, or a probability and a status."""
    rows = []
    for exposure, looks in exposures.items():
        for period, look in enumerate(looks, start=1):
            probability, status = look if isinstance(look, tuple) else (look, "ok")
            centre = sd * NormalDist().inv_cdf(probability)
            rows.append(
                {
                    "period_id": period,
                    "exposure_id": exposure,
                    "outcome_id": "o",
                    "status": status,
                    "prob_theta_positive": probability,
                    "theta_sd": sd,
                    "theta_median": centre,
                    "theta_lower": centre - 1.96 * sd,
                    "theta_upper": centre + 1.96 * sd,
                }
            )
    return PAIRWISE_POSTERIOR.complete(pl.DataFrame(rows).reverse())


def decide(factor, pairwise=None, quantiles=None, **signal):
    settings = parse_settings({"preset": "original", "signal": signal})
    looks = judged_looks(
        factor,
        factor if pairwise is None else pairwise,
        EFFECT_QUANTILES.empty() if quantiles is None else quantiles,
        SEQUENTIAL_TESTS.empty(),
        settings,
    )
    return signals_in(looks, settings), attention_in(looks)


def test_a_pair_signals_at_its_first_look_above_the_threshold_under_either_model():
    factor = posterior(a=[0.5, 0.96, 0.97], b=[0.9, 0.9, 0.99], c=[0.96, 0.9, 0.9], d=[0.95, 0.95, 0.95])
    pairwise = posterior(a=[0.5, 0.99, 0.97], b=[0.9, 0.96, 0.99], c=[0.9, 0.9, 0.9], d=[0.1, 0.1, 0.1])
    signals, attention = decide(factor, pairwise)
    assert signals.select("exposure_id", "first_period_id", "model", "active").rows() == [
        ("a", 2, "both", True),
        ("b", 2, "pairwise", True),
        ("c", 1, "factor", False),
    ]
    assert attention.is_empty()
    assert decide(factor, pairwise, threshold=0.98)[0]["first_period_id"].to_list() == [2, 3]


def test_a_signal_stays_active_when_its_data_ends_before_the_study_does():
    signals, attention = decide(
        posterior(a=[0.99], b=[0.99, (0.5, "no_data"), (0.99, "no_data")], c=[0.5, 0.5, 0.5])
    )
    assert signals.select("exposure_id", "active", "latest_period_id").rows() == [
        ("a", True, 1),
        ("b", True, 1),
    ]
    assert attention.select("exposure_id", "status", "active").rows() == [("b", "no_data", True)]


def test_few_controls_bar_no_signal():
    signals, attention = decide(posterior(a=[(0.99, "few_controls")]))
    assert signals["active"].to_list() == [True] and attention.is_empty()


def test_a_fit_that_did_not_converge_needs_attention_and_never_signals():
    status = "not_converged"
    signals, attention = decide(posterior(a=[0.5, (0.99, status), (0.98, status)], b=[(0.99, status), 0.5]))
    assert signals.is_empty()
    assert attention.select("first_period_id", "latest_period_id", "status", "model", "active").rows() == [
        (2, 3, status, "both", True),
        (1, 1, status, "both", False),
    ]


def test_a_signal_whose_fit_stops_converging_stays_and_needs_attention():
    signals, attention = decide(posterior(a=[0.99, (0.99, "not_converged")]))
    assert signals["active"].to_list() == [True]
    assert attention["active"].to_list() == [True]


def test_one_converged_model_is_enough():
    signals, attention = decide(posterior(a=[(0.99, "not_converged")]), posterior(a=[0.99]))
    assert signals["model"].to_list() == ["pairwise"]
    assert attention.is_empty()


def test_models_disagree_on_the_probability_or_on_the_size():
    factor = posterior(sd=0.1, a=[0.7], b=[0.999], c=[0.94])
    pairwise = pl.concat([posterior(sd=0.1, a=[0.96], c=[0.96]), posterior(sd=0.4, b=[0.999])])
    assert decide(factor, pairwise)[0]["models_disagree"].to_list() == [True, True, False]


def test_min_rate_ratio_asks_for_the_probability_above_it():
    both = pl.concat([posterior(sd=0.05, small=[0.9999]), posterior(sd=0.4, large=[0.9999])])
    theta = pl.concat_list(pl.col("theta_median") + score * pl.col("theta_sd") for score in QUANTILE_SCORES)
    quantiles = EFFECT_QUANTILES.complete(
        pl.concat(both.with_columns(model=pl.lit(model), theta=theta) for model in ("factor", "pairwise"))
    )
    signals, _ = decide(both, quantiles=quantiles, min_rate_ratio=2.0)
    assert signals["exposure_id"].to_list() == ["large"]
    expected = 1 - NormalDist(0.4 * NormalDist().inv_cdf(0.9999), 0.4).cdf(0.693147)
    assert signals["factor_probability"].item() == pytest.approx(expected, abs=1e-3)
    with pytest.raises(ValueError, match="lacks some rows"):
        decide(both, quantiles=quantiles.head(1), min_rate_ratio=2.0)


def test_no_posteriors_give_empty_tables():
    signals, attention = decide(PAIRWISE_POSTERIOR.empty(), min_rate_ratio=2.0)
    assert signals.equals(SIGNALS.empty())
    assert attention.equals(NEEDS_ATTENTION.empty())
    history = update_history(SIGNAL_HISTORY.empty(), signals, None, NOW)
    assert history.schema == SIGNAL_HISTORY.schema
    assert new_signals(signals, history, None).is_empty()


def test_the_history_keeps_a_signal_that_a_correction_withdraws():
    first, _ = decide(posterior(a=[0.99], b=[0.5]))
    corrected, _ = decide(posterior(a=[0.5], b=[0.99]))
    raised = update_history(SIGNAL_HISTORY.empty(), first, 1, NOW.astimezone(timezone(timedelta(hours=5))))
    assert raised["recorded_at"].item() == datetime(2026, 3, 1, 12)
    assert update_history(raised, first, 2, NOW).equals(raised)

    history = update_history(raised, corrected, 1, NOW)
    assert history.select("event_id", "event", "exposure_id").rows() == [
        (1, "raised", "a"),
        (2, "raised", "b"),
        (3, "withdrawn", "a"),
    ]
    assert withdrawn_signals(history)["exposure_id"].to_list() == ["a"]
    assert withdrawn_signals(update_history(history, first, 1, NOW))["exposure_id"].to_list() == ["b"]


def test_a_signal_is_new_until_the_next_period_lands():
    first, _ = decide(posterior(a=[0.99], b=[0.5]))
    second, _ = decide(posterior(a=[0.99, 0.99], b=[0.5, 0.99]))
    history = update_history(SIGNAL_HISTORY.empty(), first, 1, NOW)
    assert new_signals(first, history, 1)["exposure_id"].to_list() == ["a"]
    history = update_history(history, second, 2, NOW)
    assert new_signals(second, history, 2)["exposure_id"].to_list() == ["b"]
    assert new_signals(second, history, 3).is_empty()
