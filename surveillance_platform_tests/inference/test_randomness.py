import numba
import numpy as np
import pytest
from scipy import stats

from surveillance_platform.inference import randomness

DISTRIBUTIONS = [stats.norm(), stats.expon(), stats.logistic(), stats.gamma(0.3), stats.gamma(7.5)]
DISTRIBUTIONS += [stats.chi2(4), stats.chi2(5)]


@numba.njit
def fill(stream, out):
    for index in range(out.shape[1]):
        out[0, index] = randomness.normal(stream)
        out[1, index] = randomness.exponential(stream)
        out[2, index] = randomness.logistic(stream)
        out[3, index] = randomness.gamma(stream, 0.3)
        out[4, index] = randomness.gamma(stream, 7.5)
        randomness.fill_chi_squared(stream, 4, out[5, index : index + 1])
        randomness.fill_chi_squared(stream, 5, out[6, index : index + 1])


def variates(seed):
    out = np.empty((7, 200_000))
    fill(randomness.new_stream(np.random.SeedSequence(seed), 1), out)
    return out


@pytest.mark.parametrize("kind", range(len(DISTRIBUTIONS)))
def test_variates_have_their_distribution(kind):
    assert stats.kstest(variates(1)[kind], DISTRIBUTIONS[kind].cdf).pvalue > 0.001


def test_kinds_streams_and_neighbours_are_uncorrelated():
    ranks = stats.rankdata(np.vstack([variates(1), variates(2)]), axis=1)
    correlations = np.corrcoef(np.vstack([ranks, np.roll(ranks, 1, axis=1)])) - np.eye(28)
    assert np.abs(correlations).max() < 4.5 / np.sqrt(ranks.shape[1])
