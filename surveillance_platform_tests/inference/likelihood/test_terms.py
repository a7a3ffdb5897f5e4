import numpy as np
import pytest

from surveillance_platform.inference.likelihood.builder import flat_likelihoods
from surveillance_platform.inference.likelihood.forms import log_likelihood
from surveillance_platform.inference.likelihood.terms import CONSTANT, N_TERMS, derivatives_at, values_at

TERMS = np.random.default_rng(0).lognormal(size=(N_TERMS, 20))
TERMS[CONSTANT] = 0.0
POINTS = np.linspace(-5, 5, 21)[:, None]


def test_numpy_and_the_compiled_code_evaluate_the_same_function():
    compiled = log_likelihood(flat_likelihoods(20)._replace(terms=TERMS, any_trials=True), POINTS)
    assert values_at(TERMS, POINTS) == pytest.approx(compiled, rel=1e-12)


def test_derivatives_match_finite_differences():
    below, here, above = (values_at(TERMS, POINTS + step) for step in (-1e-3, 0, 1e-3))
    slope, information = derivatives_at(TERMS, POINTS)
    assert slope == pytest.approx((above - below) / 2e-3, rel=1e-5, abs=1e-5)
    assert information == pytest.approx((2 * here - above - below) / 1e-6, rel=1e-5)
