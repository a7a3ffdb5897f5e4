"""Adding up strata and periods, against likelihoods from SciPy's distributions."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import expit

from surveillance_platform.analysis.fits.estimates import estimate_pairs
from surveillance_platform_tests.inputs.samples import counts, issues, packed, read, refusal

PAIR = {"exposure_id": 1, "outcome_id": 1}
COMPARATOR = ["observed", "person_time", "comparator_observed", "comparator_person_time"]


def by_sex(*sexes):
    return pl.concat(counts().with_columns(Sex=pl.lit(sex, pl.String)) for sex in sexes)


def times(factor):
    return counts().with_columns(pl.col("observed", "expected") * factor)


def assert_likelihood(likelihoods, log_likelihood):
    """The last period's profile is this function, up to a constant, with its gradient."""
    point, value, gradient = map(np.array, likelihoods["point", "value", "gradient"].row(-1))
    near = np.abs(point) <= 4
    exact, above, below = (np.array([log_likelihood(x + h) for x in point[near]]) for h in (0, 1e-5, -1e-5))
    assert np.ptp(value[near] - exact) < 1e-7
    np.testing.assert_allclose(gradient[near], (above - below) / 2e-5, rtol=1e-4, atol=1e-4)


def test_strata_are_summed_only_when_named():
    message = refusal(by_sex("F", "M"))
    assert "which differ in Sex" in message and 'strata = ["Sex"]' in message
    assert_frame_equal(read(by_sex("F", "M"), strata=["sex"]).likelihoods, read(times(2)).likelihoods)
    assert read(by_sex("F", "M"), ignore=["sex"]).likelihoods.equals(read(counts()).likelihoods)
    assert read(by_sex("F", "M"), where={"sex": "f"}).likelihoods.equals(read(counts()).likelihoods)
    assert 'strata names "age", but no table' in refusal(by_sex("F"), strata=["age"])


def test_strata_in_files_of_their_own(inbox):
    folder = inbox({"f.csv": by_sex("F"), "m.csv": by_sex("M"), "m again.csv": by_sex("M")})
    assert "which differ in Sex" in refusal(folder)
    assert_frame_equal(read(folder, strata=["sex"]).likelihoods, read(times(2)).likelihoods)


def test_a_column_that_is_not_named_is_still_seen():
    frame = pl.concat(by_sex("F", "M").with_columns(batch=n) for n in (1, 2))
    assert 'strata = ["sex", "batch"]' in refusal(frame, strata=["sex"])


@pytest.mark.parametrize("name", ["Total", "All", "Both", "both sexes", None])
def test_a_stratum_of_totals_is_not_added(name):
    frame = pl.concat([by_sex("F", "M"), times(2).with_columns(Sex=pl.lit(name, pl.String))])
    assert_frame_equal(read(frame, strata=["sex"]).likelihoods, read(times(2)).likelihoods)


def test_a_blank_stratum_that_is_no_total_is_added():
    assert_frame_equal(read(by_sex("F", "M", None), strata=["sex"]).likelihoods, read(times(3)).likelihoods)


def test_masked_counts_add_up_to_a_range():
    frame = pl.DataFrame({**PAIR, "site": ["a", "b", "c"], "observed": ["<5", "<5", "7"], "expected": 2.0})
    assert read(frame, strata=["site"]).likelihoods["observed", "observed_max", "expected"].row(0) == (
        9,
        15,
        6,
    )


@pytest.mark.parametrize("blank", ["observed", "expected"])
@pytest.mark.parametrize("unit", ["site", "period_id"])
def test_an_incomplete_row_leaves_the_sum_and_its_pair_stays(unit, blank):
    cells = {"observed": [10, 20, 40], "expected": [11, 21, 41]}
    cells[blank][1] = None
    frame = pl.DataFrame({**PAIR, unit: [1, 2, 3], **cells})
    data = read(frame, strata=["site"]) if unit == "site" else read(frame, cumulative=False)
    assert data.likelihoods["observed", "expected"].row(-1) == (50, 52)
    (message,) = issues(data, "left_out")
    assert f"this row is left out of the pair's sum, as {blank} is missing" in message


def test_only_counts_can_be_summed():
    frame = pl.concat(packed().with_columns(site=n) for n in (1, 2))
    assert "strata =" not in refusal(frame)
    assert "a profile cannot be summed" in refusal(frame, strata=["site"])


@settings(max_examples=12)
@given(
    st.lists(st.tuples(*[st.integers(1, 40), st.integers(100, 9000)] * 2), min_size=1, max_size=4),
    st.sampled_from(["site", "period_id"]),
)
def test_comparator_counts_are_conditioned_within_each_row(rows, unit):
    rows = [(3, 1000, 9, 1000), (0, 50, 4, 1000), *rows]
    frame = pl.DataFrame(rows, COMPARATOR, orient="row").with_row_index(unit).with_columns(**PAIR)
    data = read(frame, strata=["site"]) if unit == "site" else read(frame, cumulative=False)
    events, time, others, other_time = np.array(rows).T

    def exact(x):
        return stats.binom.logpmf(events, events + others, expit(x + np.log(time / other_time))).sum()

    assert_likelihood(data.likelihoods, exact)
    peak = minimize_scalar(lambda x: -exact(x), bounds=(-7, 7)).x
    assert estimate_pairs(data.likelihoods.tail(1))["log_rr"].item() == pytest.approx(peak, abs=2e-3)
    assert data.counts["observed"][-1] == events.sum()


