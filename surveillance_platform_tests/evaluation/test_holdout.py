import numpy as np
import polars as pl
import pytest

from surveillance_platform.analysis.fits.arrays import log_likelihood_at
from surveillance_platform.evaluation.holdout import place_signals, shift_likelihoods
from surveillance_platform.study import parse_settings
from surveillance_platform.tables import PAIR
from surveillance_platform_tests.evaluation.studies import counts, in_shape

COUNTS = counts(outcomes=1, periods=1)
RATIOS = pl.DataFrame({"exposure_id": ["a", "b"], "outcome_id": "x", "rate_ratio": [2.0, 4.0]})
MASKED = COUNTS.with_columns(observed=1.0, observed_max=4.0)
PAIRS = counts(outcomes=59, exposures="abcd", periods=1)


def place(pairs=PAIRS, seed=1, classes=None, **evaluate):
    pairs = pairs.with_columns(
        exposure_class=pl.col("exposure_id").replace_strict(classes or {}, default=None, return_dtype=str),
    )
    return place_signals(pairs, parse_settings({"evaluate": evaluate, "sampler": {"seed": seed}}))


def test_each_outcome_is_held_out_once_in_folds_of_equal_size():
    folds = place().select("outcome_id", "fold").unique()
    assert folds["outcome_id"].is_unique().all()
    assert folds["fold"].value_counts()["count"].to_list() == [12] * 5


def test_each_pair_gets_each_rate_ratio_once_and_each_replicate_its_share_of_signals():
    trials = place()
    given = trials.group_by("pattern", *PAIR).agg(pl.col("rate_ratio").sort())
    assert given["rate_ratio"].unique().to_list() == [[1.0] * 9 + [1.5, 2.0, 4.0]]
    shares = trials.group_by("fold", "pattern", "replicate").agg((pl.col("rate_ratio") > 1).mean())
    assert set(shares["rate_ratio"]) == {0.25}


def test_only_shared_signals_cover_every_exposure_of_an_outcome():
    sizes = place().group_by("pattern", "replicate", "outcome_id").agg(pl.col("rate_ratio").n_unique())
    assert set(sizes.filter(pattern="shared")["rate_ratio"]) == {1}
    assert (sizes.filter(pattern="scattered")["rate_ratio"] > 1).mean() > 0.6


@pytest.mark.parametrize(
    ("classes", "sizes"), [({"a": "x", "c": "x", "d": "y"}, [1, 1, 2]), (None, [2, 2]), ({"a": "x"}, [2, 2])]
)
def test_a_class_shares_its_signals_and_is_drawn_if_none_is_given(classes, sizes):
    trials = place(classes=classes).filter(pattern="class").sort("replicate", "outcome_id")
    alike = trials.group_by("exposure_id").agg("rate_ratio").group_by("rate_ratio").agg("exposure_id")
    assert sorted(alike["exposure_id"].list.len()) == sizes
    assert trials["is_drawn"].all() == (sizes == [2, 2])
    assert sizes == [2, 2] or {"a", "c"} in [set(each) for each in alike["exposure_id"]]


def test_one_class_of_all_is_no_new_pattern():
    assert set(place(classes=dict.fromkeys("abcd", "x"))["pattern"]) == {"scattered", "shared"}


def test_the_design_depends_on_the_seed_and_not_on_the_order_of_rows():
    assert place(PAIRS.reverse()).equals(place())
    assert not place(seed=2).equals(place())


def test_further_replicates_place_the_signals_afresh():
    trials = place(replicates=25).filter(pattern="scattered")
    placements = trials.group_by("replicate").agg("rate_ratio")
    assert placements["rate_ratio"].n_unique() == 25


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
