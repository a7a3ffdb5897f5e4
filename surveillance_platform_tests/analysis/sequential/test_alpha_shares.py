"""The weights on alpha: their formulas, what they promise, and what they gain."""

from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy import stats

from surveillance_platform.analysis.sequential import alpha_shares, relatedness
from surveillance_platform.analysis.sequential.correlation import shrunk_correlations
from surveillance_platform_tests.class_studies import Design, class_counts, rates, verdicts_of

SMALL = Design(exposures=8, classes=2, outcomes=14, controls=20, doubled=0.25, expected=20.0, class_bias=0.5)
EXPOSURE, OUTCOME = pl.col("exposure_id"), pl.col("outcome_id")
OWN = (EXPOSURE == "e000") & (OUTCOME == "o0000")


def with_ratio(counts, where, ratio):
    observed = (pl.col("expected") * ratio).round().cast(pl.Int64)
    return counts.with_columns(observed=pl.when(where).then(observed).otherwise("observed"))


def joint_chances(k):
    """Of two effects that each have a chance of 0.1, with the correlation k."""
    return np.outer([0.9, 0.1], [0.9, 0.1]) + 0.09 * k * np.array([[1, -1], [-1, 1]])


@pytest.mark.parametrize("r", [-0.5, 0.0, 0.8])
def test_an_outcomes_evidence_is_the_ratio_of_two_normal_mixtures(r):
    random = np.random.default_rng(1)
    values, means = random.normal(1, 1.5, (20, 1, 2)), random.uniform(0.3, 2, (20, 1, 2))
    scores = relatedness.Scores(values, means, values * 0 + 0.9, np.full(2, 0.9), r * (1 - np.eye(2)), None)
    noise = stats.multivariate_normal(cov=[[1, r], [r, 1]])

    def density(k):
        states = product((0, 1), repeat=2)
        return sum(joint_chances(k)[each] * noise.pdf((values - means * each)[:, 0]) for each in states)

    assert relatedness._log_factors(scores, 0)[:, 1] == pytest.approx(np.log(density(0.9) / density(0)))


def test_support_is_bayes_rule_over_the_other_exposures_effects():
    values, means, related = np.array([9.0, 2.1, -0.3, 1.2]), np.array([1, 2, 1.5, 0.7]), [0, 0.9, 0.4, 0.1]
    scores = relatedness.Scores(values[None, None], means[None, None], *[None] * 4)
    chances = np.zeros(2)
    for (share, each), (own, *others) in product(
        [(0.99, related), (0.01, [1] * 4)], product((0, 1), repeat=4)
    ):
        given = [
            joint_chances(0.9 * s)[own, i] / (0.9, 0.1)[own] for s, i in zip(each[1:], others, strict=True)
        ]
        chances[own] += (
            share * (0.9, 0.1)[own] * np.prod(given * stats.norm.pdf(values[1:] - means[1:] * others))
        )
    found, _ = relatedness.predict(
        np.array(related), relatedness.others_excess(scores, 0, np.zeros(4)), np.zeros(4)
    )
    assert found.item() == pytest.approx(chances[1] / chances.sum())


def test_correlations_of_bias_lose_their_noise_and_keep_what_is_real():
    random, classes = np.random.default_rng(2), np.r_[0, 0, 0, 0, 1:17]
    scores = 0.8**0.5 * random.normal(size=(17, 40))[classes] + 0.2**0.5 * random.normal(size=(20, 40))
    exposure, outcome = np.indices(scores.shape).reshape(2, -1)
    controls = pl.DataFrame({"exposure_id": exposure, "outcome_id": outcome, "score": scores.ravel()})
    found = shrunk_correlations(controls, exposure, np.zeros((20, 20), bool))
    assert found[:4, :4][np.triu_indices(4, 1)] == pytest.approx(0.8, abs=0.12)
    assert found[4:].std() < 0.25 * np.corrcoef(scores)[4:, :4].std()


@pytest.mark.parametrize("work", [1, 10**9], ids=["ten folds", "a fold for each outcome"])
@pytest.mark.parametrize("given", [False, True])
def test_a_pairs_own_data_changes_nothing_in_its_weight(monkeypatch, work, given):
    monkeypatch.setattr(alpha_shares, "_WORK", work)
    counts = class_counts(1, SMALL._replace(given=given, looks=2))
    counts = with_ratio(counts, (OUTCOME == "o0000") & (EXPOSURE < "e004"), 2.5)
    larger = counts.with_columns(
        pl.when(OWN).then(50 * pl.col("expected")).otherwise("expected").alias("expected")
    )
    found = [
        verdicts_of(with_ratio(each, OWN, ratio)) for each, ratio in ((counts, 0), (counts, 30), (larger, 2))
    ]
    own = [each.filter(OWN).select("weight", "support", "leaned_on") for each in found]
    assert own[0].equals(own[1]) and own[0].equals(own[2]) and own[0]["weight"][-1] > 1.5
    assert not found[0]["weight"].equals(found[1]["weight"])


