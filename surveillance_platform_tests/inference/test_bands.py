"""A matrix of more than a few hundred cells is moved a band of rows at a time."""

import numpy as np
import pytest
from scipy.special import ndtr

from surveillance_platform.inference.likelihood.builder import LikelihoodBuilder
from surveillance_platform.inference.likelihood.forms import log_likelihood
from surveillance_platform.inference.model import NORMAL, Model, Priors, Problem
from surveillance_platform.inference.sampler import Run, sample
from surveillance_platform_tests.calibration import assert_calibrated, theta_levels
from surveillance_platform_tests.fitting import SHORT, fit_one_model
from surveillance_platform_tests.prior_studies import draw_study

SHAPE = 5, 200  # in bands of 2, 2 and 1 rows


def test_every_shape_of_likelihood_gets_its_pairwise_posterior():
    generator, builder = np.random.default_rng(0), LikelihoodBuilder(1000)
    counts, comparisons, estimates, masked = np.split(generator.permutation(1000), [400, 700, 950])
    builder.add_counts(counts, generator.poisson(2, 400), generator.lognormal(0, 1.5, 400))
    builder.add_comparisons(comparisons, *generator.poisson(3, (2, 300)), generator.uniform(0.2, 2, 300))
    builder.add_estimates(estimates, generator.normal(size=250), generator.uniform(0.1, 2, 250))
    for cell in masked:
        builder.add_masked_count(cell, np.arange(1.0, 11), generator.lognormal())
    likelihoods, bias = builder.build(), np.zeros((1, 2, 6, 5))
    bias[0, :, 0], bias[0, :, 1] = generator.normal(0, 0.3, (2, 5)), generator.uniform(0.1, 0.8, (2, 5))
    model = Model(
        Priors(0.2, 2.5, 0.06, 0.0, 1.0, 1.0, 1.0, 3, 0.25, 0.25), NORMAL, 1, *SHAPE, 0, False, False
    )
    posterior = sample(
        Problem(model, likelihoods, np.ones(SHAPE), bias), Run(2, 1500, 200, 1500, 1), np.ones(0)
    )

    beta, (mu, tau) = (
        np.linspace(-8, 8, 401)[:, None, None],
        bias[0, :, :2].repeat(200, axis=2).swapaxes(0, 1),
    )
    share, log_density = 1 / (1 + tau**2), log_likelihood(likelihoods, beta)
    weights = np.exp(log_density - log_density.max(axis=0) - 0.5 * share * (beta - mu) ** 2)
    weights /= 2 * weights.sum(axis=0)
    positive = (weights * ndtr(share * (beta - mu) / np.sqrt(1 - share))).sum(axis=(0, 1))
    mean = (weights * beta).sum(axis=(0, 1))
    sd = np.sqrt((weights * (beta - mean) ** 2).sum(axis=(0, 1)))
    of_theta, of_beta = (posterior.summary.take(posterior.layout.span(name)) for name in ("theta", "beta"))
    assert np.abs((of_beta.mean - mean) / sd).max() < 0.1
    assert of_beta.sd == pytest.approx(sd, rel=0.1)
    assert of_theta.prob_positive == pytest.approx(positive, abs=0.04)


@pytest.mark.parametrize(("rank", "n_studies"), [(2, 24), ("auto", 6)])
def test_factor_intervals_cover(rank, n_studies):
    """At a fixed rank, a study's pairs err together, so it takes more studies."""
    found = []
    for seed in range(n_studies):
        study = draw_study(seed, SHAPE, expected=3.0, rank=rank, shared=rank == "auto")
        _, fit = fit_one_model(study, "factor", SHORT, rank=rank, shared_bias=rank == "auto")
        found.append(theta_levels(study, fit.draws("theta")))
    assert_calibrated(found)
