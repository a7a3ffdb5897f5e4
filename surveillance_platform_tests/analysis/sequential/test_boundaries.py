"""The boundaries, against the multivariate normal distribution and against simulated paths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from surveillance_platform.analysis.sequential.boundaries import (
    ALPHAS,
    boundary_at,
    chance_at,
    least_alpha,
    next_look,
)


def bounds_of(correlations, looks):
    return plan(correlations, looks)[0]


def plan(correlations, looks):
    """One pair's boundaries and chances, each as (look, alpha)."""
    blocks, paths, found = [], np.array([-1]), []
    for look, correlation in enumerate(correlations):
        share = np.array([(look < looks) / looks])
        paths, *now = next_look(blocks, paths, np.array([0]), np.array([correlation]), share)
        found.append(now)
    return np.concatenate(found, axis=1)


def test_one_look_is_the_normal_quantile():
    assert bounds_of([0.0], 1)[0] == pytest.approx(stats.norm.isf(ALPHAS), abs=0.002)


@pytest.mark.parametrize("alpha", [0.2, 0.05, 0.01, 0.001])
def test_three_looks_spend_a_third_of_alpha_each(alpha):
    information = np.array([1.0, 2.0, 3.0])
    covariance = np.sqrt(
        np.minimum.outer(information, information) / np.maximum.outer(information, information)
    )
    bounds = boundary_at(np.full(3, alpha), bounds_of([0.0, *np.diag(covariance, 1)], 3))
    for look in (2, 3):
        inside = stats.multivariate_normal.cdf(
            bounds[:look], cov=covariance[:look, :look], abseps=1e-7, rng=np.random.default_rng(1)
        )
        assert 1 - inside == pytest.approx(alpha * look / 3, rel=0.02)


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.999])
def test_simulated_paths_cross_as_often_as_planned_and_more_often_past_the_plan(correlation):
    bounds = boundary_at(np.full(60, 0.05), bounds_of([correlation] * 60, 40))
    random, size = np.random.default_rng(2), 200_000
    scores, crossed, shares = random.normal(size=size), np.zeros(size, bool), []
    for bound in bounds:
        scores = correlation * scores + np.sqrt(1 - correlation**2) * random.normal(size=size)
        crossed |= scores > bound
        shares.append(crossed.mean())
    assert [shares[19], shares[39]] == pytest.approx([0.025, 0.05], abs=0.002)
    assert (bounds[40:] == bounds[39]).all() and shares[59] > 0.055
    assert chance_at(np.full(60, 0.05), plan([correlation] * 60, 40)[1]) == pytest.approx(shares, abs=0.002)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8), st.floats(1e-6, 0.5))
def test_the_least_alpha_of_a_boundary_is_its_own(correlations, alpha):
    bounds = bounds_of(correlations, 8)
    assert least_alpha(boundary_at(np.full(len(bounds), alpha), bounds), bounds) == pytest.approx(alpha)
    assert (np.diff(bounds, axis=1) < 0).all()
