import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surveillance_platform.inference import vector_math


@numba.njit
def evaluate(x, positive, turn):
    return (
        vector_math.exp(x),
        vector_math.softplus(x),
        vector_math.log(positive),
        vector_math.unit_circle(turn),
    )


@given(st.floats(-600, 600), st.floats(1e-300, 1e300), st.floats(-0.5, 0.5))
def test_functions_match_the_standard_library(x, positive, turn):
    exp, softplus, log, circle = evaluate(x, positive, turn)
    assert exp == pytest.approx(math.exp(x), rel=1e-14, abs=0)
    assert softplus == pytest.approx(np.logaddexp(0, x), rel=1e-13, abs=0)
    assert log == pytest.approx(math.log(positive), rel=1e-14, abs=1e-300)
    assert circle == pytest.approx((math.cos(math.tau * turn), math.sin(math.tau * turn)), abs=1e-11)


@numba.njit
def log_ratio(top, bottom):
    return vector_math.log_ratio(top, bottom)


@given(st.floats(1e-100, 1e100), st.floats(1e-100, 1e100))
def test_the_log_of_a_ratio_matches_the_standard_library(top, bottom):
    assert log_ratio(top, bottom) == pytest.approx(math.log(top / bottom), rel=1e-14, abs=1e-15)


def test_exp_stays_finite_and_keeps_nan():
    assert evaluate(1e9, 1.0, 0.0)[0] == pytest.approx(math.exp(600))
    assert math.isnan(evaluate(math.nan, 1.0, 0.0)[0])
