import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from surveillance_platform.analysis.fits.arrays import log_likelihood_at
from surveillance_platform.analysis.fits.estimates import GRID, estimate_pairs, likelihood_grid
from surveillance_platform.tables.inputs import LIKELIHOODS

POINTS = np.linspace(-4, 3, 29)
RATIOS = np.exp(POINTS)
BINOMIAL = {"shape": "comparator", "person_time": 100.0, "comparator_person_time": 400.0}


def rows_of(**columns):
    key = {"period_id": 1, "exposure_id": "e", "outcome_id": "o"}
    return LIKELIHOODS.complete(pl.DataFrame([key | columns]))


@pytest.mark.parametrize(
    ("columns", "known"),
    [
        ({"shape": "counts", "observed": 0, "expected": 2.5}, stats.poisson.logpmf(0, 2.5 * RATIOS)),
        ({"shape": "counts", "observed": 7, "expected": 2.5}, stats.poisson.logpmf(7, 2.5 * RATIOS)),
        (
            {"shape": "counts", "observed": 1, "observed_max": 4, "expected": 2.5},
            np.log(sum(stats.poisson.pmf(count, 2.5 * RATIOS) for count in range(1, 5))),
        ),
        ({"shape": "estimate", "log_rr": 0.4, "se_log_rr": 0.3}, stats.norm.logpdf(0.4, POINTS, 0.3)),
        (
            BINOMIAL | {"observed": 6, "comparator_observed": 9},
            stats.binom.logpmf(6, 15, RATIOS / (RATIOS + 4)),
        ),
        (
            BINOMIAL | {"observed": 1, "observed_max": 4, "comparator_observed": 9},
            np.log(sum(stats.binom.pmf(count, count + 9, RATIOS / (RATIOS + 4)) for count in range(1, 5))),
        ),
    ],
)
def test_each_shape_has_its_likelihood(columns, known):
    ours = log_likelihood_at(rows_of(**columns), POINTS)[0]
    assert ours - ours.max() == pytest.approx(known - known.max(), abs=0.002)


def test_the_grid_of_a_count_peaks_at_zero():
    known = stats.poisson.logpmf(7, 2.5 * np.exp(GRID))
    grid = likelihood_grid(rows_of(shape="counts", observed=7, expected=2.5))
    assert grid["value"].to_numpy() == pytest.approx((known - known.max()).round(6))


@pytest.mark.parametrize(("observed", "expected"), [(1, 3.0), (12, 4.0), (50_000, 49_000.0)])
def test_a_count_gives_its_closed_form_estimate(observed, expected):
    def drop(x):
        return stats.poisson.logpmf(observed, observed) - stats.poisson.logpmf(observed, expected * np.exp(x))

    row = estimate_pairs(rows_of(shape="counts", observed=observed, expected=expected)).row(0, named=True)
    peak = np.log(observed / expected)
    ends = [optimize.brentq(lambda x: 2 * drop(x) - stats.chi2.ppf(0.95, 1), peak, end) for end in (-9, 9)]
    assert [row["log_rr"], row["log_rr_lower"], row["log_rr_upper"]] == pytest.approx([peak, *ends], abs=1e-6)
    assert row["se_log_rr"] == pytest.approx(observed**-0.5, rel=1e-3)
    assert row["log_likelihood_ratio"] == pytest.approx(drop(0) if peak > 0 else 0, abs=1e-6)


def test_zero_events_have_only_an_upper_limit():
    row = estimate_pairs(rows_of(shape="counts", observed=0, expected=2.0)).row(0, named=True)
    assert (row["log_rr"], row["se_log_rr"], row["log_rr_lower"]) == (None, None, None)
    assert row["log_rr_upper"] == pytest.approx(np.log(stats.chi2.ppf(0.95, 1) / 4), abs=1e-5)
