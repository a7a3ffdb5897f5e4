"""The stated rate holds on simulated studies. Each rate has a standard error of about half a point."""

import numpy as np
import pytest

from surveillance_platform_tests.sequential_studies import (
    DENSE,
    SPARSE,
    beside_real_siblings,
    final_p_values,
    growing_counts,
    signal_rates,
)


@pytest.mark.parametrize("expected", [SPARSE, DENSE])
def test_over_twelve_looks(expected):
    """The benchmark `false_alarms` also runs 52, which takes minutes."""
    rates = signal_rates(10, 80, looks=12, expected=expected)
    assert 0.035 <= rates[1] <= 0.065
    assert rates[1] < rates[2] < rates[4]


@pytest.mark.parametrize(("share", "shared"), [(0.3, 0.0), (1.0, 0.0), (0.3, 0.6)])
def test_real_signals_do_not_raise_the_false_alarms_of_the_rest(share, shared):
    assert 0.035 <= beside_real_siblings(50, 150, share, shared=shared)[0] <= 0.055


@pytest.mark.parametrize("shared", [0.0, 0.7])
def test_pooled_databases_keep_the_rate_and_gain_power(shared):
    ratios = np.repeat([[1.0, 1.8]], [150, 50], axis=1)
    studies = [growing_counts(seed, ratios, n_databases=4, shared=shared) for seed in range(30)]
    pooled = np.array([final_p_values(study)[0] for study in studies]) <= 0.05
    alone = np.array([final_p_values(study.filter(database_id="d00"))[0] for study in studies]) <= 0.05
    assert 0.035 <= pooled[:, :150].mean() <= 0.065
    assert pooled[:, 150:].mean() > alone[:, 150:].mean() + 0.1
