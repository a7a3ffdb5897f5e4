import numpy as np
import polars as pl
import pytest

from surveillance_platform.analysis.fitting.grids import log_likelihood_at
from surveillance_platform.evaluation.shifting import shift_likelihoods
from surveillance_platform_tests.evaluation.studies import counts, in_shape

COUNTS = counts(outcomes=1, periods=1)
RATIOS = pl.DataFrame({"exposure_id": ["a", "b"], "outcome_id": "x", "rate_ratio": [2.0, 4.0]})
MASKED = COUNTS.with_columns(observed=1.0, observed_max=4.0)


@pytest.mark.parametrize(
    "likelihoods",
    [MASKED, *(in_shape(COUNTS, shape) for shape in ("counts", "comparator", "estimate", "profile"))],
)
def test_a_shifted_likelihood_is_the_same_curve_moved_by_the_log_rate_ratio(likelihoods):
    points = np.linspace(-1, 3, 9)
    shifted = log_likelihood_at(shift_likelihoods(likelihoods, RATIOS), points)
    for row, ratio in enumerate([1, 2, 1, 4]):
        original = log_likelihood_at(likelihoods, points - np.log(ratio))[row]
        assert np.diff(shifted[row]) == pytest.approx(np.diff(original), rel=1e-4)


def test_time_under_two_exposures_carries_both_rate_ratios():
    before = in_shape(COUNTS, "overlap")
    after = shift_likelihoods(before, RATIOS)
    old, new = (
        np.array([[pattern["expected"] for pattern in row] for row in frame["patterns"]])
        for frame in (before, after)
    )
    assert old / new == pytest.approx(np.array([[1, 1], [2, 8], [1, 1], [4, 8]]))
    assert after["expected"].to_numpy() == pytest.approx(new.sum(axis=1))
    assert after["observed"].equals(before["observed"])
