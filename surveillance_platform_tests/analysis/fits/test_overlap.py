"""Exposures that patients had at the same time."""

from itertools import product

import numpy as np
import polars as pl
import pytest

from surveillance_platform.analysis.fits.arrays import build_likelihoods
from surveillance_platform.inference.likelihood.forms import log_likelihood
from surveillance_platform.inference.likelihood.overlaps import given_others
from surveillance_platform.inputs import read_source
from surveillance_platform.study import Settings
from surveillance_platform_tests.calibration import assert_calibrated, theta_levels
from surveillance_platform_tests.fitting import SHORT, fit_one_model, fit_original
from surveillance_platform_tests.prior_studies import draw_study

PATTERNS = np.array(list(product([0, 1], repeat=4))[1:])


def overlap_frame(exposed, observed, expected, outcomes):
    """`exposed` is (row, exposure), `observed` is (row, outcome), and `expected` is (row,)."""
    names = [";".join(f"e{index:03}" for index in np.flatnonzero(row)) for row in exposed]
    rows = [
        (1, names[row], outcomes[column], int(count), expected[row])
        for (row, column), count in np.ndenumerate(observed)
    ]
    return pl.DataFrame(
        rows, ["period_id", "exposure_ids", "outcome_id", "observed", "expected"], orient="row"
    )


def test_the_likelihood_equals_the_sum_over_person_days():
    generator = np.random.default_rng(0)
    exposed, expected = PATTERNS[generator.integers(15, size=500)], generator.uniform(0.5, 1.5, 500)
    observed = generator.poisson(1.2, (500, 2))
    rows = read_source(overlap_frame(exposed, observed, expected, ["a", "b"]), Settings()).likelihoods
    cells = build_likelihoods(rows.with_columns(cell=pl.int_range(8)), 8)

    def over_person_days(beta):
        log_rates = exposed @ beta.reshape(4, 2)
        return (observed * log_rates - expected[:, None] * np.exp(log_rates)).sum()

    start, end = generator.normal(0, 0.5, (2, 8))
    beta, change = start.copy(), 0.0
    for cell in range(8):
        before, after = log_likelihood(given_others(cells, beta), np.array([beta, end]))[:, cell]
        beta[cell], change = end[cell], change + after - before
    assert change == pytest.approx(over_person_days(end) - over_person_days(start), rel=1e-10)


def heavily_overlapping(seed, rank):
    """Nine tenths of the person-time is under three or four exposures."""
    study, generator = draw_study(seed, n_controls=10, rank=rank), np.random.default_rng([seed, 1])
    beta = study.mu.T + study.tau.T * generator.normal(size=(4, 15))
    beta[:, :5] += study.theta
    expected = np.array([1, 2, 20, 100])[PATTERNS.sum(axis=1) - 1].astype(float)
    observed = generator.poisson(expected[:, None] * np.exp(PATTERNS @ beta))
    outcomes = [*study.outcomes, *(f"x{index}" for index in range(10))]
    return study._replace(counts=overlap_frame(PATTERNS, observed, expected, outcomes))


@pytest.mark.parametrize(("inference", "rank"), [("modular", 2), ("joint", 2), ("modular", 0)])
def test_intervals_cover_when_exposures_overlap_heavily(inference, rank):
    found = []
    for seed in range(100):
        study = heavily_overlapping(seed, rank)
        _, fit = fit_one_model(study, "factor" if rank else "pairwise", SHORT, inference=inference)
        found.append(theta_levels(study, fit.draws("theta")))
    assert_calibrated(found)


@pytest.mark.parametrize("inference", ["modular", "joint", "paper"])
def test_an_effect_is_not_blamed_on_an_exposure_that_merely_shares_its_days(inference):
    exposed, expected = np.array([[1, 0], [0, 1], [1, 1]]), np.array([60.0, 60.0, 600.0])
    observed = np.repeat(expected[:, None], 21, axis=1)
    observed[:, 0] *= [3, 1, 3]
    frame = overlap_frame(exposed, observed, expected, [f"o{index}" for index in range(21)])
    result = fit_original(frame, outcomes=["o0"], negative_controls="rest", inference=inference, rank=1)
    for table in (result.factor_posterior, result.pairwise_posterior):
        assert table["theta_median"].to_list() == pytest.approx([np.log(3), 0], abs=0.1)
