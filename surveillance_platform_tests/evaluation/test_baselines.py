import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.special import xlogy

from surveillance_platform.analysis.sequential.empirical_null import fit_null
from surveillance_platform.analysis.sequential.maxsprt import NO_BIAS, Looks
from surveillance_platform.evaluation.baselines import (
    maxsprt_notes,
    score_calibrated_p,
    score_maxsprt,
    score_uncorrected,
    why_no_maxsprt,
)
from surveillance_platform.evaluation.holdout import place_signals
from surveillance_platform.evaluation.scores import trial_results
from surveillance_platform.evaluation.summaries import operating_characteristics
from surveillance_platform.inputs import read_source
from surveillance_platform.study import parse_settings
from surveillance_platform.tables import PAIR
from surveillance_platform_tests.analysis.sequential.one_maxsprt import critical_value
from surveillance_platform_tests.evaluation.studies import counts, in_databases, in_shape, study

COUNTS = counts(periods=3, bias=0.15)
KEY = ["method", "pattern", "replicate", *PAIR, "period_id"]


def scored(scorer, likelihoods, **sections):
    _, settings = study(likelihoods, **{"evaluate": {"rate_ratios": [1.2]}} | sections)
    trials = place_signals(likelihoods, settings).filter(fold=0)
    return scorer(likelihoods, trials, settings).sort(KEY)


def test_maxsprt_signals_from_the_first_look_that_reaches_its_critical_value():
    scores = scored(score_maxsprt, COUNTS).filter(pattern="scattered", exposure_id="a")
    controls = COUNTS.join(scores, on="outcome_id", how="anti")
    for (method, exposure, outcome, ratio), trial in scores.group_by("method", *PAIR, "rate_ratio"):
        pair = COUNTS.filter(exposure_id=exposure, outcome_id=outcome)
        looks = Looks.poisson(pair["expected"] / ratio)
        critical = []
        for period in pair["period_id"]:
            others = controls.filter(exposure_id=exposure, period_id=period)
            null = fit_null(*others.select("observed", "expected", share=np.nan).to_numpy().T)
            critical.append(critical_value(looks, 0.05, NO_BIAS if method == "maxsprt" else null))
        reached = looks.log_likelihood_ratio(pair["observed"]) >= np.array(critical) - 1e-9
        assert (trial["score"] > 0.95).to_list() == np.logical_or.accumulate(reached).tolist()
    assert 0.2 < (scores["score"] > 0.95).mean() < 0.8


def test_binomial_maxsprt_with_a_large_comparator_is_nearly_the_poisson_one():
    large = in_shape(COUNTS, "comparator").with_columns(
        comparator_observed=(1000 * pl.col("person_time")).round(),
        comparator_person_time=1000 * pl.col("person_time"),
    )
    binomial, poisson = (scored(score_maxsprt, each)["score"].to_numpy() for each in (large, COUNTS))
    assert binomial[poisson > 0.9] == pytest.approx(poisson[poisson > 0.9], abs=0.01)


def test_calibrated_maxsprt_cannot_signal_with_too_few_controls():
    scores = scored(score_maxsprt, COUNTS, monitor={"min_controls": 7})
    assert scores.filter(method="calibrated_maxsprt")["score"].max() == 0


@pytest.mark.parametrize("least", [1.0, 1.1])
def test_uncorrected_is_the_poisson_log_likelihood_ratio(least):
    scores = scored(score_uncorrected, COUNTS, signal={"min_rate_ratio": least})
    rows = scores.join(COUNTS, on=[*PAIR, "period_id"])
    observed, expected = rows["observed"].to_numpy(), (rows["expected"] / rows["rate_ratio"]).to_numpy()
    null = np.minimum(least * expected, observed)
    assert rows["score"].to_numpy() == pytest.approx(
        xlogy(observed, observed / null) - observed + null, abs=1e-4
    )
    assert rows["log_rr"].to_numpy() == pytest.approx(np.log(observed / expected), abs=1e-4)


@pytest.mark.parametrize("scorer", [score_maxsprt, score_uncorrected])
def test_databases_score_as_their_summed_counts(scorer):
    other = counts(periods=3, bias=0.15, seed=1)
    summed = COUNTS.with_columns(pl.col(name) + other[name] for name in ("observed", "expected"))
    pooled = scored(scorer, in_databases(one=COUNTS, two=other))
    assert pooled["score"].to_numpy() == pytest.approx(scored(scorer, summed)["score"].to_numpy(), abs=1e-3)


def test_a_masked_count_is_taken_as_the_middle_of_its_range():
    small = COUNTS.with_columns(pl.col("expected") / 200, observed=2.0)
    masked = small.with_columns(observed=1.0, observed_max=4.0)
    assert scored(score_maxsprt, masked).equals(scored(score_maxsprt, small))
    assert "masked" in maxsprt_notes(masked)[0]
    assert maxsprt_notes(small) == []


def test_input_that_maxsprt_cannot_use_is_named():
    comparator = in_shape(COUNTS, "comparator")
    assert why_no_maxsprt(COUNTS) is why_no_maxsprt(comparator) is None
    assert "the study has estimates" in why_no_maxsprt(
        pl.concat([COUNTS[1:], in_shape(COUNTS[:1], "estimate")])
    )
    assert "over databases" in why_no_maxsprt(in_databases(one=comparator, two=comparator))
    assert "at some periods" in why_no_maxsprt(pl.concat([COUNTS[1:], comparator[:1]]))


def test_the_real_controls_uncorrected_match_an_independent_prototype(reference_data):
    settings = parse_settings({"monitor": {"outcomes": [], "negative_controls": "rest"}})
    likelihoods = read_source(reference_data / "data/eumaeus-ccae/counts.csv", settings).likelihoods
    scores = score_uncorrected(likelihoods, place_signals(likelihoods, settings), settings)
    looks = likelihoods.select("exposure_id", "period_id", look="period_id").unique()
    table = operating_characteristics(trial_results(scores, looks, settings), "scattered")
    nulls = table.filter(rate_ratio=1).select("signal_rate", "coverage", "rmse")
    assert nulls.row(0) == pytest.approx((0.21, 0.66, 0.84), abs=0.01)


def test_the_calibrated_p_value_is_that_of_a_normal_null_fitted_to_the_other_folds():
    estimates = in_shape(counts(outcomes=40, exposures="a", periods=1), "estimate").with_columns(
        se_log_rr=0.05
    )
    trials = place_signals(estimates, study(estimates)[1])
    scores = score_calibrated_p(estimates, trials, study(estimates)[1]).join(
        trials.filter(fold=0), on=[*KEY[1:-1], "rate_ratio"], how="semi"
    )
    controls = estimates.join(scores, on="outcome_id", how="anti")["log_rr"]
    mean, sd = stats.norm.fit(controls)  # with equal standard errors, the null and the error add up to this
    shifted = scores.select(*PAIR, "rate_ratio").join(estimates, on=PAIR, maintain_order="left")
    expected = stats.norm.cdf(shifted["log_rr"] + np.log(shifted["rate_ratio"]), mean, sd)
    assert scores["score"].to_numpy() == pytest.approx(expected, abs=1e-3)
