"""A pair's analyses share its alpha, lend each other nothing, and a subgroup draws on a wider one's bias."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats

from surveillance_platform.analysis.sequential.curves import GRID
from surveillance_platform.analysis.sequential.null_bias import learn_null
from surveillance_platform.analysis.sequential.overlap import Overlap
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.overlapping_studies import DISJOINT, NESTED, null_study, pair_verdicts
from surveillance_platform_tests.sequential_studies import rows_of_data, sequential_rows


def alike(size, correlation, share=0.5):
    return Overlap(*(np.full((size, size), each) for each in (correlation, share, 1 - share)))


@pytest.mark.parametrize("level", [0.05, 0.004])
@pytest.mark.parametrize("correlation", [0.0, 0.3, 0.8, 0.99])
def test_the_number_of_tests_matches_quadrature(correlation, level):
    def none_passes(shared):
        own = (stats.norm.isf(level) - correlation**0.5 * shared) / (1 - correlation) ** 0.5
        return stats.norm.pdf(shared) * stats.norm.cdf(own) ** 12

    exact = np.log(integrate.quad(none_passes, -9, 9, points=[1.6, 2.6])[0]) / np.log1p(-level)
    [found] = alike(12, correlation).effective_tests(np.full((1, 12), 0.5), level)
    assert found == pytest.approx(exact, rel=0.03 if level == 0.05 else 0.08)


def test_only_the_analyses_that_test_an_outcome_count():
    shares = np.array([[0.5, 0.5, 0.5], [0.5, np.nan, 0.5], [np.nan, 0.5, np.nan], [np.nan] * 3])
    assert alike(3, 0.0).effective_tests(shares, 0.05) == pytest.approx([3, 2, 1, 1])


def test_a_bias_that_common_controls_share_does_not_pass_for_a_rare_outcomes_overlap():
    rare, common = alike(12, 0.9, share=0.9).effective_tests(np.array([[0.0] * 12, [0.9] * 12]), 0.05)
    assert rare == pytest.approx(12) and common < 3


@pytest.mark.parametrize(
    "design", [{"analyses": NESTED}, {"analyses": DISJOINT, "events": (100, 10_000), "bias": (0.25, 0)}]
)
def test_alpha_holds_for_a_pair_over_twelve_analyses(design):
    found = pl.concat(pair_verdicts(*null_study(seed, looks=2, outcomes=150, **design)) for seed in range(6))
    assert 0.015 < found["signals"].mean() < 0.065
    assert found["unshared"].mean() > 0.15


@pytest.mark.parametrize("test", ["calibrated", "maxsprt"])
def test_a_copy_of_an_analysis_costs_nothing_and_an_independent_one_halves_alpha(test):
    def rows(analyses, **design):
        data, settings = null_study(1, analyses, looks=3, outcomes=6, events=(400, 400), **design)
        data = replace(data, likelihoods=data.likelihoods.with_columns(pl.col("observed") + 5))
        settings = parse_settings(settings.model_dump() | {"signal": {"test": test, "looks": 3}})
        return rows_of_data(data, settings).filter(exposure_id="v analysis 0"), settings

    (alone, _), (twice, _) = (rows(NESTED[[0] * copies]) for copies in (1, 2))
    assert twice["p_value"].to_numpy() == pytest.approx(alone["p_value"].to_numpy(), rel=0.03)
    assert twice["expected_false_alarms"].to_list() == pytest.approx(alone["expected_false_alarms"], rel=0.03)
    assert twice["q_value"].to_numpy() == pytest.approx(alone["q_value"].to_numpy(), rel=0.03)
    (alone, _), (both, _) = (rows(DISJOINT[[11, 10][:size]], controls=0) for size in (1, 2))
    assert both["effective_analyses"].to_list() == [2] * 18
    assert both["p_value"].to_numpy() == pytest.approx((2 * alone["p_value"].to_numpy()).clip(0, 1), rel=1e-4)


def test_weight_is_lent_between_exposures_and_never_between_a_pairs_analyses():
    def weights(exposures, analyses):
        raised = [(e, a, "x", 20) for e in exposures for a in analyses]
        others = [
            (e, a, f"{kind}{n}", 10) for e in exposures for a in analyses for kind in "oc" for n in range(8)
        ]
        frame = pl.DataFrame(
            raised + others, ["exposure_id", "risk_window", "outcome_id", "observed"], orient="row"
        )
        monitor = {"outcomes": ["x", *(f"o{n}" for n in range(8))], "negative_controls": "rest"}
        return sequential_rows(frame.with_columns(expected=10.0), monitor=monitor).filter(outcome_id="x")[
            "weight"
        ]

    assert weights("a", ["7", "14", "21", "28"]).to_list() == [1.0] * 4
    among_exposures = weights("abcd", ["7"])
    assert among_exposures.min() > 1.3
    assert weights("abcd", ["7", "28"]).to_numpy() == pytest.approx(among_exposures[0], rel=0.02)


def curves(mean, sd, size, error):
    estimates = mean + np.hypot(sd, error) * stats.norm.ppf((np.arange(size) + 0.5) / size)
    return -0.5 * ((GRID - estimates[:, None]) / error) ** 2


def test_a_subgroup_with_no_controls_has_the_mixture_of_the_priors():
    wider, random = learn_null(curves(0.5, 0.1, 60, 0.03)), np.random.default_rng(1)
    is_near, size = random.random(400_000) < 0.9, 400_000
    near_tau = stats.truncnorm(-wider.sd / 0.15, np.inf, wider.sd, 0.15).rvs(size, random_state=random)
    mu = np.where(is_near, random.normal(wider.centre, 0.15, size), random.normal(0, 0.5, size))
    tau = np.where(is_near, near_tau, np.abs(random.normal(0, 0.5, size)))
    draws = mu + tau * random.standard_t(random.choice([4, 10, 200, 200], size))
    found = learn_null(curves(0, 0, 0, 1), wider)
    for level in (0.05, 0.25, 0.5, 0.75, 0.95, 0.99):
        assert found.quantile(level) == pytest.approx(np.quantile(draws, level), abs=0.04)


def test_a_subgroups_own_controls_overrule_the_wider_analysis():
    wider, own = learn_null(curves(0.0, 0.1, 60, 0.03)), curves(1.0, 0.1, 8, 0.2)
    assert learn_null(own, wider).centre == pytest.approx(learn_null(own).centre, abs=0.03)


def test_a_subgroup_with_few_informative_controls_is_not_left_to_the_prior():
    data, settings = null_study(2, NESTED, looks=1, outcomes=3, events=(30, 1.5), bias=(0.1, 0))
    alone = replace(
        data, comparisons=data.comparisons.with_columns(wider_exposure_id=pl.lit(None, pl.String))
    )
    drawing, apart = (
        rows_of_data(each, settings).filter(exposure_id="v analysis 11") for each in (data, alone)
    )
    assert apart["bias_assumed"].all() and not drawing["bias_assumed"].any()
    assert (drawing["detectable_rate_ratio"] < apart["detectable_rate_ratio"]).all()
