"""Data far outside the usual range gives the right answer, or a status that says not to trust it."""

import numpy as np
import polars as pl
import pytest

from surveillance_platform_tests.fitting import fit_original
from surveillance_platform_tests.prior_studies import draw_study

STUDY = draw_study(0, shape=(2, 2), n_controls=20)
IS_FIRST = (pl.col("exposure_id") == "e000") & (pl.col("outcome_id") == "o0000")


def pairwise_beta(result, observed, expected):
    """The first pair's mean and SD of beta by quadrature, averaged over some of stage 1's draws."""
    mu, tau = result.bias_draws.filter(exposure_id="e000").select("mu", "tau").to_numpy()[::40].T[:, :, None]
    centre, reach = (np.log(observed / expected), 40 * observed**-0.5) if observed else (-5, 20)
    beta = centre + reach * np.linspace(-1, 1, 4001)
    log_density = observed * (beta - centre) - expected * np.exp(centre) * np.expm1(beta - centre)
    log_density = log_density - 0.5 * (beta - mu) ** 2 / (1 + tau**2)
    weights = np.exp(log_density - log_density.max(axis=1, keepdims=True))
    weights = (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0)
    mean = weights @ beta
    return mean, (weights @ (beta - mean) ** 2) ** 0.5


@pytest.mark.parametrize(
    ("observed", "expected"), [(0, 1e-9), (0, 1e6), (3, 1e-6), (1000, 1e-7), (1, 1e5), (10**9, 0.9e9)]
)
def test_an_extreme_count_gets_its_posterior(observed, expected):
    counts = STUDY.counts.with_columns(
        observed=pl.when(IS_FIRST).then(observed).otherwise("observed"),
        expected=pl.when(IS_FIRST).then(expected).otherwise("expected"),
    )
    result = fit_original(counts, **STUDY.roles)
    row, (mean, sd) = result.pairwise_posterior.row(0, named=True), pairwise_beta(result, observed, expected)
    if row["status"] != "ok":
        assert observed / expected > 1e8  # beyond where the chains are started
        return
    assert row["beta_mean"] == pytest.approx(mean, abs=0.1 * sd)
    assert row["beta_sd"] == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("model", [{}, {"inference": "joint"}, {"rank": "auto", "bias": "mixture"}], ids=str)
def test_one_pair_and_no_events_at_all_can_be_fitted(model):
    counts = draw_study(0, shape=(1, 1), n_controls=6).counts.with_columns(observed=0.0, expected=0.01)
    result = fit_original(counts, outcomes=["o0000"], negative_controls="rest", **model)
    assert result.factor_posterior["status"].item() == "few_controls"
    assert result.factor_posterior["rhat"].item() < 1.01
    assert result.pairwise_posterior["prob_theta_positive"].item() == pytest.approx(0.5, abs=0.03)
    assert result.bias_family_scores["gain"].abs().max() < 0.5
