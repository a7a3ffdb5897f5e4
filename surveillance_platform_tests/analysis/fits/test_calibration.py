"""On data drawn from the prior, the truth falls in an interval as often as the interval says."""

import numpy as np
import pytest
from scipy import stats

from surveillance_platform.analysis.fits.bias_fit import fit_bias
from surveillance_platform_tests.calibration import assert_calibrated, crude_log_ratios, theta_levels
from surveillance_platform_tests.fitting import SHORT, fit_one_model, prepare
from surveillance_platform_tests.prior_studies import draw_study, draw_theta

pytestmark = pytest.mark.spread

N_STUDIES = 100  # of 20 pairs: coverage has a standard error of about 0.006
DESIGNS = {
    "mostly zeros": {"expected": 0.1},
    "sparse, with missing pairs": {"expected": 3.0, "missing": 0.2},
    "tens of thousands of events": {"expected": 30_000.0},
}


def levels_of_truth(design, inference="modular"):
    rank, pools = design.get("rank", 2), design.get("n_databases", 1) > 1
    model = {
        "rank": rank or 2,
        "bias": design.get("family", "normal"),
        "databases": "pool" if pools else "single",
        "shared_bias": design.get("shared", False),
        "tau_sd": design.get("tau_sd"),
    }
    found = []
    for seed in range(N_STUDIES):
        study = draw_study(seed, **design)
        _, fit = fit_one_model(study, "factor" if rank else "pairwise", SHORT, inference=inference, **model)
        found.append(theta_levels(study, fit.draws("theta")))
    return found


@pytest.mark.parametrize("design", [DESIGNS["mostly zeros"], {"rank": "auto", "expected": 1.0}], ids=str)
def test_a_sampler_that_ignores_its_data_fails_even_where_the_data_say_least(design):
    generator = np.random.default_rng(0)
    prior = np.array([draw_theta(generator, (4, 5), design.get("rank", 2)) for _ in range(500)])
    with pytest.raises(AssertionError, match="does not follow the data"):
        assert_calibrated([theta_levels(draw_study(seed, **design), prior) for seed in range(N_STUDIES)])


@pytest.mark.parametrize("rank", [2, 0], ids=["factor", "pairwise"])
@pytest.mark.parametrize("design", DESIGNS)
def test_modular_intervals_cover(design, rank):
    assert_calibrated(levels_of_truth(DESIGNS[design] | {"rank": rank}))


@pytest.mark.parametrize(
    ("design", "rank"), [*((name, 2) for name in DESIGNS), ("sparse, with missing pairs", 0)]
)
def test_joint_intervals_cover_and_ranks_are_uniform(design, rank):
    found = levels_of_truth(DESIGNS[design] | {"rank": rank, "n_controls": 10}, "joint")
    assert_calibrated(found)
    # Pairs of one study are dependent, so each decile's share is judged by its spread over studies.
    shares = np.array([np.histogram(levels, 10, (0, 1))[0] / len(levels) for levels, _ in found])
    assert stats.ttest_1samp(shares, 0.1).pvalue.min() > 0.001


@pytest.mark.parametrize(
    "design",
    [
        {"family": "student_t", "expected": 30.0},
        {"family": "mixture", "expected": 30.0},
        {"rank": "auto", "expected": 1.0},
        {"rank": "auto", "expected": 3000.0},
        {"n_databases": 3, "n_controls": 12, "expected": 30.0, "missing": 0.2},
        {"n_databases": 3, "n_controls": 12, "expected": 3.0, "rank": 0},
        {"n_databases": 2, "n_controls": 12, "expected": 30.0, "rank": "auto", "family": "mixture"},
        {"tau_sd": 0.5, "expected": 30.0, "rank": 0},
        {"shared": True, "expected": 300.0, "rank": 0},
        {"shared": True, "tau_sd": 0.5, "family": "student_t", "rank": "auto", "expected": 10.0},
        {"shared": True, "n_databases": 3, "n_controls": 12, "expected": 100.0, "missing": 0.2},
        {"shared": True, "n_databases": 2, "n_controls": 12, "expected": 3.0, "rank": 0, "tau_sd": 0.5},
    ],
    ids=str,
)
def test_extensions_cover(design):
    assert_calibrated(levels_of_truth(design))


@pytest.mark.parametrize(("n_databases", "family"), [(1, "student_t"), (2, "normal"), (2, "mixture")])
def test_shared_bias_covers_mu_and_the_whole_of_tau(n_databases, family):
    found = {"mu": [], "tau": []}
    for seed in range(2 * N_STUDIES):
        design = {
            "n_controls": 12,
            "expected": 20.0,
            "family": family,
            "n_databases": n_databases,
            "missing": 0.1,
        }
        study = draw_study(seed, (4, 1), shared=True, tau_sd=0.5, **design)
        draws = fit_bias(*prepare(study, SHORT, 0.5, bias=family, databases="pool", shared_bias=True)).draws
        controls = crude_log_ratios(study, sorted({*study.counts["outcome_id"]} - {*study.outcomes}))
        for name, truth, data in (("mu", study.mu, controls.mean(1)), ("tau", study.tau, controls.std(1))):
            levels = (draws[name].to_numpy().reshape(truth.size, -1) < truth.reshape(-1, 1)).mean(axis=1)
            found[name].append((levels, np.tile(data, n_databases)))
    assert_calibrated(found["mu"])
    assert_calibrated(found["tau"])
