import numpy as np
import pytest
from scipy import special

from surveillance_platform.inference.signed_root import signed_root_tails

POINTS = np.linspace(-17, 17, 1001)


def test_a_normal_likelihood_gets_its_normal_tail_however_small():
    random = np.random.default_rng(0)
    peaks, tops, scales = random.uniform(-1, 1, 20), random.normal(0, 5, 20), random.uniform(0.01, 3, 20)
    curves = tops[:, None] - 0.5 * (POINTS - peaks[:, None]) ** 2
    known = special.ndtr((POINTS - peaks[:, None]) * np.sqrt(scales[:, None]))
    assert signed_root_tails(curves, POINTS, peaks, tops, scales) == pytest.approx(known, rel=1e-9, abs=0)


def test_a_peak_at_infinity_gets_half_of_its_tie_and_a_failure_stays_visible():
    curves = np.array([-np.exp(POINTS), -np.exp(-POINTS), POINTS * np.nan])
    tails = signed_root_tails(curves, POINTS, np.array([-np.inf, np.inf, 0]), np.zeros(3), np.ones(3))
    assert tails[0] == pytest.approx(1 - 0.5 * np.exp(curves[0]))
    assert tails[1] == pytest.approx(0.5 * np.exp(curves[1]))
    assert np.isnan(tails[2]).all()
