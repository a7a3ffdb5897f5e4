import numpy as np
import pytest
from scipy import optimize, special, stats

from surveillance_platform.analysis.sequential.empirical_null import fit_null, fit_null_to_estimates


def least(loss):
    return optimize.minimize(
        loss, (0.0, 0.3), method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9}
    ).fun


@pytest.mark.parametrize("seed", range(8))
def test_no_null_fits_estimates_better(seed):
    random = np.random.default_rng(seed)
    errors = random.lognormal(random.uniform(-5, 0), 1, random.integers(3, 60))
    estimates = random.normal(random.normal(), np.hypot(random.choice([0, 0.1, 1]), errors))

    def loss(null):
        return -stats.norm.logpdf(estimates, null[0], np.hypot(null[1], errors)).sum()

    assert loss(fit_null_to_estimates(estimates, errors)) <= least(loss) + 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_no_null_fits_counts_better(seed):
    random, scores = np.random.default_rng(seed), np.linspace(-7, 7, 500)[:, None]
    expected = random.lognormal(random.uniform(-1, 3), 1, 20)
    observed = random.poisson(expected * random.lognormal(random.normal(0, 0.5), 0.3 * (seed % 2), 20))

    def loss(null):
        beta = null[0] + null[1] * scores
        return -special.logsumexp(observed * beta - expected * np.exp(beta) - scores**2 / 2, axis=0).sum()

    assert loss(fit_null(observed.astype(float), expected, np.full(20, np.nan))) <= least(loss) + 1e-5


def test_controls_with_every_event_among_the_exposed_give_no_null():
    events = np.array([1.0, 3.0, 2.0, 5.0])
    assert fit_null(events, events, np.full(4, 0.5)) is None
