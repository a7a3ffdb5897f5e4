"""Controls and cells that carry no evidence, or false evidence, must not decide anything."""

import math
import tomllib

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import surveillance_platform as sp
from surveillance_platform.analysis.decisions.signals import judged_looks, signals_in
from surveillance_platform.analysis.fits.estimates import estimate_pairs
from surveillance_platform.analysis.roles import screen_controls
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.effects import EFFECT_QUANTILES
from surveillance_platform.tables.inputs import CONTROL, DEGENERATE, LIKELIHOODS
from surveillance_platform_tests.evaluation.studies import in_shape
from surveillance_platform_tests.prior_studies import counts_frame


def one_exposure(observed, expected):
    """Counts, of which the first is of interest."""
    return counts_frame(np.array([[observed]], float), np.array([[expected]], float), 1)[0]


def as_input(counts, shape):
    rows = in_shape(counts.with_columns(database_id=None), shape)
    if shape == "profile":
        rows = rows.explode("point", "value")
    return rows.select(column for column in rows.drop("shape") if column.count())


def fit(rows, **settings):
    return sp.fit(
        rows, **{"preset": "original", "outcomes": ["o0000"], "negative_controls": "rest"} | settings
    )


def signals_of(result):
    posteriors = result.factor_posterior, result.pairwise_posterior
    looks = judged_looks(*posteriors, EFFECT_QUANTILES.empty(), result.sequential_tests, result.settings)
    return signals_in(looks, result.settings).select(PAIR).rows()


@pytest.mark.parametrize(
    ("shape", "observed", "expected"),
    [("estimate", 1e6, 1e13), ("counts", 0, 5000), ("counts", 9000, 2), ("comparator", 1, 5000)],
)
def test_a_degenerate_control_is_left_out_and_changes_nothing(shape, observed, expected):
    rows = as_input(one_exposure([90, 28, 35, 31, 24, 33, 30, observed], [*[30] * 7, expected]), shape)
    result, without = fit(rows), fit(rows.filter(pl.col("outcome_id") != "x0007"))
    assert result.monitored_set.filter(~pl.col("included")).select("outcome_id", "reason").rows() == [
        ("x0007", DEGENERATE)
    ]
    assert result.pairwise_posterior.equals(without.pairwise_posterior) and signals_of(result) == [
        ("e000", "o0000")
    ]


def test_a_bias_common_to_all_controls_and_an_imprecise_extreme_are_kept():
    rows = one_exposure([3000, 2800, 3500, 3100, 2400, 3300, 0], [30, 30, 30, 30, 30, 30, 0.5])
    assert fit(rows, preset="robust").monitored_set["included"].all()


@pytest.mark.parametrize("shape", ["counts", "comparator", "profile"])
def test_where_most_controls_have_no_events_those_that_have_some_are_kept(shape):
    rows = in_shape(LIKELIHOODS.complete(one_exposure([0] * 8 + [1, 3, 40], [0.5] * 10 + [30])), shape)
    assert not screen_controls(rows.with_columns(role=pl.lit(CONTROL)))["degenerate"].any()


@pytest.mark.parametrize("preset", ["original", "robust"])
@pytest.mark.parametrize("shape", ["counts", "profile", "estimate"])
def test_controls_without_information_are_too_few(preset, shape):
    events = 0.01 if shape == "estimate" else 0
    result = fit(
        as_input(one_exposure([30, 12, 9, *[events] * 8], [10, 10, 10, *[0.01] * 8]), shape), preset=preset
    )
    assert result.bias_posterior.select("n_controls", "n_informative", "status").rows() == [
        (10, 2, "few_controls")
    ]
    assert result.pairwise_posterior["status"].item() == "few_controls"
    assert result.sequential_tests["bias_assumed"].item()


@given(st.integers(0, 6), st.floats(0.01, 8), st.sampled_from(["counts", "comparator"]))
def test_a_control_is_informative_if_its_interval_leaves_out_a_tenfold_bias(observed, expected, shape):
    rows = in_shape(LIKELIHOODS.complete(one_exposure([observed], [expected])), shape)
    lower, upper = estimate_pairs(rows).select("log_rr_lower", "log_rr_upper").row(0)
    informative = (lower is not None and lower > -np.log(10)) or (upper is not None and upper < np.log(10))
    assert screen_controls(rows.with_columns(role=pl.lit(CONTROL)))["informative"].item() == informative


