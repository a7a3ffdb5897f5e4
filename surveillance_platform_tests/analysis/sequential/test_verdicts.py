"""What `sequential_tests` promises, on single studies."""

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import surveillance_platform as sp
from surveillance_platform.analysis.sequential.maxsprt import NO_BIAS
from surveillance_platform.analysis.sequential.maxsprt_counts import looks_of, null_of, plain_counts
from surveillance_platform_tests.analysis.sequential.one_maxsprt import critical_value
from surveillance_platform_tests.evaluation.studies import in_shape
from surveillance_platform_tests.sequential_studies import PAIR, growing_counts, run_tests

RATIOS = np.array([[1.0, 1.0, 2.0, 6.0], [1.0, 1.7, 2.0, 1.0], [1.0, 1.0, 2.0, 1.0]])


@pytest.fixture(scope="module")
def counts():
    return growing_counts(7, RATIOS, looks=6, expected=40.0, n_controls=20)


@pytest.fixture(scope="module")
def tests(counts):
    return run_tests(counts)


def test_a_later_period_changes_no_earlier_row(counts, tests):
    late = pl.col("period_id") > 3
    newcomer = counts.filter(late, exposure_id="e000").with_columns(exposure_id=pl.lit("e9"))
    for rows in (counts.filter(~late), pl.concat([counts, newcomer])):
        assert run_tests(rows, looks=6).filter(~late).equals(tests.filter(~late))


def test_the_p_value_is_the_least_alpha_that_has_signalled(counts, tests):
    assert (tests.select(pl.col("p_value").diff().over(PAIR) <= 0).to_series()).all()
    for alpha in (0.2, 0.01):
        other = run_tests(counts, alpha=alpha)
        crossed = (pl.col("score") >= pl.col("boundary")).cum_max().over(PAIR)
        assert other["signal"].equals(tests["p_value"] <= alpha) and other["signal"].equals(
            other.select(crossed).to_series()
        )
        assert 0 < other["signal"].sum() < len(other)


def test_the_q_value_is_benjamini_and_hochbergs_and_counts_pairs_that_have_ended(counts, tests):
    last = tests.filter(period_id=6)
    assert last["q_value"].to_numpy() == pytest.approx(stats.false_discovery_control(last["p_value"]))
    ended = run_tests(counts.filter((pl.col("exposure_id") != "e000") | (pl.col("period_id") < 4)))
    latest = ended.unique(PAIR, keep="last").sort(PAIR)
    assert latest["q_value"][4:].to_numpy() == pytest.approx(
        stats.false_discovery_control(latest["p_value"])[4:]
    )
    assert ended["expected_false_alarms"][-1] == pytest.approx(0.05 * (8 + 4 / 2))


def test_a_signal_stays_when_its_evidence_fades_or_its_data_stops():
    counts, own = growing_counts(1, np.ones((1, 2)), looks=4), pl.col("outcome_id") == "o0000"
    counts = counts.with_columns(
        observed=pl.when(own).then(40.0).otherwise("observed"),
        expected=pl.when(own).then(pl.col("period_id") ** 2 * 2.5 + 7).otherwise("expected"),
    )
    rows = run_tests(counts.filter(~own | (pl.col("period_id") != 2))).filter(own)
    assert rows.select("status", "signal", "evidence_stands").rows() == [
        ("ok", True, True),
        ("no_data", True, True),
        ("ok", True, False),
        ("ok", True, False),
    ]


def test_too_few_controls_are_tested_under_the_prior_and_marked():
    counts = growing_counts(1, np.full((1, 1), 9.0), looks=2, expected=100.0, spread=0.0)
    rows = run_tests(counts.filter((pl.col("period_id") == 2) | (pl.col("outcome_id") < "x0004")))
    columns = ("status", "signal", "bias_assumed", "alpha_spent", "calibrated_maxsprt_signal")
    assert rows.select(columns).rows() == [("ok", True, True, 0.025, None), ("ok", True, False, 0.05, True)]


def test_past_the_plan_testing_goes_on_and_spends_more(counts):
    rows = run_tests(counts, looks=4).filter(exposure_id="e000", outcome_id="o0003")
    spent = rows["alpha_spent"].to_list()
    assert spent[:4] == pytest.approx([0.0125, 0.025, 0.0375, 0.05]) and 0.05 < spent[4] < spent[5] < 0.075
    assert rows["evidence_stands"][-1]


