"""Beside bias with heavy tails, a large effect is still taken for an effect."""

import numpy as np
import pytest
from scipy import signal, stats

import surveillance_platform as sp
from surveillance_platform.analysis.fits.fingerprints import effects_fingerprint
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.prior_studies import counts_frame

LARGE = [(150, 5.0), (200, 2.0), (30, 0.1), (300, 0.1)]  # observed, expected
OTHERS = [(50, 10.0), (3, 0.1), (10, 10.0), (0, 3.0), (0, 0.1)]
RATIOS = np.array([observed / expected for observed, expected in LARGE])
GRID = np.linspace(-20, 20, 4001)


def fit(pairs, n_controls=40, n_databases=1):
    """One exposure, with the same counts in each database. The controls' bias has an SD of 0.4."""
    generator = np.random.default_rng(0)
    observed, expected = np.full((2, n_databases, 1, len(pairs) + n_controls), 50.0)
    observed = generator.poisson(expected * generator.lognormal(0.0, 0.4, expected.shape))
    observed[..., : len(pairs)], expected[..., : len(pairs)] = np.transpose(pairs)
    counts, outcomes = counts_frame(observed, expected, len(pairs))
    return sp.fit(counts, outcomes=outcomes, negative_controls="rest", preset="robust", databases="pool")


def rate_ratios(posterior, name):
    return np.exp(posterior[f"theta_{name}"].to_numpy()[: len(LARGE)])


def distribution_by_quadrature(observed, expected, bias_draws, weight_of_sd):
    """Theta's distribution function on `GRID`, averaged over stage 1's draws."""
    prior = sum(weight * stats.norm.pdf(GRID, scale=sd) for sd, weight in weight_of_sd.items())
    likelihood = stats.poisson.pmf(observed, expected * np.exp(GRID))
    mu, tau = bias_draws.select("mu", "tau").to_numpy().T[:, :, None]
    minus_bias = stats.t.pdf(-GRID, 4, mu, tau)
    density = prior * signal.fftconvolve(minus_bias, likelihood[None], "same", axes=1)
    density = (density / density.sum(axis=1, keepdims=True)).mean(axis=0)
    return density.cumsum() - density / 2


def test_the_pairwise_posterior_is_that_of_quadrature():
    result = fit(LARGE + OTHERS)
    for pair, row in zip(LARGE + OTHERS, result.pairwise_posterior.to_dicts(), strict=True):
        levels = distribution_by_quadrature(*pair, result.bias_draws[::20], {1: 0.7, 4: 0.3})
        found = np.interp([row["theta_lower"], row["theta_median"], row["theta_upper"]], GRID, levels)
        assert row["status"] == "ok"
        # About four standard errors, at an effective sample of 2,500.
        assert found[1] == pytest.approx(0.5, abs=0.04)
        assert found[[0, 2]] == pytest.approx([0.025, 0.975], abs=0.012)


@pytest.mark.parametrize("n_databases", [1, 3])
@pytest.mark.parametrize(("n_controls", "status", "least"), [(40, "ok", 2.5), (0, "few_controls", 1.0)])
def test_the_pairwise_rate_ratio_follows_the_counts(n_databases, n_controls, status, least):
    posterior = fit(LARGE + OTHERS, n_controls, n_databases).pairwise_posterior
    assert set(posterior["status"]) == {status} and posterior["rhat"].max() < 1.01
    assert rate_ratios(posterior, "median") == pytest.approx(RATIOS, rel=0.25)
    assert rate_ratios(posterior, "lower").min() > least


def test_many_null_pairs_do_not_hide_a_large_effect_from_a_learned_rank():
    result = fit([(200, 2.0)] + [(20, 20.0)] * 200)
    row = result.factor_posterior.row(0, named=True)
    # The null pairs leave the widest component little but its reserve. How the narrow ones and the class
    # effect divide the rest hardly matters this far out.
    levels = distribution_by_quadrature(200, 2.0, result.bias_draws[::20], {0.05: 0.83, 1: 0.15, 3: 0.02})
    assert row["status"] == "ok"
    assert np.interp(row["theta_median"], GRID, levels) == pytest.approx(0.5, abs=0.04)


def test_asking_for_the_shared_bias_that_pooling_implies_changes_the_prior_and_so_the_fingerprint():
    implied, asked = (
        parse_settings({"preset": "original", "model": {"databases": "pool"} | model})
        for model in ({}, {"shared_bias": True})
    )
    assert effects_fingerprint("", "", implied, "pairwise") != effects_fingerprint("", "", asked, "pairwise")