def test_a_masked_comparator_count_is_summed_over():
    frame = pl.DataFrame([(-5, 100, 9, 900), (20, 500, 20, 500)], COMPARATOR, orient="row")
    possible = np.arange(1, 5)

    def exact(x):
        masked = stats.binom.pmf(possible, possible + 9, expit(x - np.log(9))).sum()
        return np.log(masked) + stats.binom.logpmf(20, 40, expit(x))

    assert_likelihood(
        read(frame.with_row_index("site").with_columns(**PAIR), strata=["site"]).likelihoods, exact
    )


def test_one_ratio_of_person_time_gives_plain_sums():
    frame = pl.DataFrame([(3, 100, 9, 400), (5, 200, 1, 800)], COMPARATOR, orient="row")
    data = read(frame.with_row_index("period_id").with_columns(**PAIR), cumulative=False)
    assert data.likelihoods["shape", *COMPARATOR].row(-1) == ("comparator", 8, 300, 10, 1200)


@pytest.mark.parametrize("strata", [[], ["sex"]])
def test_cumulative_comparator_counts_that_shift_are_compared_within_each_period(strata):
    added = pl.DataFrame([(10, 100, 90, 900), (9, 900, 1, 100), (3, 100, 7, 200)], COMPARATOR, orient="row")
    ids = {"period_id": pl.int_range(pl.len()), **PAIR, **dict.fromkeys(strata, pl.lit("F"))}
    totals = added.with_columns(pl.all().cum_sum(), **ids)
    expected = read(added.with_columns(**ids), cumulative=False, strata=strata)
    data = read(totals, strata=strata)
    assert data.likelihoods["shape"].to_list() == ["comparator", "profile", "profile"]
    assert data.likelihoods.equals(expected.likelihoods)
    assert data.counts["expected"].to_list() == pytest.approx([10, 19, 22.5])
    historical = totals.with_columns(comparator_observed=90, comparator_person_time=900)
    assert set(read(historical, strata=strata).likelihoods["shape"]) == {"comparator"}


def weekly(ratio):
    """Outcome 1 is rare, and 2 has events in every week."""
    observed = np.random.default_rng(3).poisson(0.3 * ratio, 52)
    weeks = pl.DataFrame({"period_id": range(1, 53), **PAIR})
    rare = weeks.with_columns(observed=observed, expected=0.3)
    return rare, rare.with_columns(pl.col("outcome_id") + 1, pl.col("observed") + 20, expected=20.0)


@pytest.mark.parametrize("is_blank", [False, True])
@pytest.mark.parametrize("ratio", [1, 6])
def test_absent_zeros_are_allowed_for(is_blank, ratio):
    rare, common = weekly(ratio)
    kept = rare.filter(pl.col("observed") > 0)
    written = rare.with_columns(pl.col("observed").replace(0, None)) if is_blank else kept
    data = read([common, written], cumulative=False)
    assert any(f"outcome 1: it lacks {52 - kept.height} of 52 periods" in w for w in issues(data, "warning"))
    last = data.likelihoods.filter(outcome_id="1").tail(1)

    def exact(x):
        mean = 0.3 * np.exp(x)
        return (stats.poisson.logpmf(kept["observed"], mean) - stats.poisson.logsf(0, mean)).sum()

    assert_likelihood(last, exact)
    assert kept["observed"].sum() > 3 * kept["expected"].sum()
    assert ((estimate_pairs(last)["log_rr_lower"].item() or 0) > 0) == (ratio > 1)


def test_zeros_that_are_present_change_nothing():
    rare, common = weekly(1)
    data = read([common, rare.filter(pl.col("period_id") != 9)], cumulative=False)
    assert set(data.likelihoods["shape"]) == {"counts"} and data.issues.is_empty()


def test_absent_strata_with_no_events_are_allowed_for():
    rare, common = (frame.rename({"period_id": "site"}) for frame in weekly(1))
    data = read([common, rare.filter(pl.col("observed") > 0)], strata=["site"])
    assert data.likelihoods["shape"].to_list() == ["profile", "counts"]


def test_counts_that_only_rise_are_not_per_period():
    rising = pl.concat(times(n).with_columns(period_id=n) for n in (1, 2, 3))
    (warning,) = issues(read(rising, cumulative=False), "warning")
    assert "only ever rises" in warning and not issues(read(rising), "warning")


@pytest.mark.parametrize("name", ["expected", "person_time", "comparator_person_time"])
def test_a_cumulative_amount_that_falls_is_warned_of(name):
    amounts = ["observed", "expected"] if name == "expected" else COMPARATOR
    frame = pl.DataFrame({**PAIR, "period_id": [1, 2], **{each: [10, 20] for each in amounts}, name: [10, 9]})
    assert f"the cumulative {name} falls from 10 to 9" in issues(read(frame), "warning")[0]