@pytest.mark.parametrize("shape", ["counts", "comparator"])
def test_maxsprt_signals_at_the_critical_value_of_the_plan_as_it_stood(counts, shape):
    rows = in_shape(counts, shape)
    plain, tests = plain_counts(rows), run_tests(rows, looks=8)
    sizes = pl.col("expected", "events", "person_time", "comparator_person_time")
    for (exposure, outcome), found in tests.filter(pl.col("exposure_id") < "e002").group_by(PAIR):
        pair, verdicts = plain.filter(exposure_id=exposure, outcome_id=outcome), []
        for look in range(1, 7):
            to_come = (pair[look - 1].with_columns(sizes * later / look) for later in range(look + 1, 9))
            plan = pl.concat([pair[:look], *to_come])
            looks = looks_of(plan, 1.0)
            ratio = looks.log_likelihood_ratio(plan["observed"])[look - 1]
            controls = plain.filter(pl.col("outcome_id") > "x", exposure_id=exposure, period_id=look)
            verdicts.append(
                [
                    ratio > 0 and ratio >= critical_value(looks, 0.05, null) - 1e-7
                    for null in (NO_BIAS, null_of(controls))
                ]
            )
        assert (
            found.select("maxsprt_signal", "calibrated_maxsprt_signal").to_numpy()
            == np.maximum.accumulate(verdicts)
        ).all()
    assert (
        0.2 < tests["maxsprt_signal"].mean() < 0.8 and 0.2 < tests["calibrated_maxsprt_signal"].mean() < 0.8
    )


def test_fit_gives_the_same_tests_whatever_the_seed_and_counts_earlier_periods_as_looks(counts, tests):
    frame = counts.select("period_id", *PAIR, "observed", "expected")
    common = {
        "outcomes": [f"o{index:04}" for index in range(4)],
        "negative_controls": "rest",
        "draws": 200,
        "max_draws": 200,
    }
    for seed in (1, 2):
        assert sp.fit(frame, looks=6, seed=seed, **common).sequential_tests.equals(tests)
    weekly = sp.fit(frame, period=3, rule="common", **common).sequential_tests
    assert weekly["look"].unique().to_list() == [1, 2, 3]
    assert weekly["alpha_spent"].max() == pytest.approx(0.05 * 0.85 * 3 / 12)
    alone = sp.fit(frame.filter(period_id=6), alpha=0.01, **common)
    assert alone.sequential_tests.select("period_id", "look", "alpha_spent").unique().rows() == [(6, 1, 0.01)]
    assert alone.systematic_error["status"].to_list() == ["ok"] * 3


@settings(max_examples=25)
@given(
    seed=st.integers(0, 1000),
    log_expected=st.floats(-5, 16),
    ratio=st.sampled_from([1e-6, 1.0, 1.01, 3.0, 1e6]),
    shape=st.sampled_from(["counts", "comparator", "estimate", "profile"]),
    n_databases=st.integers(1, 2),
    kept=st.floats(0.5, 1),
)
def test_any_size_shape_and_gaps_give_sound_rows(seed, log_expected, ratio, shape, n_databases, kept):
    design = {"looks": 3, "expected": np.exp(log_expected), "n_controls": 8, "n_databases": n_databases}
    counts = growing_counts(seed, np.array([[ratio], [1.0]]), **design).sample(fraction=kept, seed=seed)
    counts = counts.filter(pl.col("observed") > 0) if shape == "estimate" else counts
    assume((counts["outcome_id"] < "x").any())
    rows = run_tests(in_shape(counts, shape), looks=2)
    tested = rows.filter(status="ok")
    assert np.isfinite(tested.select("score", "boundary", "weight", "alpha_spent").to_numpy()).all()
    assert (
        tested.select(
            (pl.col("p_value") > 0) & (pl.col("p_value") <= pl.col("q_value")) & (pl.col("q_value") <= 1)
        )
        .to_series()
        .all()
    )
    assert (rows["detectable_rate_ratio"] > 1).all() and (rows["signal"] >= rows["evidence_stands"]).all()
