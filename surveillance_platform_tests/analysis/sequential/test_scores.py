"""One period's evidence, against plain integration and across the shapes of input."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from surveillance_platform.analysis.sequential.curves import (
    GRID,
    interpolate_rows,
    profile_out_bias,
    upper_tails,
)
from surveillance_platform.analysis.sequential.null_bias import learn_null
from surveillance_platform.inputs import read_source
from surveillance_platform.study import parse_settings
from surveillance_platform.tables.inputs import LIKELIHOODS
from surveillance_platform_tests.evaluation.studies import in_shape
from surveillance_platform_tests.sequential_studies import (
    final_p_values,
    growing_counts,
    run_tests,
    systematic_error,
)


def normal_curves(estimates, error):
    return -0.5 * ((GRID - np.array(estimates)[:, None]) / error) ** 2


@pytest.mark.parametrize(("centre", "n_controls"), [(0.1, 6), (0.8, 25)])
def test_the_p_value_is_that_of_importance_sampling_from_the_prior(centre, n_controls):
    random, error = np.random.default_rng(3), 0.15
    estimates, new = random.normal(centre, 0.3, n_controls), centre + 0.7
    size, noise = 60_000, error * stats.norm.ppf((np.arange(24) + 0.5) / 24)
    mu, tau = random.normal(0, 0.5, (size, 1)), np.abs(random.normal(0, 0.5, (size, 1)))
    df = random.choice([4, 10, 200], (size, 1), p=[0.25, 0.25, 0.5])
    height = stats.t.pdf(0, df) / tau
    weights = np.prod(
        [
            (height * (1 + ((each + noise - mu) / tau) ** 2 / df) ** (-(df + 1) / 2)).mean(1)
            for each in estimates
        ],
        axis=0,
    )
    likely = weights > 1e-5 * weights.max()
    expected = np.average(
        stats.t.sf(new + noise, df[likely], mu[likely], tau[likely]).mean(1), weights=weights[likely]
    )

    [score] = learn_null(normal_curves(estimates, error)).scores(upper_tails(normal_curves([new], error)))
    assert stats.norm.sf(score) == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize(
    ("observed", "expected"), [(0, 1.0), (1, 0.05), (2, 0.3), (5, 2.0), (30, 18.0), (1100, 1000.0)]
)
def test_a_count_gets_nearly_its_mid_p(observed, expected):
    tail = upper_tails((observed * GRID - expected * np.exp(GRID))[None])[0, len(GRID) // 2]
    mid_p = stats.poisson.sf(observed, expected) + stats.poisson.pmf(observed, expected) / 2
    assert stats.norm.isf(tail) == pytest.approx(stats.norm.isf(mid_p), abs=0.07)


@pytest.mark.parametrize("error", [1e-5, 0.003])
def test_likelihoods_sharper_than_the_grid_give_the_biass_own_tail(error):
    estimates = 0.6 + 0.2 * stats.norm.ppf((np.arange(400) + 0.5) / 400)
    null = learn_null(normal_curves(estimates, error))
    assert null.scores(upper_tails(normal_curves([0.6, 0.8, 1.0], error))) == pytest.approx(
        [0, 1, 2], abs=0.06
    )
    assert null.expected_absolute_error == pytest.approx(stats.foldnorm.mean(3, scale=0.2), rel=0.01)


@pytest.mark.parametrize(("shape", "within"), [("profile", 0.001), ("estimate", 0.1), ("comparator", 0.1)])
def test_every_shape_gives_the_same_evidence_the_same_score(shape, within):
    counts = growing_counts(1, np.array([[1.0, 1.5, 2.0]]), expected=300.0, spread=0.1)
    of_counts, other = run_tests(counts), run_tests(in_shape(counts, shape))
    assert other["score"].to_numpy() == pytest.approx(of_counts["score"].to_numpy(), abs=within)
    assert other["detectable_rate_ratio"].to_numpy() == pytest.approx(
        of_counts["detectable_rate_ratio"].to_numpy(), rel=0.03
    )
    assert (
        other["maxsprt_signal"].count()
        == other["calibrated_maxsprt_signal"].count()
        == (3 if shape == "comparator" else 0)
    )


def test_a_masked_count_scores_between_the_counts_that_it_may_be():
    counts = growing_counts(1, np.ones((1, 1)), expected=5.0)

    def score(least, most=None):
        own = {"observed": least, "observed_max": most, "expected": 0.5}
        changed = (
            pl.when(outcome_id="o0000").then(value).otherwise(name).alias(name) for name, value in own.items()
        )
        return run_tests(counts.with_columns(changed))["score"].item()

    assert score(1.0) < score(1.0, 4.0) < score(4.0)


def test_exposures_that_are_nearly_always_given_together_cannot_be_told_apart():
    def score(share_together):
        rows = [
            (
                exposures,
                outcome,
                1,
                round(share * 400 * (3 if (outcome, exposures[0]) == ("o", "a") else 1)),
                share * 400,
            )
            for outcome in ["o", *(f"x{index}" for index in range(10))]
            for exposures, share in (
                ("a", 1 - share_together),
                ("b", 1 - share_together),
                ("a;b", share_together),
            )
            if outcome == "o" or ";" not in exposures
        ]
        frame = pl.DataFrame(
            rows, ["exposure_ids", "outcome_id", "period_id", "observed", "expected"], orient="row"
        )
        frame = frame.with_columns(
            pl.when(pl.col("outcome_id") == "o")
            .then(pl.col("observed", "expected"))
            .otherwise(400)
            .name.keep()
        )
        return run_tests(read_source(frame, parse_settings({})).likelihoods)["score"][0]

    # Only 3 events under a alone and 1 under b tell "a triples the rate" from "b does": an LLR of 2 log 3.
    assert score(0.5) > 4 and score(0.9975) == pytest.approx(np.sqrt(4 * np.log(3)), rel=0.15)


@pytest.mark.parametrize("error", [1e-5, 0.05, 2.0])
def test_a_databases_own_bias_adds_to_its_variance(error):
    [curve], [expected] = (
        profile_out_bias(normal_curves([0.7], error), 0.2, 0.1),
        normal_curves([0.5], np.hypot(error, 0.1)),
    )
    near = np.abs(GRID) < 8
    assert (curve - curve.max())[near] == pytest.approx((expected - expected.max())[near], abs=1e-3)


@pytest.mark.parametrize(("expected", "n_databases"), [(3.0, 1), (100.0, 1), (3000.0, 3)])
def test_the_detectable_rate_ratio_is_found_four_times_in_five(expected, n_databases):
    design = {
        "expected": expected,
        "n_controls": 400,
        "n_databases": n_databases,
        "shared": 0.9 * (n_databases > 1),
    }
    detectable = run_tests(growing_counts(4, np.ones((1, 3000)), **design))[
        "detectable_rate_ratio"
    ].to_numpy()
    found = final_p_values(growing_counts(4, detectable[None], **design)) <= 0.05
    assert found.mean() == pytest.approx(0.8, abs=0.03)


def test_no_rate_ratio_is_detectable_from_two_events_split_between_equal_groups():
    counts = in_shape(growing_counts(1, np.ones((1, 1))), "comparator")
    few = {"observed": 1.0, "comparator_observed": 0.0, "person_time": 5.0, "comparator_person_time": 5.0}
    rows = counts.with_columns(
        pl.when(outcome_id="o0000").then(value).otherwise(name).alias(name) for name, value in few.items()
    )
    assert run_tests(rows).select("status", "detectable_rate_ratio").rows() == [("ok", None)]


def test_the_least_rate_ratio_moves_the_null():
    counts = growing_counts(2, np.array([[2.0, 3.0]]), expected=200.0)
    doubled = counts.with_columns(
        expected=pl.col("expected") * (1 + pl.col("outcome_id").str.starts_with("o"))
    )
    asked, moved = run_tests(counts, min_rate_ratio=2.0), run_tests(LIKELIHOODS.conform(doubled))
    assert asked["p_value"].to_numpy() == pytest.approx(moved["p_value"].to_numpy(), rel=1e-3)
    assert asked["detectable_rate_ratio"].to_numpy() == pytest.approx(
        2 * moved["detectable_rate_ratio"].to_numpy(), rel=1e-3
    )
    assert asked["maxsprt_signal"].equals(moved["maxsprt_signal"])


@pytest.mark.parametrize(("n_exposures", "n_databases", "column"), [(4, 1, "exposure"), (1, 4, "database")])
def test_shared_bias_is_seen_where_it_is_and_not_elsewhere(n_exposures, n_databases, column):
    design = {"expected": 3000.0, "n_databases": n_databases, "n_controls": 60}
    shared, apart = (
        systematic_error(growing_counts(5, np.ones((n_exposures, 1)), shared=share, **design))
        for share in (0.5, 0.0)
    )
    assert shared[f"{column}_correlation"].mean() == pytest.approx(0.5, abs=0.15)
    assert shared["shared_p_value"].max() < 1e-4 and apart["shared_p_value"].min() > 0.01


def test_rows_are_interpolated_as_each_would_be_alone():
    random = np.random.default_rng(0)
    xs, ys = np.maximum.accumulate(random.normal(size=(50, 6)), axis=1), random.normal(size=(50, 6))
    x = np.linspace(-3, 3, 25)
    alone = [np.interp(x, *row, right=9.0) for row in zip(xs, ys, strict=True)]
    assert interpolate_rows(x, xs, ys, right=9.0) == pytest.approx(np.array(alone))
