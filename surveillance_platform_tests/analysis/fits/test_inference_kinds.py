"""What tells `modular` from `joint`: few controls, many outcomes, and answers that need no sampler."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

from surveillance_platform_tests.fitting import fit_original
from surveillance_platform_tests.prior_studies import draw_study

N_OUTCOMES, ERROR = 12, 0.1
CONTROLS = np.array([[0.1, -0.1], [0.0, 0.2]])
ESTIMATES = (
    0.45 + np.outer([0.25, -0.3], np.linspace(-1, 1, N_OUTCOMES)) + 0.1 * np.sin(np.arange(24)).reshape(2, -1)
)


def fit(inference):
    values = np.hstack([ESTIMATES, CONTROLS])
    rows = [(1, f"e{row}", f"o{column:02}", value, ERROR) for (row, column), value in np.ndenumerate(values)]
    frame = pl.DataFrame(
        rows, ["period_id", "exposure_id", "outcome_id", "log_rr", "se_log_rr"], orient="row"
    )
    outcomes = [f"o{column:02}" for column in range(N_OUTCOMES)]
    return fit_original(
        frame, outcomes=outcomes, negative_controls="rest", inference=inference, rank=1, draws=8000
    )


def stage_1_density(mu, tau2):
    """Of mu and log tau squared, given the controls, up to a constant."""
    controls = stats.norm(mu[..., None], np.sqrt(tau2 + ERROR**2)[..., None]).pdf(CONTROLS).prod(axis=2)
    return (stats.norm(0, 0.2).pdf(mu) * stats.invgamma(2.5, scale=0.06).pdf(tau2) * tau2 * controls).prod(
        axis=1
    )


def given_bias(mu, tau2):
    """The evidence of the outcomes of interest, and theta's first two moments, at rank 1.

    The outcome factors integrate out in closed form, and the two exposure factors on a polar grid.
    """
    radius, angle = np.meshgrid(np.exp(np.arange(-4, 1.7, 0.2)), np.arange(0, np.pi, np.pi / 60))
    loadings = np.array([radius * np.cos(angle), radius * np.sin(angle)]).reshape(2, -1).T
    weights, residuals = 1 / (tau2 + ERROR**2), ESTIMATES - mu[:, None]
    precision, linear_term = 1 + loadings**2 @ weights, (loadings * weights) @ residuals
    log_density = 0.5 * (
        (linear_term**2).sum(axis=1) / precision - N_OUTCOMES * np.log(precision / weights.prod())
    )
    log_density += (2 * np.log(radius) - 0.5 * radius**2).ravel() - 0.5 * weights @ (residuals**2).sum(axis=1)
    density, score = np.exp(log_density - log_density.max()), linear_term / precision[:, None]
    first = (density * loadings.T) @ score
    second = (density * loadings.T**2) @ (score**2 + 1 / precision[:, None])
    return density.sum() * np.exp(log_density.max()), first / density.sum(), second / density.sum()


@cache
def exact(inference):
    """Theta's means and SDs, by importance sampling of the bias from a proposal refined in rounds."""
    centre, scatter = np.array([0, 0, -3.5, -3.5]), np.diag([0.04, 0.04, 0.5, 0.5])
    for size in (1000, 1000, 4000):
        proposal = stats.multivariate_t(centre, scatter, df=5, seed=size)
        points = proposal.rvs(size)
        mu, tau2 = points[:, :2], np.exp(points[:, 2:])
        evidence, *moments = map(np.array, zip(*map(given_bias, mu, tau2), strict=True))
        weights = stage_1_density(mu, tau2) / proposal.pdf(points) * (evidence if inference == "joint" else 1)
        centre, scatter = np.average(points, axis=0, weights=weights), np.cov(points.T, aweights=weights)
    assert weights.sum() ** 2 / (weights**2).sum() > 1000
    mean, square = (np.average(moment, axis=0, weights=weights).ravel() for moment in moments)
    return mean, np.sqrt(square - mean**2)


@pytest.mark.parametrize(("inference", "other"), [("modular", "joint"), ("joint", "modular")])
def test_each_kind_matches_its_own_answer_and_not_the_others(inference, other):
    posterior, (mean, sd) = fit(inference).factor_posterior, exact(inference)
    assert np.abs((posterior["theta_mean"].to_numpy() - mean) / sd).max() < 0.1
    assert posterior["theta_sd"].to_numpy() == pytest.approx(sd, rel=0.05)
    assert np.abs((posterior["theta_mean"].to_numpy() - exact(other)[0]) / sd).max() > 0.5


def test_large_signals_leave_the_modular_bias_unmoved():
    study = draw_study(1, n_controls=6, theta=np.zeros((4, 20)))
    raised = pl.when(pl.col("outcome_id").is_in(study.outcomes)).then(8).otherwise(1)
    null, signals = (
        fit_original(frame, **study.roles)
        for frame in (study.counts, study.counts.with_columns(pl.col("observed") * raised))
    )
    assert_frame_equal(signals.bias_draws, null.bias_draws, check_exact=True)
    assert signals.factor_posterior["theta_mean"].mean() == pytest.approx(np.log(8), abs=0.15)
