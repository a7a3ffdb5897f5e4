from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq, minimize
from scipy.special import expit, lambertw, logit, logsumexp, xlogy

from surveillance_platform.analysis.sequential.empirical_null import fit_null
from surveillance_platform.analysis.sequential.maxsprt import (
    Looks,
    Null,
    p_values,
)
from surveillance_platform.analysis.sequential.maxsprt_recursion import crossing_probabilities
from surveillance_platform_tests.analysis.sequential.one_maxsprt import critical_value, p_value

RUNS = 200_000


def poisson_ratio(observed, expected):
    return np.where(observed > expected, xlogy(observed, observed / expected) - observed + expected, 0)


def binomial_ratio(observed, events, share):
    best = np.maximum(observed / events, share)
    return stats.binom.logpmf(observed, events, best) - stats.binom.logpmf(observed, events, share)


def assert_critical(looks, null, highest):
    """The simulated test has the size that we compute, and the next lower value would be over alpha."""
    critical = critical_value(looks, 0.05, null)
    size = p_value(looks, critical, null)
    assert size <= 0.05 < p_value(looks, critical * (1 - 1e-3), null) or size <= 0.05 < p_value(
        looks, highest[highest < critical - 1e-7].max(), null
    )
    assert np.mean(highest >= critical - 1e-7) == pytest.approx(size, abs=4 * (0.05 * 0.95 / RUNS) ** 0.5)


@pytest.mark.parametrize(("upper_limit", "published"), [(1, 2.853937), (10, 3.467952), (100, 3.952321)])
def test_continuous_monitoring_gives_the_published_critical_values(upper_limit, published):
    def excess(ratio):
        # The nth event signals if it comes before a certain time, so looks at those times miss nothing.
        counts = np.arange(1, Looks.poisson([upper_limit]).boundary(ratio)[0] + 1)
        times = -counts * lambertw(-np.exp(-1 - ratio / counts)).real
        return p_value(Looks.poisson(np.minimum(times, upper_limit)), ratio) - 0.05

    assert brentq(excess, 1e-3, 40, xtol=1e-9) == pytest.approx(published, abs=1.5e-6)


def test_frequent_looks_approach_continuous_monitoring_from_below():
    grids = [np.linspace(0, 10, looks + 1)[1:] for looks in (20, 200, 2000, 20_000)]
    gaps = [3.467952 - critical_value(Looks.poisson(grid)) for grid in grids]
    assert gaps == sorted(gaps, reverse=True)
    assert 0 < gaps[-1] < 0.02


@pytest.mark.parametrize("null", [Null(), Null(0.2, 0.3), Null(-0.3, 0.05)])
@pytest.mark.parametrize("steps", [[0.02, 0.3, 0.1], [1] * 10, [40, 5, 0, 300, 2000]])
def test_poisson_critical_values_hold_in_simulation(steps, null):
    if null.mean < 0 and sum(steps) > 100:
        null = Null(-0.01, 0.01)
    random = np.random.default_rng(1)
    counts = random.poisson(steps * np.exp(random.normal(*null, (RUNS, 1)))).cumsum(axis=1)
    assert_critical(
        Looks.poisson(np.cumsum(steps)), null, poisson_ratio(counts, np.cumsum(steps)).max(axis=1)
    )


@pytest.mark.parametrize("null", [Null(), Null(0.2, 0.3)])
@pytest.mark.parametrize("steps", [[3, 4, 0, 9], [200, 50, 700, 100]])
def test_binomial_critical_values_hold_in_simulation(steps, null):
    random = np.random.default_rng(2)
    exposed, comparator = np.array([1, 2, 1, 5]), np.array([4, 4, 1, 3])
    chance = expit(logit(exposed / (exposed + comparator)) + random.normal(*null, (RUNS, 1)))
    counts = random.binomial(steps, chance).cumsum(axis=1)
    shares = exposed.cumsum() / (exposed + comparator).cumsum()
    looks = Looks.binomial(np.cumsum(steps), exposed.cumsum(), comparator.cumsum())
    assert_critical(looks, null, binomial_ratio(counts, np.cumsum(steps), shares).max(axis=1))


def test_binomial_p_values_equal_a_sum_over_every_sequence_of_events():
    sequences = np.array(list(product([0, 1], repeat=10))).cumsum(axis=1)
    events = np.arange(1, 11)
    chances = 0.25 ** sequences[:, -1] * 0.75 ** (10 - sequences[:, -1])
    highest = binomial_ratio(sequences, events, 0.25).max(axis=1)
    looks = Looks.binomial(events, events, 3 * events)
    for ratio in np.unique(highest[highest > 1e-9]):
        assert p_value(looks, ratio) == pytest.approx(chances[highest > ratio - 1e-9].sum(), abs=1e-11)


def test_too_few_events_have_no_critical_value():
    assert critical_value(Looks.binomial([1, 3], [1, 2], [1, 2])) == np.inf


