"""The known answers on the real data, at the tolerances published with them."""

from functools import cache

import polars as pl
import pytest

from surveillance_platform.analysis.derived import endpoint_precision
from surveillance_platform_tests.fitting import REFERENCE_CASE, fit_original

# Pan and Bu's mean widths of beta: factor, pairwise.
PAPER_WIDTHS = {
    "21184": (1.899, 2.217),
    "21185": (1.084, 1.434),
    "211833": (4.796, 4.695),
    "211983": (2.450, 2.625),
}


@pytest.fixture(scope="module", params=["counts.csv", "likelihood_profile.csv"])
def fitted(request, reference_data):
    @cache
    def fit(inference):
        path, draws = (
            reference_data / "data/eumaeus-ccae" / request.param,
            50_000 if inference == "paper" else None,
        )
        return fit_original(path, **REFERENCE_CASE, inference=inference, draws=draws)

    return fit


@pytest.mark.parametrize(
    ("answer", "inference", "table"),
    [
        ("bias", "modular", "bias_posterior"),
        ("bias", "paper", "bias_posterior"),
        ("pairwise_modular", "modular", "pairwise_posterior"),
        ("factor_modular", "modular", "factor_posterior"),
        ("factor_joint", "joint", "factor_posterior"),
        ("factor_paper", "paper", "factor_posterior"),
    ],
)
def test_reference_answer_is_matched(fitted, reference_data, answer, inference, table):
    known = pl.read_csv(reference_data / "reference" / f"{answer}.csv").with_columns(
        pl.col("^.*_id$").cast(pl.String)
    )
    ours, slack = getattr(fitted(inference), table), 2 if answer == "factor_paper" else 1
    both = known.join(
        ours, on=[name for name in ("exposure_id", "outcome_id") if name in known], suffix="_ours"
    )
    assert len(both) == len(known) == len(ours)
    quantities = [name.removesuffix("_mean") for name in known.columns if name.endswith("_mean")]
    assert quantities
    for name in quantities:
        assert (
            (both[f"{name}_mean_ours"] - both[f"{name}_mean"]) / both[f"{name}_sd"]
        ).abs().max() < 0.1 * slack
        assert (both[f"{name}_sd_ours"] / both[f"{name}_sd"] - 1).abs().max() < 0.1 * slack
    for name in (name for name in known.columns if name.startswith("prob_")):
        assert (both[f"{name}_ours"] - both[name]).abs().max() < 0.03 * slack
    assert inference == "paper" or set(ours["status"]) == {"ok"}


def test_paper_inference_gives_the_papers_widths(fitted):
    result = fitted("paper")
    table = endpoint_precision(result.factor_posterior, result.pairwise_posterior).filter(quantity="beta")
    ours = {
        row[0]: row[1:]
        for row in table.select("exposure_id", "factor_width_mean", "pairwise_width_mean").rows()
    }
    for exposure, published in PAPER_WIDTHS.items():
        assert ours[exposure] == pytest.approx(published, rel=0.1)


@pytest.mark.parametrize(("first_period", "n_outcomes"), [(3, 7), (4, 16), (5, 25)])
def test_the_fixed_rule_keeps_the_known_number_of_outcomes(reference_data, first_period, n_outcomes):
    path, rule = (
        reference_data / "data/eumaeus-ccae/counts.csv",
        {"rule": "fixed", "first_period": first_period},
    )
    result = fit_original(path, outcomes=[], negative_controls="rest", period=9, **rule)
    assert result.bias_posterior["n_controls"].to_list() == [n_outcomes] * 4


@pytest.mark.parametrize("period", [2, 5, 9, 12])
@pytest.mark.parametrize("model", [{"bias": "student_t"}, {"bias": "mixture"}, {"rank": "auto"}], ids=str)
def test_extensions_converge_on_the_real_data(reference_data, period, model):
    roles = {name: REFERENCE_CASE[name] for name in ("outcomes", "negative_controls")}
    result = fit_original(reference_data / "data/eumaeus-ccae/counts.csv", **roles, period=period, **model)
    for table in (result.bias_posterior, result.factor_posterior, result.pairwise_posterior):
        assert "ok" in table["status"]
        assert table["rhat"].max() < 1.01 and table["ess_bulk"].min() > 400


@pytest.mark.parametrize("model", [{}, {"bias": "student_t", "rank": "auto"}], ids=str)
def test_the_real_databases_pool(reference_data, model):
    path = reference_data / "data/multi-database"
    result = fit_original(path, outcomes=[5], negative_controls="rest", databases="pool", **model)
    own = result.database_effects.filter(model="pairwise")
    assert len(own) > 5 and set(own["status"]) == {"ok"}
    for table in (result.factor_posterior, result.pairwise_posterior):
        assert table["status"].to_list() == ["ok"]
        assert own["own_theta_mean"].min() < table["theta_mean"].item() < own["own_theta_mean"].max()
