import polars as pl

from surveillance_platform.evaluation.design import PAIR, place_signals
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.evaluation.studies import counts

PAIRS = counts(outcomes=59, exposures="abcd", periods=1)


def place(pairs=PAIRS, seed=1, **evaluate):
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


def test_the_design_depends_on_the_seed_and_not_on_the_order_of_rows():
    assert place(PAIRS.reverse()).equals(place())
    assert not place(seed=2).equals(place())


def test_further_replicates_place_the_signals_afresh():
    trials = place(replicates=25).filter(pattern="scattered")
    placements = trials.group_by("replicate").agg("rate_ratio")
    assert placements["rate_ratio"].n_unique() == 25
