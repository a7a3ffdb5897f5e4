"""The calibrated test and its warnings, as `surveil run` gives them."""

import numpy as np
import polars as pl

from surveillance_platform_tests.small_study import (
    CONTROLS,
    configure,
    counts,
    fitted_by,
    land,
    query,
    surveil,
    update,
)

CALIBRATED = {"test": "calibrated", "looks": 2}


def test_the_test_raises_the_signals_and_choosing_it_refits_nothing(small):
    configure(small, signal=CALIBRATED)
    assert fitted_by(small, lambda: update(small)) == set()
    land(small, 2, counts(2, fever_ratio=5))
    # Too short a run to converge bars the probability rule, and is nothing to the test.
    configure(small, signal=CALIBRATED, sampler={"draws": 10, "max_draws": 10})
    output = update(small).stdout
    signals = query(small, "SELECT exposure_id, outcome_id, first_period_id, model, active FROM signals")
    assert signals.rows() == [("a", "fever", 2, "calibrated", True)]
    assert query(small, "FROM needs_attention").is_empty() and "could not be judged" not in output
    assert "among the 4 pairs tested, expect 0.2 false alarms so far." in output
    assert "past the planned" not in output and "5% chance of ever doing so" in (
        small / "report.html"
    ).read_text("utf-8")


def test_a_later_period_leaves_the_signal_and_says_what_it_costs(small):
    configure(small, signal=CALIBRATED)
    land(small, 2, counts(2, fever_ratio=5))
    update(small)
    before = query(small, "FROM sequential_tests")
    land(small, 3, counts(12).with_columns(period_id=3))
    output = update(small).stdout
    assert query(small, "FROM sequential_tests WHERE period_id < 3").equals(before)
    assert query(small, "SELECT first_period_id, active FROM signals").rows() == [(2, False)]
    spent = query(small, "SELECT max(alpha_spent) FROM sequential_tests WHERE exposure_id = 'a'").item()
    assert spent > 0.05 and f"up to {100 * spent:.3g}% for a (3 periods)" in output


def test_large_shared_and_degenerate_bias_are_each_named(small):
    biases = dict(zip(CONTROLS, np.exp([*np.linspace(-0.8, 0.8, 7), 9]), strict=True))
    observed = (40 * pl.col("outcome_id").replace_strict(biases, default=1.0)).round()
    land(small, 2, counts(2).with_columns(observed=observed))
    assert "negative control c7 of exposure a is left out of period 2" in surveil("check", small).stdout
    output = update(small).stdout
    assert (
        "systematic error is over 0.25 for a (0." in output
        and "check the data of c7 with a; c7 with b" in output
    )
    assert "set [model] shared_bias = true" in output
    configure(small, model={"shared_bias": True})
    assert "shared_bias" not in update(small).stdout