def test_a_look_that_adds_no_comparator_time_adds_only_exposed_events():
    looks = Looks.binomial([2, 5], [1, 2], [9, 9])
    assert p_value(looks, looks.log_likelihood_ratio([1, 4])[1]) == pytest.approx(1 - 0.9**2)


@pytest.mark.parametrize("expected", [0.05, 8, 50_000])
@pytest.mark.parametrize("null", [Null(0.1, 0.02), Null(-0.2, 1.0)])
def test_one_calibrated_look_matches_a_dense_integral(expected, null):
    observed = int(1.12 * expected) + 3
    scores = np.linspace(-8, 8, 40_001)
    tails = stats.poisson.sf(observed - 1, expected * np.exp(null.mean + null.sd * scores))
    exact = np.trapezoid(tails * stats.norm.pdf(scores), scores)
    ratio = float(poisson_ratio(np.array(observed), expected))
    assert p_value(Looks.poisson([expected]), ratio, null) == pytest.approx(exact, rel=1e-3)


def crossing_by_convolution(steps, shares, boundary, ratio):
    """Every count from 0 is followed, at one rate ratio."""
    alive, counts = np.ones(1), np.arange(boundary.max())
    for look, step in enumerate(steps):
        if len(shares):
            added = stats.binom.pmf(counts, step, expit(logit(shares[look]) + np.log(ratio)))
        else:
            added = stats.poisson.pmf(counts, step * ratio)
        alive = np.convolve(alive, added)[: boundary[look]]
    return 1 - alive.sum()


@pytest.mark.parametrize("seed", range(12))
def test_one_recursion_serves_every_rate_ratio_near_its_own(seed):
    random = np.random.default_rng(seed)
    steps = random.lognormal(seed % 6 - 1, 1, 6) * (random.random(6) < 0.8) + [0.1, 0, 0, 0, 0, 0]
    if seed < 6:
        looks = Looks.poisson(steps.cumsum())
    else:
        looks = Looks.binomial(np.ceil(3 * steps).cumsum(), *random.lognormal(0, 1, (2, 6)).cumsum(axis=1))
    ratio, points = random.uniform(0.5, 9), np.sort(random.normal(0, [0.2, 2] * 10))
    boundary, added = looks.boundary(ratio), np.diff(looks.sizes, prepend=0)
    assert (looks.log_likelihood_ratio(boundary - 1) < ratio).all()
    assert ((looks.log_likelihood_ratio(boundary) >= ratio) | (boundary == looks.sizes + 1)).all()
    weights = random.dirichlet(np.ones(20), 5)
    rows = [np.tile(each, (5, 1)) for each in (added, looks.step_shares, boundary, points)]
    exact = weights @ [crossing_by_convolution(added, looks.step_shares, boundary, np.exp(x)) for x in points]
    assert crossing_probabilities(*rows, weights, 0.0) == pytest.approx(exact, abs=1e-10)
    assert (crossing_probabilities(*rows, weights, 2.0) >= exact - 1e-10).all()


def test_a_null_that_is_not_a_number_gives_no_p_value():
    nulls = np.array([[np.nan, 0.1], [0.0, np.nan], [np.nan, 0.0], [0.0, 0.1]])
    found = p_values(Looks.poisson([1, 2]), np.full(4, 3.0), nulls, 0.05)
    assert np.isnan(found).tolist() == [True, True, True, False]


def test_the_null_maximises_the_marginal_likelihood_of_mixed_controls():
    random = np.random.default_rng(3)
    bias = random.normal(0.3, 0.4, 40)
    sizes = np.concatenate([np.geomspace(0.2, 3000, 20), np.geomspace(2, 900, 20).round()])
    observed = np.concatenate(
        [
            random.poisson(sizes[:20] * np.exp(bias[:20])),
            random.binomial(sizes[20:].astype(int), expit(logit(0.2) + bias[20:])),
        ]
    )
    grid = np.linspace(-4, 4, 2001)[:, None]
    values = np.hstack(
        [
            stats.poisson.logpmf(observed[:20], sizes[:20] * np.exp(grid)),
            stats.binom.logpmf(observed[20:], sizes[20:], expit(logit(0.2) + grid)),
        ]
    )
    best = minimize(
        lambda null: -logsumexp(values + stats.norm.logpdf(grid, *null), axis=0).sum(),
        (0.3, 0.4),
        method="Nelder-Mead",
    )
    null = fit_null(observed.astype(float), sizes, np.repeat([np.nan, 0.2], 20))
    assert null == pytest.approx(best.x, abs=2e-3)


def test_controls_with_no_spread_give_a_point_null_and_no_events_give_none():
    expected, poisson = np.array([10.0, 50, 200]), np.full(3, np.nan)
    assert fit_null(2 * expected, expected, poisson) == pytest.approx((np.log(2), 0), abs=3e-3)
    assert fit_null(0 * expected, expected, poisson) is None