def test_empty_cells_neither_bar_nor_prolong_the_pairs_with_data():
    random = np.random.default_rng(1)
    rows = [
        (str(exposure), outcome, 1, random.normal(0, 0.3), 0.05)
        for exposure in range(4)
        for outcome in [
            *(f"o{exposure}{index:02}" for index in range(60)),
            *(f"x{index}" for index in range(20)),
        ]
    ]
    frame = pl.DataFrame(rows, [*PAIR, "period_id", "log_rr", "se_log_rr"], orient="row")
    result = fit(frame, outcomes=[each for each in frame["outcome_id"] if each < "x"], draws=500)
    empty = result.factor_posterior.filter(status="no_data")
    assert (len(empty), len(result.factor_posterior.filter(status="ok"))) == (720, 240)
    assert empty["rhat"].max() > 1.01 and result.theta_draws().shape[1] == 500


@pytest.mark.parametrize("preset", ["original", "robust"])
def test_a_low_rank_lends_no_signal_to_a_pair_whose_own_data_show_none(preset):
    is_real = np.eye(4, dtype=bool) | np.eye(4, k=1, dtype=bool)
    observed = np.hstack([np.where(is_real, 80, 20), np.random.default_rng(2).poisson(20, (4, 30))])
    counts, outcomes = counts_frame(observed[None], np.full((1, 4, 34), 20.0), 4)
    result = fit(counts, outcomes=outcomes, preset=preset)
    assert signals_of(result) == [(f"e{row:03}", f"o{column:04}") for row, column in np.argwhere(is_real)]
    assert (result.factor_posterior["prob_theta_positive"] > 0.95).sum() > 7 or preset == "robust"


@pytest.mark.parametrize("preset", ["original", "robust"])
@pytest.mark.parametrize(
    ("case", "statuses", "n_signals"),
    [
        ("wild-control", {"ok"}, 1),
        ("controls-without-information", {"few_controls"}, None),
        ("empty-cells-block-the-rest", {"ok", "no_data"}, None),
        ("factor-false-signals", {"ok"}, 7),
    ],
)
def test_the_reference_cases(reference_data, preset, case, statuses, n_signals):
    folder = reference_data / "cases" / case
    result = fit(
        folder / "inbox", preset=preset, **tomllib.loads((folder / "study.toml").read_text())["monitor"]
    )
    assert set(result.factor_posterior["status"]) == statuses
    assert n_signals in (None, len(signals_of(result)))


def test_a_profile_that_rises_steeply_past_its_grid_is_a_step_and_signals():
    grid = np.linspace(-2.3, 2.3, 21)
    steep = 400 * grid - 300 * np.logaddexp(0, grid - 4) - 50 * np.logaddexp(0, grid - 2)
    curves = [steep, *(n * grid - 50 * np.exp(grid) for n in (44, 47, 50, 50, 52, 55, 58, 46))]
    ids = {"exposure_id": 1, "outcome_id": range(len(curves)), "period_id": 1}
    profiles = pl.DataFrame({**ids, "point": [grid] * len(curves), "value": curves})
    result = fit(profiles, outcomes=[0])
    assert signals_of(result) == [("1", "0")] and result.factor_posterior["status"].item() == "ok"

    lower, estimate, upper = result.sequential_tests[
        "rate_ratio_lower", "rate_ratio", "rate_ratio_upper"
    ].row(0)
    assert 5 < lower < estimate < 12 and upper == math.inf

    # Given a draw of the bias, the likelihood of theta is the chance that beta is past the grid.
    theta, (mu, tau) = np.linspace(0, 8, 1601), result.bias_draws["mu", "tau"][::20].to_numpy().T[..., None]
    density = np.exp(-(theta**2) / 2) * ndtr((theta + mu - 2.3) / tau)
    below = (density.cumsum(axis=1) / density.sum(axis=1, keepdims=True)).mean(axis=0)
    found = result.pairwise_posterior.row(0, named=True)
    error = math.sqrt(0.25 / found["ess_bulk"])
    assert np.interp(found["theta_median"], theta, below) == pytest.approx(0.5, abs=4 * error)
