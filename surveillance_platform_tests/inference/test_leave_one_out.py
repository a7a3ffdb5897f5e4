import numpy as np
import pytest
from scipy import special, stats

from surveillance_platform.analysis.fits.arrays import priors_of
from surveillance_platform.inference import model as constants
from surveillance_platform.inference.leave_one_out import leave_one_out
from surveillance_platform.inference.likelihood.builder import LikelihoodBuilder
from surveillance_platform.study import Settings

ESTIMATES = np.array([0.1, 0.3, -0.05, 0.22, 0.5, 0.15, 1.3])
ERRORS = np.array([0.1, 0.001, 0.3, 0.05, 0.6, 0.02, 0.1])


def widenings(family, generator, size):
    """Each draw's bias distribution, as the weights and SD multiples of normal components."""
    if family == "normal":
        return np.ones((1, size)), np.ones((1, size))
    if family == "student_t":
        log_precisions = np.arange(-9, 3, 0.5)[:, None]
        weights = stats.gamma(1.5, scale=1 / 1.5).pdf(np.exp(log_precisions)) * np.exp(log_precisions)
        return weights / weights.sum(), np.exp(-0.5 * log_precisions)
    share = generator.beta(*constants.WILD_SHARE_PRIOR, size)
    ratio = 1 + constants.WILD_EXCESS_MEDIAN * generator.lognormal(0, constants.WILD_EXCESS_LOG_SD, size)
    return np.array([1 - share, share]), np.array([np.ones(size), ratio])


@pytest.mark.parametrize("family", ["normal", "student_t", "mixture"])
def test_scores_match_monte_carlo_over_the_prior(family):
    generator, size = np.random.default_rng(0), 200_000
    mu, tau = generator.normal(0, 0.2, size), np.exp(generator.uniform(np.log(0.03), np.log(3), size))
    prior = tau**-5 * np.exp(-0.06 / tau**2)
    weights, multiples = widenings(family, generator, size)
    evidence, below = np.empty((2, len(ESTIMATES), size))
    for index, (estimate, error) in enumerate(zip(ESTIMATES, ERRORS, strict=True)):
        sd = np.hypot(tau * multiples, error)
        evidence[index] = (weights * error / sd * np.exp(-0.5 * ((estimate - mu) / sd) ** 2)).sum(axis=0)
        below[index] = (weights * special.ndtr((estimate - mu) / sd)).sum(axis=0)
    with_all = prior * evidence.prod(axis=0)
    without = np.array(
        [prior * np.delete(evidence, index, 0).prod(axis=0) for index in range(len(ESTIMATES))]
    )
    tail = (without * below).sum(axis=1) / without.sum(axis=1)

    builder = LikelihoodBuilder(len(ESTIMATES))
    builder.add_estimates(np.arange(len(ESTIMATES)), ESTIMATES, ERRORS)
    scores = leave_one_out(builder.build(), priors_of(Settings(preset="original")))[family]

    assert scores.log_score == pytest.approx(np.log(with_all.sum() / without.sum(axis=1)), abs=0.04)
    assert scores.tail_probability == pytest.approx(2 * np.minimum(tail, 1 - tail), rel=0.05)
    for shift, values in ((scores.mu_shift, mu), (scores.tau_shift, tau)):
        expected = with_all @ values / with_all.sum() - without @ values / without.sum(axis=1)
        assert shift == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize(("seed", "n_controls", "outlier"), [(0, 12, 3.0), (1, 150, 0.0), (2, 150, 6.0)])
def test_no_node_is_dropped_that_matters_once_a_control_is_left_out(seed, n_controls, outlier):
    random, priors = np.random.default_rng(seed), priors_of(Settings(preset="original"))
    errors = random.uniform(0.02, 0.2, n_controls)
    estimates = random.normal(0.3, np.hypot(0.1, errors))
    estimates[0] += outlier
    mu, tau = np.linspace(-1, 1.5, 300)[:, None, None], np.geomspace(0.02, 4, 130)[:, None]
    variance = tau**2 + errors**2
    evidence = 0.5 * (np.log(errors**2 / variance) - (estimates - mu) ** 2 / variance)
    prior = -0.5 * (mu / priors.mu_sd) ** 2 - 2 * priors.tau2_shape * np.log(tau) - priors.tau2_scale / tau**2
    with_all = prior + evidence.sum(axis=2, keepdims=True)
    known = special.logsumexp(with_all) - special.logsumexp(with_all - evidence, axis=(0, 1))

    builder = LikelihoodBuilder(n_controls)
    builder.add_estimates(np.arange(n_controls), estimates, errors)
    scores = leave_one_out(builder.build(), priors)["normal"]
    assert scores.log_score == pytest.approx(known, rel=2e-3, abs=2e-3)
