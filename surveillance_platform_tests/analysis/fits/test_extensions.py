"""What the robust families, the learned rank and pooling are for."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform_tests.designed_studies import designed_study, intervals_of_80, wild_study
from surveillance_platform_tests.fitting import fit_original
from surveillance_platform_tests.prior_studies import draw_study
from surveillance_platform_tests.sequential_studies import growing_counts


@pytest.mark.parametrize("rank", [2, 0], ids=["factor", "pairwise"])
def test_robust_intervals_cover_and_are_a_quarter_narrower_when_some_bias_is_wild(rank):
    _, normal_width = intervals_of_80("normal", rank, 30)
    for family in ("student_t", "mixture"):
        coverage, width = intervals_of_80(family, rank, 30)
        assert coverage == pytest.approx(0.8, abs=0.04)
        assert width < 0.75 * normal_width


def test_robust_families_score_better_when_some_bias_is_wild():
    study = wild_study(0, 2)
    scores = fit_original(study.counts, **study.roles).bias_family_scores.filter(pl.col("family") != "normal")
    assert len(scores) == 8 and (scores["gain"] > 0).all()


def test_a_wild_control_is_the_outlier_and_its_influence_is_that_of_a_refit():
    study = designed_study(np.random.default_rng(0), np.zeros((1, 1)), 0.1)
    is_wild = pl.col("outcome_id") == "x0007"
    counts = study.counts.with_columns(observed=pl.when(is_wild).then(4000.0).otherwise("observed"))
    for family in ("normal", "student_t", "mixture"):
        result, without = (
            fit_original(frame, **study.roles, bias=family) for frame in (counts, counts.filter(~is_wild))
        )
        (outlier,) = result.control_influence.filter("outlier", family=family).to_dicts()
        assert outlier["outcome_id"] == "x0007"
        for name in ("mu", "tau"):
            shift = (
                result.bias_posterior[f"{name}_mean"].item() - without.bias_posterior[f"{name}_mean"].item()
            )
            assert outlier[f"{name}_shift"] == pytest.approx(shift, abs=0.003)


@pytest.mark.parametrize("rank", [0, 1, 2, 3])
def test_a_clear_rank_is_learned(rank):
    generator = np.random.default_rng(rank)
    left, right = (
        np.linalg.qr(generator.normal(size=(size, 3)))[0][:, :rank] * size**0.5 for size in (10, 25)
    )
    study = designed_study(generator, 0.5 * left @ right.T, 0.15)
    result = fit_original(study.counts, **study.roles, rank="auto")
    assert result.rank_posterior.filter(rank=rank)["probability"].item() > 0.8
    assert set(result.factor_posterior["status"]) == {"ok"}


@pytest.mark.parametrize("seed", range(3))
def test_a_learned_rank_keeps_four_unrelated_signals(seed):
    theta = np.zeros((4, 12))
    theta[range(4), [0, 3, 6, 9]] = np.log(4)
    study = designed_study(np.random.default_rng(seed), theta, 0.15)
    learned, fixed = (
        fit_original(study.counts, **study.roles, rank=rank).theta_draws().mean(axis=(0, 1))[theta > 0]
        for rank in ("auto", 2)
    )
    assert learned == pytest.approx(np.log(4), abs=3 * 0.16)  # three SDs of the bias and the counts
    assert learned.mean() == pytest.approx(np.log(4), abs=3 * 0.16 / 2)
    assert fixed.min() < np.log(4) / 2


@pytest.mark.parametrize("model", [{}, {"rank": "auto", "bias": "student_t"}], ids=str)
def test_pooling_one_database_gives_the_unpooled_answer(model):
    study = draw_study(0, n_controls=10)
    counts = study.counts.with_columns(database_id=pl.lit("only"))
    pooled, single = (
        fit_original(counts, **study.roles, **model, databases=choice) for choice in ("pool", "single")
    )
    assert_frame_equal(pooled.factor_posterior, single.factor_posterior, check_exact=True)
    assert_frame_equal(pooled.pairwise_posterior, single.pairwise_posterior, check_exact=True)
    assert (set(pooled.bias_posterior["database_id"]), set(single.bias_posterior["database_id"])) == (
        {"only"},
        {None},
    )


def test_each_database_keeps_its_own_bias_and_its_own_estimate():
    study = draw_study(3, n_databases=3, n_controls=40, missing=0.15)
    counts = study.counts.filter((pl.col("database_id") != "d01") | (pl.col("exposure_id") != "e002"))
    pooled = fit_original(counts, **study.roles, databases="pool")
    for (database,), own in counts.group_by("database_id"):
        alone = fit_original(own, **study.roles)
        bias = pooled.bias_posterior.filter(database_id=database)
        assert bias["mu_mean"].to_numpy() == pytest.approx(
            alone.bias_posterior["mu_mean"].to_numpy(), abs=0.005
        )
        estimates = pooled.database_effects.filter(database_id=database, model="factor")["own_theta_mean"]
        assert estimates.to_numpy() == pytest.approx(
            alone.pairwise_posterior.filter(status="ok")["theta_mean"].to_numpy(), abs=0.04
        )
    lower, upper = pooled.database_spread.filter(model="factor").select("spread_lower", "spread_upper").row(0)
    assert lower < study.spread < upper


def test_pooled_intervals_cover_shared_bias_only_when_it_is_modelled():
    counts = growing_counts(1, np.ones((1, 150)), expected=300.0, n_databases=5, shared=0.7)
    rows = counts.select("period_id", "database_id", "exposure_id", "outcome_id", "observed", "expected")
    roles = {"outcomes": [f"o{index:04}" for index in range(150)], "negative_controls": "rest"}

    def coverage(**model):
        found = fit_original(rows, **roles, databases="pool", **model).pairwise_posterior
        assert (found["theta_upper"] - found["theta_lower"]).max() < 2  # the prior's interval is 3.92 wide
        return ((found["theta_lower"] < 0) & (found["theta_upper"] > 0)).mean()

    assert coverage() > 0.9 > 0.8 > coverage(shared_bias=False)


@pytest.mark.parametrize("bias_sd", [0.0, 0.4])
def test_leaving_a_control_out_under_the_half_normal_prior_moves_tau_as_a_refit_does(bias_sd):
    study = designed_study(np.random.default_rng(1), np.zeros((1, 1)), bias_sd)
    counts, settings = study.counts.head(9), {"tau_sd": 0.5, "draws": 20_000}
    result = fit_original(counts, **study.roles, **settings)
    control = result.control_influence.filter(family="normal").sort("tau_shift").row(-1, named=True)
    without = fit_original(
        counts.filter(pl.col("outcome_id") != control["outcome_id"]), **study.roles, **settings
    )
    shift = result.bias_posterior["tau_mean"].item() - without.bias_posterior["tau_mean"].item()
    assert control["tau_shift"] == pytest.approx(shift, abs=0.004)
