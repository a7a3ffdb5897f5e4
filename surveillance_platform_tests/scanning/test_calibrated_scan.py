"""False alerts and power under bias. The benchmark `scan_alerts` measures them on the whole of ICD-10-CM."""

import numpy as np
import polars as pl
import pytest
from scipy.integrate import quad
from scipy.stats import binom, norm, poisson

import surveillance_platform as sp
from surveillance_platform.inputs.study_data import UNLIMITED
from surveillance_platform.scanning.bias import _log_likelihood
from surveillance_platform.scanning.cells import Counts
from surveillance_platform_tests.scanning import plain

pytestmark = pytest.mark.spread


def scan(data, **options):
    return plain.alerts(sp.scan(data, replicates=199, **options))


@pytest.mark.parametrize(
    ("cases", "expected", "trials"), [(0, 3, None), (40, 9, None), (900, 1000, None), (28, 15, 30)]
)
def test_a_nodes_likelihood_is_that_of_quadrature(cases, expected, trials):
    def exact(sd):
        def density(b):
            odds = expected / (trials - expected) * np.exp(b) if trials else 0
            chance = (
                binom.pmf(cases, trials, odds / (1 + odds))
                if trials
                else poisson.pmf(cases, expected * np.exp(b))
            )
            return chance * norm.pdf(b, 0.2, sd)

        return np.log(quad(density, -8, 8, points=[-0.1, 0.2, 1], epsabs=0, limit=200)[0])

    sds, counts = (
        np.array([0.05, 0.3, 1.0]),
        Counts(*np.array([[cases], [expected], [trials or UNLIMITED]], float)),
    )
    gaps = _log_likelihood(counts, np.array(0.2), sds[:, None])[:, 0] - [exact(sd) for sd in sds]
    assert np.ptp(gaps) < 0.02


@pytest.mark.parametrize("bias", [{}, {"code_sd": 0.25}, {"category_sd": 0.25}])
def test_few_scans_with_no_effect_alert(bias):
    studies = [plain.counts(seed, size=30, **bias) for seed in range(30)]
    assert sum(bool(scan(each)) for each in studies) <= 4  # which a rate of 5% passes once in 60
    assert not bias or all(scan(each, calibrated=False) for each in studies[:3])


def test_a_fourfold_risk_on_a_branch_that_expects_20_is_found_and_named():
    found = [scan(plain.counts(seed, {"I40": 4})) for seed in range(10)]
    assert sum("I40" in each for each in found) >= 9


@pytest.mark.parametrize("ratios", [{"I40": 10_000}, {"I": 4}, {"A3": 5, "G41": 6, "I40": 8, "K4": 5}])
def test_large_or_many_effects_do_not_pass_for_bias(ratios):
    assert scan(plain.counts(3, ratios, code_sd=0.1)) == [*ratios]


def test_a_rise_that_negative_controls_share_is_bias():
    raised = [f"K{number}" for number in range(30, 36)]
    data = plain.counts(4, dict.fromkeys([*raised, "I40"], 3.5), size=30)
    assert "I40" in scan(data) and scan(data, negative_controls=raised) == []
    flagged = data.with_columns(negative_control=pl.col("outcome_id").str.head(3).is_in(raised))
    assert scan(flagged) == []


def test_the_binomial_scan_learns_a_wrong_ratio_of_windows():
    data, other = plain.counts(5, {"I40": 8, "": 1.6}, size=30), np.random.default_rng(5)
    data = data.with_columns(comparator_observed=other.poisson(data["expected"])).drop("expected")
    assert scan(data) == ["I40"] and "All codes" in scan(data, calibrated=False)


def test_the_scan_of_days_learns_that_codes_have_their_own_trends():
    random, codes, days = np.random.default_rng(6), plain.icd_codes(), np.arange(1, 29)
    means = 5 * np.exp(random.normal(0, 0.5, (len(codes), 1)) * (days / 28 - 0.5))
    means[np.ix_(np.char.startswith(codes, "I40"), (days >= 8) & (days <= 10))] *= 4
    data = pl.DataFrame(
        {
            "outcome_id": np.repeat(codes, 28),
            "day": np.tile(days, len(codes)),
            "observed": random.poisson(means).ravel(),
        }
    )
    found = sp.scan(data, replicates=199).filter("alert")
    assert found["node_id", "first_day", "last_day"].rows() == [("I40", 8, 10)]
    assert len(scan(data, calibrated=False)) > 1


def test_a_file_with_no_rows_of_zero_raises_no_alert():
    data = plain.counts(7, size=0.4).filter(pl.col("observed") > 0)
    assert scan(data) == [] and scan(data, calibrated=False)


@pytest.mark.parametrize("observed", [[0], [0, 0, 0], [5], [5, 0, 7]])
def test_the_smallest_trees_give_finite_numbers(observed):
    ids = [f"code {at}" for at in range(len(observed))]
    found = sp.scan(pl.DataFrame({"outcome_id": ids, "observed": observed, "expected": 4.0}), replicates=99)
    assert found["llr"].is_finite().all() and found["p_value"].min() > 0.05


def test_real_null_data_alerts_at_most_twice_and_in_one_vaccine(reference_data):
    counts = pl.read_csv(reference_data / "data/eumaeus-ccae/counts.csv")
    last = counts.filter(pl.col("period_id") == pl.col("period_id").max().over("exposure_id"))
    vaccines = last.sort("exposure_id").partition_by("exposure_id")
    classic = [sp.scan(each, replicates=999, calibrated=False, conditional=True) for each in vaccines]
    assert [len(each.filter(pl.col("p_value") <= 0.05)) for each in classic] == [7, 2, 6, 4]
    found = sorted(len(sp.scan(each, replicates=999).filter(pl.col("p_value") <= 0.05)) for each in vaccines)
    assert found[:3] == [0, 0, 0] and found[3] <= 2


def test_the_biased_icd_tree_has_no_alert_and_the_planted_one_keeps_its_three(reference_data):
    folder = reference_data / "data/tree-scan/icd10cm"
    assert not sp.scan(folder / "biased_null.csv.gz", folder / "tree.csv.gz", 999)["alert"].any()
    assert scan(folder / "counts.csv.gz", tree="codes") == ["G61", "I40", "R56"]
