"""Odd values within a table, each with the result that it must get."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import surveillance_platform as sp
from surveillance_platform_tests.inputs.samples import (
    COUNT_HEADER,
    GRID,
    counts,
    issues,
    long,
    packed,
    poisson,
    read,
    refusal,
    with_last_profile,
)

LAST = poisson(40, 13.5)


def fit(source, **settings):
    return sp.fit(source, **{"preset": "original", "outcomes": [7], "negative_controls": "rest", **settings})


def assert_matches_quadrature(result, log_likelihood):
    """The pairwise posterior of theta for outcome 7, against a sum over a grid for each bias draw."""
    beta = np.linspace(-9, 9, 1801)
    mu, tau = (result.bias_draws[name].to_numpy()[::8, None] for name in ("mu", "tau"))
    variance = 1 + tau**2
    log_weight = log_likelihood(beta) + stats.norm.logpdf(beta, mu, np.sqrt(variance))
    weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
    weight /= weight.sum(axis=1, keepdims=True) * len(mu)
    given_beta = (beta - mu) / variance
    mean = (weight * given_beta).sum()
    sd = np.sqrt((weight * ((given_beta - mean) ** 2 + tau**2 / variance)).sum())
    row = result.pairwise_posterior.row(0, named=True)
    assert row["theta_mean"] == pytest.approx(mean, abs=0.1 * sd)
    assert row["theta_sd"] == pytest.approx(sd, rel=0.1)


def test_ids_have_one_spelling(inbox):
    ids = ["21184.0", "1e+05", "007", "7", "2.5e+07", "1E5", "-9007199254740993", "250.01", " 9 "]
    rows = "".join(f"7,{outcome},1.0,3,2.5\n" for outcome in ids)
    names = {
        "e.csv": "exposure_id,exposure_name\n7.0,Vaccine\n",
        "o.csv": "outcome_id,outcome_name\n7,Fever\n",
    }
    data = read(inbox({"a.csv": f"{COUNT_HEADER}\n{rows}", **names}))
    cleaned = ["21184", "100000", "007", "7", "25000000", "1E5", "-9007199254740993", "250.01", "9"]
    assert data.likelihoods["outcome_id"].to_list() == sorted(cleaned)
    assert (data.exposure_names.rows(), data.outcome_names.rows()) == ([("7", "Vaccine")], [("7", "Fever")])
    assert "007, 7 look alike" in issues(data, "warning")[0]


def test_an_exposure_may_share_its_id_with_an_outcome():
    result = fit(counts().with_columns(exposure_id=7))
    assert result.bias_posterior["n_controls"].to_list() == [6]
    assert_matches_quadrature(result, lambda beta: 40 * beta - 13.5 * np.exp(beta))


def test_unsorted_and_repeated_points_and_rows_change_nothing(inbox):
    order = np.random.default_rng(1).permutation(np.r_[0 : len(GRID), 3, 3, 8])
    untidy = with_last_profile(GRID[order], LAST[order])
    data = read(inbox({"a.csv": pl.concat([untidy, packed().head(1)]), "b.csv": long().tail(len(GRID))}))
    assert_frame_equal(data.likelihoods, read(packed()).likelihoods, check_exact=True)
    assert data.likelihoods["value"][6].to_list() == LAST.tolist()
    assert [issue.split()[0] for issue in issues(data, "info")] == ["a.csv:8", "a.csv:9", "b.csv:2"]


def test_values_near_minus_a_million_give_the_same_result(inbox):
    result = fit(inbox({"a.csv": with_last_profile(GRID, LAST - 1e6)}))
    assert result.input_issues.is_empty()
    assert_matches_quadrature(result, lambda beta: 40 * beta - 13.5 * np.exp(beta))


@pytest.mark.parametrize("missing", ["-Inf", "NaN", "NA", "", "Inf"])
def test_points_that_are_not_finite_are_dropped(inbox, missing):
    data = read(inbox({"a.csv": with_last_profile(GRID, [missing, missing, *LAST[2:]])}))
    assert_frame_equal(data.likelihoods, read(with_last_profile(GRID[2:], LAST[2:])).likelihoods)
    assert issues(data, "warning") == [
        "a.csv:8 exposure 21184, outcome 7, period 1: dropped 2 of its points as missing or infinite"
    ]


@pytest.mark.parametrize(
    ("points", "values", "reason"),
    [
        (GRID, ["NA"] * len(GRID), "every value is missing"),
        (GRID, ["-Inf"] * len(GRID), "every value is missing"),
        (["NA"], ["NA"], "every value is missing"),
        ([], [], "every value is missing"),
        ([0, 1], [-1, -2], "it has fewer than 3 usable points"),
        ([0, 1, 1, 2], [-1, -2, -2, "NaN"], "it has fewer than 3 usable points"),
        (GRID, [-3.5] * len(GRID), "its profile is flat"),
        (GRID, LAST[1:], "its lists are of unequal length"),
    ],
)
def test_an_unusable_profile_is_left_out(inbox, points, values, reason):
    data = read(inbox({"a.csv": with_last_profile(points, values)}))
    assert_frame_equal(data.likelihoods, read(packed().head(6)).likelihoods)
    assert issues(data, "left_out") == [f"a.csv:8 exposure 21184, outcome 7, period 1: left out, as {reason}"]
    assert "7" in data.outcome_ids


def test_the_rest_is_fitted_when_an_outcome_of_interest_is_left_out():
    result = fit(with_last_profile(GRID, [0] * len(GRID)), outcomes=[6, 7])
    assert result.factor_posterior["outcome_id", "status"].rows() == [("6", "ok"), ("7", "no_data")]


def test_a_monotone_profile_is_evidence():
    result = fit(with_last_profile(GRID, poisson(0, 4)))
    assert result.input_issues.is_empty()
    assert_matches_quadrature(result, lambda beta: -4 * np.exp(beta))


def test_a_profile_that_is_not_concave_is_used_and_stays_bounded():
    result = fit(with_last_profile(GRID, -(GRID**2) + 3 * np.maximum(np.abs(GRID) - 1.5, 0) ** 2))
    assert "not concave" in result.input_issues["message"].item()
    row = result.pairwise_posterior.row(0, named=True)
    assert abs(row["theta_mean"]) < 0.3 and row["theta_sd"] < 1.1


def test_slight_convexity_on_a_fine_grid_is_noticed():
    points = np.linspace(-2, 2, 2001)
    assert "not concave" in issues(read(with_last_profile(points, points**2)), "warning")[0]


@pytest.mark.parametrize(("cell", "reason"), [("0", "is 0"), ("NA", "is missing"), ("", "is missing")])
def test_an_estimate_with_no_standard_error_is_left_out(inbox, cell, reason):
    header = "exposure_id,outcome_id,period_id,logRr,seLogRr"
    data = read(inbox({"a.csv": f"{header}\n1,1,1,-0.5,0.25\n1,2,1,0.5,{cell}\n"}))
    assert data.likelihoods["shape", "log_rr", "se_log_rr"].rows() == [("estimate", -0.5, 0.25)]
    (issue,) = issues(data, "left_out")
    assert issue.startswith("a.csv:3 exposure 1, outcome 2") and issue.endswith(reason)


@pytest.mark.parametrize(("cell", "most"), [("-5", 4), ("<5", 4), ("< 11", 10), ("<=5", 5), ("-2", None)])
def test_a_masked_count_is_a_range(inbox, cell, most):
    data = read(inbox({"a.csv": f"{COUNT_HEADER}\n1,1,1,{cell},2.5\n1,2,1,5,2.5\n"}))
    assert data.likelihoods["observed", "observed_max"].rows() == [(1, most), (5, None)]
    assert "a.csv:2 observed is masked" in issues(data, "info")[0]


def test_a_masked_count_is_fitted_as_one_to_four(inbox):
    text = counts().head(6).write_csv() + "21184,7,1,<5,1.5\n"
    events = np.arange(1, 5)[:, None]
    assert_matches_quadrature(
        fit(inbox({"a.csv": text})),
        lambda beta: np.log(stats.poisson.pmf(events, 1.5 * np.exp(np.minimum(beta, 5))).sum(axis=0)),
    )


@pytest.mark.parametrize(
    ("files", "places"),
    [
        (
            {"a.csv": counts(), "b.csv": counts().tail(1).with_columns(observed=41)},
            "a.csv, row 8 and b.csv, row 2",
        ),
        ({"a.csv": counts(), "b.csv": packed().tail(1)}, "a.csv, row 8 and b.csv, row 2"),
        ({"a.csv": long(), "b.csv": long().tail(1).with_columns(value=0)}, "a.csv, row 169 and b.csv, row 2"),
        (
            {"a.csv": long(), "b.csv": long().tail(24).with_columns(pl.col("point", "value") * 0.99 + 0.01)},
            "a.csv, row 146 and b.csv, row 2",
        ),
    ],
)
def test_two_likelihoods_for_one_pair_are_refused(inbox, files, places):
    assert f"likelihoods for exposure 21184, outcome 7, period 1: {places}" in refusal(inbox(files))


def test_two_values_at_one_point_are_refused():
    assert "two different values at point 1.0" in refusal(with_last_profile([0, 1, 1, 2], [0, -1, -2, -4]))


def test_a_falling_count_is_warned_of_but_a_masked_one_is_not(inbox):
    rows = "1,1,1,9,2\n1,1,2,4,3\n1,1,3,2,4\n1,2,1,3,2\n1,2,2,-5,3\n"
    (warning,) = issues(read(inbox({"a.csv": f"{COUNT_HEADER}\n{rows}"})), "warning")
    assert warning.startswith(
        "a.csv:3 exposure 1, outcome 1, period 2: the cumulative count falls from 9 to 4"
    )


@pytest.mark.parametrize("roles", [{"outcomes": [77]}, {"outcomes": [77], "negative_controls": [1, 77]}])
def test_a_wrong_outcome_of_interest_is_named(roles):
    with pytest.raises(sp.SettingsError, match="77"):
        fit(counts(), **roles)


@pytest.mark.parametrize("usable", [0, 4])
def test_too_few_usable_controls_are_never_shown_as_corrected(usable):
    outcome = pl.col("outcome_id")
    frame = counts().with_columns(expected=pl.when((outcome <= usable) | (outcome == 7)).then("expected"))
    result = fit(frame)
    assert result.bias_posterior["n_controls"].to_list() == [usable]
    assert (
        result.factor_posterior["status"].item()
        == result.pairwise_posterior["status"].item()
        == "few_controls"
    )


def test_files_with_nothing_to_read_are_warned_of(inbox):
    others = {
        "header.csv": COUNT_HEADER + "\n",
        "~$x.xlsx": b"\x05owner",
        ".DS_Store": b"\0\0\0\1Bud1",
        "next.csv.part": "exposure_id,outc",
        "README.txt": "Counts from the claims team.\n",
        "protocol.pdf": b"%PDF-1.7\n\xe2\xe3\0",
    }
    data = read(inbox({"a.csv": counts(), **others}))
    assert_frame_equal(data.likelihoods, read(counts()).likelihoods)
    assert data.issues["file", "severity"].rows() == [(name, "warning") for name in sorted(others)]


def test_markup_and_formulas_stay_text(inbox):
    odd = ["'); DROP TABLE fits; --", '<script>alert("x")</script>', "=SUM(A1:A9)", "{observed}"]
    frame = counts().head(4).with_columns(outcome_id=pl.Series(odd), outcome_name=pl.Series(odd))
    data = read(
        inbox(
            {
                "a.csv": pl.concat(
                    [frame, frame.with_columns(period_id=pl.lit(2, int), observed=pl.lit(0, int))],
                    how="vertical_relaxed",
                )
            }
        )
    )
    assert data.outcome_names.rows() == [(text, text) for text in sorted(odd)]
    assert any("outcome {observed}, period 2" in issue for issue in issues(data, "warning"))
