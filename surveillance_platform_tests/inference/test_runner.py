"""How many sweeps of stage 2 follow each draw of the bias, and how long a chain may run."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from surveillance_platform.inference.model import MU, N_BIAS_PARAMETERS, TAU
from surveillance_platform.inference.runner import _sweeps_per_draw
from surveillance_platform.inference.sampler import Run, _longest
from surveillance_platform.study import parse_settings


@pytest.mark.parametrize(("slow_information", "sweeps"), [(1e4, 9), (0.0, 2)])
def test_slow_pairs_need_more_sweeps_only_if_their_data_can_show_the_bias(slow_information, sweeps):
    # Stage 1 has a fifth of the variance, so r^sweeps must be under 1/15. Half the pairs have r = 0.2, and
    # the rest 0.73, which is also the mean plus one SD: 0.2^2 and 0.73^9 are the first powers to pass.
    random = np.random.default_rng(1)
    bias = np.zeros((1, 256, N_BIAS_PARAMETERS, 1))
    bias[0, :, MU, 0], bias[0, :, TAU] = np.resize([0.1, -0.1], 256), 0.2
    problem = SimpleNamespace(model=SimpleNamespace(rank=2), bias_draws=bias)
    theta = np.hstack([lfilter([1], [1, -r], random.normal(size=(5000, 50)), axis=0) for r in (0.2, 0.73)])
    assert _sweeps_per_draw(problem, theta, np.repeat([1e4, slow_information], 50)) == sweeps


@pytest.mark.parametrize(
    ("written", "pairs", "longest"),
    [
        ({}, 0, 64_000),
        ({}, 6_250, 64_000),
        ({}, 30_000, 8_000),
        ({}, 150_000, 2_000),
        ({}, 900_000, 2_000),
        ({"sampler": {"max_draws": 9_000}}, 200_000, 9_000),
        ({"preset": "original"}, 200_000, 64_000),
    ],
)
def test_by_default_a_large_fit_is_not_run_again_for_hours(written, pairs, longest):
    assert _longest(Run(*parse_settings(written).run_length), pairs) == longest