def test_weights_keep_their_limits_and_help_no_pair_that_is_not_raised():
    counts = class_counts(2, Design(given=True, expected=30.0, members=0.8))
    rows = verdicts_of(counts, alpha=0.4)
    assert 0.5 <= rows["weight"].min() < 0.8 and 3.9 < rows["weight"].max() <= 4
    assert rows.filter(~pl.col("has_effect"))["weight"].mean() == pytest.approx(1, abs=0.05)
    unraised = rows.filter(pl.col("score") <= 0)
    assert (unraised["weight"] > 3).any() and not unraised["signal"].any()
    assert rows["signal"].equals(rows["score"] > rows["boundary"])


def test_the_names_of_exposures_and_outcomes_decide_nothing():
    counts = class_counts(3, SMALL)
    renamed = counts.with_columns(EXPOSURE.str.reverse(), OUTCOME.str.head(1) + OUTCOME.str.reverse())
    found, again = (verdicts_of(each).sort("expected")["weight"].to_numpy() for each in (counts, renamed))
    assert found == pytest.approx(again, abs=2e-6) and found.std() > 0.3


def test_a_new_drug_leans_on_its_class_at_its_first_look_though_their_data_has_ended():
    design = SMALL._replace(given=True, looks=2, doubled=0, class_bias=0)
    counts = class_counts(4, design).with_columns(expected=20.0 * pl.col("period_id"))
    counts = with_ratio(with_ratio(counts, True, 1), (OUTCOME == "o0000") & (EXPOSURE < "e004"), 2)
    counts = with_ratio(counts, OWN, 1.2).filter((EXPOSURE == "e000") == (pl.col("period_id") == 2))
    given = verdicts_of(counts, looks=1).filter(OWN).row(0, named=True)
    assert (
        given["look"] == 1 and given["weight"] > 3 and sorted(given["leaned_on"]) == ["e001", "e002", "e003"]
    )
    assert given["signal"] and not given["signal_alone"]
    unknown = verdicts_of(counts.drop("exposure_class"), looks=1).filter(OWN).row(0, named=True)
    assert unknown["weight"] < 1.5 and not unknown["signal"]


def test_an_outcome_that_all_the_others_show_lends_strength_with_nothing_learned():
    counts = class_counts(5, SMALL._replace(exposures=4, outcomes=6, doubled=0, class_bias=0))
    counts = with_ratio(counts.with_columns(expected=50.0), True, 1)
    alone, alike = (
        verdicts_of(with_ratio(counts, where, 2)).filter(OWN)["weight"].item()
        for where in (OWN, OUTCOME == "o0000")
    )
    assert alone < 1.05 and alike > 2


def test_maxsprt_has_no_weights():
    rows = verdicts_of(class_counts(1, SMALL._replace(given=True)), test="maxsprt")
    assert rows.select("weight", "support", "leaned_on").count().row(0) == (0, 0, 0)
    assert rows["signal"].equals(rows["signal_alone"]) and rows["signal"].any()


@pytest.mark.parametrize(("given", "gain"), [(False, 12), (True, 17), ("wrong", 12)])
def test_risks_that_a_class_shares_are_found_more_often_and_scattered_ones_no_less(given, gain):
    """The benchmark `borrowing` has more studies, sizes and looks."""
    shared, scattered = (rates(5, given=given, members=members) for members in (1, 0))
    assert shared.power >= shared.own_power + gain and scattered.power >= scattered.own_power - 1.5
    assert 3 <= shared.false_alarms <= 6.5 and 3 <= scattered.false_alarms <= 6.5


@pytest.mark.parametrize(("given", "looks", "studies"), [(False, 1, 6), (True, 1, 6), (True, 12, 3)])
def test_a_class_that_shares_its_bias_keeps_the_rate_of_false_alarms(given, looks, studies):
    found = rates(studies, given=given, looks=looks, doubled=0, class_bias=0.8, expected=60.0)
    assert 3 <= found.false_alarms <= 6.5


def test_shared_bias_counts_for_less_where_events_are_few_and_for_more_where_they_are_many():
    rare = rates(4, given=True, class_bias=0.8, control_size=30)
    assert rare.power >= rare.own_power + 10
    common = rates(8, class_bias=0.8, expected=100.0, control_size=0.05, doubled=0)
    assert common.false_alarms <= 1.25 * common.own_false_alarms
