from collections import Counter
from itertools import permutations

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy import stats

from surveillance_platform.simulation.design import Design
from surveillance_platform.simulation.paper import draw_windows, simulate_paper


def windows_of(seed=0, patients=600, exposures=4, days=60):
    return draw_windows(np.random.default_rng(seed), patients, exposures, days, 3, 7)


@given(seed=st.integers(0, 2**32), exposures=st.integers(1, 6), days=st.integers(40, 90))
def test_windows_fit_the_study_and_none_contains_another(seed, exposures, days):
    windows = windows_of(seed, 30, exposures, days)
    for starts, ends in zip(windows.start, windows.end, strict=True):
        held = [set(range(start, end)) for start, end in zip(starts, ends, strict=True) if end]
        assert held
        assert all(3 <= len(each) <= 7 and each <= set(range(days)) for each in held)
        assert not any(one <= other for one, other in permutations(held, 2))


def test_patients_have_from_one_to_all_exposures_equally_often():
    counts = np.bincount((windows_of(patients=4000).end > 0).sum(axis=1), minlength=5)
    assert counts[0] == 0
    assert stats.chisquare(counts[1:]).pvalue > 0.001


def test_person_days_equal_a_count_by_hand_and_include_overlaps():
    windows = windows_of(patients=200)
    by_hand = Counter(
        tuple((starts <= day) & (day < ends))
        for starts, ends in zip(windows.start, windows.end, strict=True)
        for day in range(10, 35)
    )
    del by_hand[False, False, False, False]
    patterns, days = windows.person_days(10, 35)
    assert dict(zip(map(tuple, patterns), days, strict=True)) == by_hand
    assert (patterns.sum(axis=1) > 1).any()


def test_the_defaults_are_the_papers_design():
    study = simulate_paper(Design())
    theta = study.true_effects["theta"].to_numpy().reshape(4, 55)
    assert study.counts["period_id"].unique().to_list() == list(range(1, 13))
    assert np.linalg.matrix_rank(theta[:, :5], tol=1e-5) == 2
    assert not theta[:, 5:].any()
    assert study.true_bias["tau"].is_between(0.1, 0.3).all()
    growth = study.counts.select(pl.col("observed", "expected").diff().over("exposure_ids", "outcome_id"))
    assert growth.min_horizontal().min() >= 0


def test_counts_are_poisson_around_the_sum_of_the_effects():
    study = simulate_paper(Design(effect_size=0.6, baseline_rate=3.0))
    rows = (
        study.counts.filter(period_id=12)
        .with_columns(exposure_id=pl.col("exposure_ids").str.split(";"))
        .explode("exposure_id")
        .join(study.true_effects, on=["exposure_id", "outcome_id"])
        .group_by("exposure_ids", "outcome_id")
        .agg(pl.col("observed").first(), mean=pl.col("expected").first() * pl.col("beta").sum().exp())
        .filter(pl.col("mean") > 10)
    )
    pearson = ((rows["observed"] - rows["mean"]) ** 2 / rows["mean"]).sum()
    assert len(rows) > 500
    assert 0.001 < stats.chi2.cdf(pearson, len(rows)) < 0.999


def test_bias_follows_each_exposures_distribution():
    study = simulate_paper(Design(controls=2000, patients=5, looks=1))
    rows = study.true_effects.join(study.true_bias, on="exposure_id")
    assert stats.kstest((rows["beta"] - rows["theta"] - rows["mu"]) / rows["tau"], "norm").pvalue > 0.001


def test_effect_size_scales_theta_by_its_square():
    small, large = (simulate_paper(Design(effect_size=size, looks=1)).true_effects for size in (0.2, 0.6))
    assert large["theta"].to_numpy() == pytest.approx(9 * small["theta"].to_numpy(), abs=1e-5)


def test_a_seed_fixes_the_study_and_more_patients_keep_its_truth():
    study = simulate_paper(Design(seed=3))
    assert_frame_equal(study.counts, simulate_paper(Design(seed=3)).counts)
    assert_frame_equal(study.true_effects, simulate_paper(Design(seed=3, patients=50)).true_effects)
    assert not study.true_effects.equals(simulate_paper(Design(seed=4)).true_effects)
