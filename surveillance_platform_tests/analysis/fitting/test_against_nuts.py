"""Each extension of the model against NUTS, on a small case."""

import os
from importlib import import_module, util

import numpy as np
import polars as pl
import pytest

from surveillance_platform.analysis.fitting.bias_fit import fit_bias
from surveillance_platform.analysis.fitting.effect_fit import fit_effects
from surveillance_platform_tests.fitting import prepare
from surveillance_platform_tests.prior_studies import draw_study

pytestmark = pytest.mark.filterwarnings(r"ignore:.*np\.dot\(\) is faster on contiguous arrays")

THETA = np.array([[1.2, 0.1, 0.5], [0.8, -0.1, -0.6]])
LONG = {"draws": 8000}


@pytest.fixture(scope="module")
def nuts():
    if not util.find_spec("nutpie") and not os.environ.get("CI"):
        pytest.skip("the bench extra is not installed")
    return import_module("surveillance_platform_tests.nuts")


def nuts_draws(nuts, model):
    return nuts.sample(nuts.compile_model(model), draws=4000, tune=600, chains=2, seed=1, target_accept=0.85)


def assert_agrees(table, name, draws):
    values = draws[name].to_numpy().reshape(-1, len(table))
    mean, sd = values.mean(axis=0), values.std(axis=0)
    assert np.abs((table[f"{name}_mean"].to_numpy() - mean) / sd).max() < 0.1
    assert table[f"{name}_sd"].to_numpy() == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("family", ["student_t", "mixture"])
def test_robust_bias_agrees(nuts, family):
    study = draw_study(2, theta=THETA, n_controls=15, expected=40.0, family="student_t")
    likelihoods, monitored, settings = prepare(study, LONG, bias=family)
    controls = nuts.count_arrays(likelihoods, study.outcomes)[:, :, len(study.outcomes) :]
    ours, draws = (
        fit_bias(likelihoods, monitored, settings),
        nuts_draws(nuts, nuts.bias_model(*controls, family)),
    )
    assert_agrees(ours.posterior, "mu", draws)
    assert_agrees(ours.posterior, "tau", draws)


def test_shared_bias_agrees(nuts):
    study = draw_study(3, theta=THETA, n_controls=10, expected=15.0, n_databases=2, shared=True)
    likelihoods, monitored, settings = prepare(study, LONG, 0.5, bias="student_t", databases="pool")
    controls = nuts.count_arrays(likelihoods, study.outcomes)[:, :, len(study.outcomes) :]
    ours, draws = (
        fit_bias(likelihoods, monitored, settings),
        nuts_draws(nuts, nuts.shared_bias_model(*controls, 2)),
    )
    for name in ("mu", "tau", "shared"):
        assert_agrees(ours.posterior, name, draws)


@pytest.mark.parametrize(
    ("rank", "family", "n_databases", "shared"),
    [
        *(("auto", "normal", 1, False), (1, "student_t", 3, False), (0, "mixture", 2, False)),
        *((0, "student_t", 2, True), (0, "normal", 1, True)),
    ],
    ids=str,
)
def test_effects_agree_given_the_bias(nuts, rank, family, n_databases, shared):
    study = draw_study(2, theta=THETA, n_controls=6, expected=20.0, n_databases=n_databases)
    likelihoods, monitored, settings = prepare(
        study, LONG, bias=family, rank=rank or 1, databases="pool", shared_bias=shared
    )
    fixed = {"mu": 0.1, "tau": 0.2, "wild_share": 0.15, "wild_ratio": 4.0}
    if shared:
        fixed |= {"tau": 0.45, "outcome_loading": 0.3, "pair_loading": 0.25 * (n_databases > 1)}
    bias = fit_bias(likelihoods, monitored, settings)
    bias = bias._replace(
        draws=bias.draws.with_columns(**{name: pl.lit(value) for name, value in fixed.items()})
    )
    ours = fit_effects(likelihoods, monitored, bias, settings, "factor" if rank else "pairwise")

    counts = nuts.count_arrays(likelihoods, study.outcomes)[:, :, : len(study.outcomes)]
    by_row = {name: np.full(counts.shape[1], value) for name, value in fixed.items()}
    draws = nuts_draws(nuts, nuts.effect_model(*counts, by_row, rank, family, n_databases))
    assert_agrees(ours.posterior, "theta", draws)
    if n_databases > 1:
        assert_agrees(ours.database_spread, "spread", draws)
        assert_agrees(ours.database_effects, "beta", draws)
