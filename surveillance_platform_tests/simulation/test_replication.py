import polars as pl
import pytest

from surveillance_platform.simulation.design import Design
from surveillance_platform.simulation.replication import score_study, summarise


def test_the_summary_equals_one_made_by_hand():
    scores = pl.DataFrame(
        {
            "study": [1, 1, 2, 2],
            "truth": [0.0, 0.0, 1.0, 1.0],
            "mean": [1.0, -1.0, 4.0, 2.0],
            "lower": [-1.0, -2.0, 3.0, 0.0],
            "upper": [3.0, 0.5, 5.0, 3.5],
            "status": ["ok", "ok", "not_converged", "ok"],
        }
    ).with_columns(inference=pl.lit("modular"), look=12, quantity=pl.lit("mu"))
    summary = summarise(scores).drop("inference", "look", "quantity").row(0, named=True)
    assert summary == pytest.approx(
        {
            "studies": 2,
            "coverage": 0.75,
            "coverage_se": 0.25,
            "width": 3,
            "mean_error": 1,
            "rmse": 3**0.5,
            "not_converged": 0.25,
        }
    )


def test_with_endless_data_the_interval_is_as_wide_as_tau_makes_it():
    design = Design(
        baseline_rate=1e4, controls=400, exposures=2, outcomes=2, looks=1, min_tau=0.2, max_tau=0.2
    )
    scores = score_study(design, ["modular"], [1])
    tau = scores.filter(quantity="tau")["mean"].mean()
    theta = scores.filter(quantity="theta, pairwise")
    assert tau == pytest.approx(0.2, abs=4 * 0.2 / 1600**0.5)
    assert (theta["upper"] - theta["lower"]).mean() == pytest.approx(
        3.92 * tau / (1 + tau**2) ** 0.5, rel=0.04
    )
