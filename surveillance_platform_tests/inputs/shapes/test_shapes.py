"""Each shape of data, and how rows of many files become one canonical frame."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from surveillance_platform.tables.inputs import LIKELIHOODS
from surveillance_platform_tests.inputs.samples import (
    COUNT_HEADER,
    GRID,
    IDS,
    counts,
    issues,
    long,
    packed,
    poisson,
    read,
    refusal,
)

COMPARATOR = ["observed", "person_time", "comparator_observed", "comparator_person_time"]


def person_days(seed=1, size=300):
    random = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "exposure_ids": random.choice(["1", "2", "1;2", "2; 1.0", "3;1;2"], size),
            "outcome_id": random.integers(1, 3, size),
            "period_id": random.integers(1, 4, size),
            "observed": random.poisson(1, size),
            "expected": random.choice([0.1, 0.7, 1 / 3], size),
        }
    )


def test_counts_fill_only_their_own_columns():
    data = read(counts())
    assert data.likelihoods.schema == LIKELIHOODS.schema and data.issues.is_empty()
    first = {name: value for name, value in data.likelihoods.row(0, named=True).items() if value is not None}
    ids = {"period_id": 1, "exposure_id": "21184", "outcome_id": "1"}
    assert first == {**ids, "shape": "counts", "observed": 12, "expected": 10.25}


def test_counts_against_a_comparator():
    rows = [(1, 1, 1, 3, 10.5, -5, 20), (1, 2, 1, 0, 10.5, 0, 20), (1, 3, 1, 2, 10.5, 0, 0)]
    data = read(pl.DataFrame(rows, schema=[*IDS, *COMPARATOR], orient="row"))
    assert data.likelihoods["shape", *COMPARATOR, "comparator_observed_max"].rows() == [
        ("comparator", 3, 10.5, 1, 20, 4)
    ]
    flat, timeless = issues(data, "left_out")
    assert "neither group has an event" in flat and "comparator_person_time is 0" in timeless


def test_one_table_may_mix_shapes():
    estimate = counts().tail(1).select(*IDS, log_rr=0.5, se_log_rr=0.2)
    frames = [counts().head(3), packed().slice(3, 3), estimate]
    mixed = read(pl.concat(frames, how="diagonal")).likelihoods
    assert_frame_equal(mixed, read(frames).likelihoods)
    assert mixed["shape"].to_list() == ["counts"] * 3 + ["profile"] * 3 + ["estimate"]


@pytest.mark.parametrize("name", ["gradient", "derivative"])
def test_gradients_follow_their_points(name):
    points = GRID[::3]
    gradient = 40 - 13.5 * np.exp(points)
    curve = {"log_rr": points, "log_likelihood": poisson(40, 13.5, points), name: gradient}
    frame = pl.DataFrame({**dict.fromkeys(IDS, 1), **curve}).reverse()
    assert read(frame).likelihoods["gradient"][0].to_list() == gradient.tolist()
    as_lists = frame.group_by(IDS).agg(pl.all())
    assert_frame_equal(read(as_lists).likelihoods, read(frame).likelihoods)
    for faulty, warning in [(-gradient, "contradict"), (np.r_[np.nan, gradient[1:]], "is missing")]:
        data = read(frame.reverse().with_columns(pl.Series(name, faulty)))
        assert data.likelihoods["gradient"].to_list() == [None] and warning in issues(data, "warning")[0]


def test_packed_profiles_with_and_without_gradients():
    gradient = ";".join(map(str, 40 - 13.5 * np.exp(GRID)))
    data = read(packed().with_columns(gradient=pl.when(outcome_id=7).then(pl.lit(gradient))))
    assert data.likelihoods["gradient"].list.len().to_list() == [None] * 6 + [len(GRID)]
    assert data.issues.is_empty()


def test_points_that_are_not_logs_are_warned_of():
    assert "must be logs" in " ".join(issues(read(long().with_columns(pl.col("point").exp())), "warning"))


def test_per_period_counts_are_summed_and_carried_over_gaps(inbox):
    rows = "1,1,1,2,1.5\n1,1,2,-5,1\n1,1,10,7,2\n1,2,1,0,0\n1,2,2,3,1\n2,1,2,1,1\n"
    data = read(inbox({"a.csv": f"{COUNT_HEADER}\n{rows}"}), cumulative=False)
    assert data.likelihoods[*IDS, "observed", "observed_max", "expected"].rows() == [
        ("1", "1", 1, 2, None, 1.5),
        ("1", "1", 2, 3, 6, 2.5),
        ("1", "2", 2, 3, None, 1),
        ("2", "1", 2, 1, None, 1),
        ("1", "1", 10, 10, 13, 4.5),
        ("1", "2", 10, 3, None, 1),
    ]


def test_profiles_cannot_be_per_period():
    assert "a profile cannot be summed" in refusal(packed(), cumulative=False)


@pytest.mark.parametrize("cumulative", [True, False])
def test_patterns_give_the_likelihood_of_the_person_days(cumulative):
    days, beta = person_days(), {"1": 0.3, "2": -0.8, "3": 1.1}

    def log_likelihood(ids, observed, expected):
        total = sum(beta[exposure.strip().removesuffix(".0")] for exposure in ids)
        return observed * total - expected * np.exp(total)

    pairs = read(days, cumulative=cumulative).likelihoods
    assert pairs.height == 18 and set(pairs["shape"]) == {"overlap"}
    for pair in pairs.to_dicts():
        period = pl.col("period_id")
        own = days.filter(
            period == pair["period_id"] if cumulative else period <= pair["period_id"],
            pl.col("exposure_ids").str.contains(pair["exposure_id"]),
            outcome_id=int(pair["outcome_id"]),
        )
        direct = sum(log_likelihood(ids.split(";"), y, e) for ids, _, _, y, e in own.rows())
        assert sum(log_likelihood(*pattern.values()) for pattern in pair["patterns"]) == pytest.approx(direct)
        assert (pair["observed"], pair["expected"]) == pytest.approx(own["observed", "expected"].sum().row(0))
    assert [pattern["exposure_ids"] for pattern in pairs["patterns"][0]] == [
        ["1"],
        ["1", "2"],
        ["1", "2", "3"],
    ]


def test_person_time_is_not_counted_twice():
    days = person_days()
    assert_frame_equal(read([days, days.reverse()]).likelihoods, read(days).likelihoods)
    totals = counts().rename({"exposure_id": "exposure_ids"})
    assert_frame_equal(read([totals, totals.head(2)]).likelihoods, read(totals).likelihoods)
    assert "two different likelihoods" in refusal([totals, totals.with_columns(observed=1)])
    assert "two different likelihoods" in refusal([totals, counts()])
    assert "analysis_id takes the values 1, 2" in refusal([days.with_columns(analysis_id=n) for n in (1, 2)])


def test_exposures_joined_by_commas_are_refused():
    days = person_days().with_columns(pl.col("exposure_ids").str.replace_all(";", ","))
    assert "must be joined by semicolons" in refusal(days)


def test_overlapping_exposures_take_no_masked_or_missing_count():
    assert "masked count cannot be used" in refusal(person_days().with_columns(observed=-5))
    assert "observed is missing" in refusal(person_days().with_columns(observed=None))


@given(st.sampled_from([counts, packed, long, person_days]), st.integers(0, 2**32), st.floats(0.1, 0.9))
def test_row_order_and_split_do_not_matter(sample, seed, share):
    shuffled = sample().sample(fraction=1, shuffle=True, seed=seed)
    cut = round(share * shuffled.height)
    split = read([shuffled[cut:], shuffled[:cut]]).likelihoods
    assert_frame_equal(split, read(sample()).likelihoods, check_exact=True)


def test_frames_of_any_library_and_column_type():
    clean = read(counts()).likelihoods
    pandas = pd.DataFrame(counts().to_dict(as_series=False))
    for frame in (
        counts().lazy(),
        counts().cast({"exposure_id": pl.Float64, "observed": pl.UInt16, "period_id": pl.Decimal(4, 1)}),
        counts().with_columns(pl.col("outcome_id").cast(pl.String).cast(pl.Categorical)),
        pandas,
        pandas.set_index(["exposure_id", "outcome_id"]),
        pandas.astype({"outcome_id": "category", "observed": "Int64", "expected": object}),
    ):
        assert_frame_equal(read(frame).likelihoods, clean, check_exact=True)
    lists = long().group_by(IDS).agg(pl.all())
    assert_frame_equal(
        read(pd.DataFrame(lists.to_dict(as_series=False))).likelihoods, read(long()).likelihoods
    )


def test_what_is_no_source_is_refused(tmp_path):
    assert "not dict" in refusal({"observed": [1]})
    assert "absent.csv does not exist" in refusal(tmp_path / "absent.csv")
    assert "observed holds Binary" in refusal(counts().with_columns(observed=pl.lit(b"\xff")))


@pytest.mark.parametrize(
    "name", ["period_07.csv", "Period 7/counts.csv", "ccae-period7.csv", "period_id=7/a"]
)
def test_the_name_can_give_the_period(inbox, name):
    folder = inbox({name: counts().drop("period_id")})
    for source in (folder, folder / name, (folder / name).parent):
        assert set(read(source).likelihoods["period_id"]) == {7}


def test_a_period_is_never_guessed(inbox):
    undated = counts().drop("period_id")
    assert "counts_7.csv has no period_id column" in refusal(
        inbox({"counts_7.csv": undated, "a.csv": counts()})
    )
    assert "names periods 7, 8" in refusal(inbox({"period_7/period_8.csv": undated}))
    assert "the column is used" in issues(read(inbox({"period_7.csv": counts()})), "warning")[0]
