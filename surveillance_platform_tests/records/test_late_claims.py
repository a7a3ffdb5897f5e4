"""Each outcome's completeness, as a look could know it, and its uncertainty."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize_scalar

from surveillance_platform.records.designs.completeness import widened
from surveillance_platform.records.designs.profiles import Sets, set_profile
from surveillance_platform_tests.records.cohorts import DESIGNS, Cohort, analysed, dates, is_near, within


@pytest.fixture(scope="module")
def cohort():
    """Vaccinated in the last four months of the data."""
    cohort = Cohort(8000)
    cohort.first = cohort.random.integers(245, 360, cohort.size)
    cohort.doses = [("a", cohort.first)]
    cohort.draw("slow", 1 + 1.0 * within(cohort.first), 3e-3)
    cohort.draw("quick", rate=3e-3)
    return cohort


@pytest.mark.parametrize("design", DESIGNS)
def test_a_slow_outcome_is_neither_hidden_nor_raised(design, cohort, tmp_path):
    pairs = analysed(cohort.save(tmp_path, {"slow": 60, "quick": 3}), design)
    assert is_near(pairs["a", "slow"], 2) and is_near(pairs["a", "quick"], 1)
    assert not pairs["a", "slow"]["fails"]
    assert pairs["a", "slow"]["compared_doses"] < 0.85 * pairs["a", "quick"]["compared_doses"]


def test_lateness_that_no_column_shows_withholds_the_verdict(cohort, tmp_path):
    events = cohort.save(tmp_path, {"slow": 60, "quick": 3}) / "inbox" / "events.parquet"
    pl.read_parquet(events).drop("recorded_date").write_parquet(events)
    pairs = analysed(tmp_path, "historical")
    assert pairs["a", "slow"]["fails"] == {"time_trend"} and not pairs["a", "quick"]["fails"]


@pytest.mark.parametrize("loaded_on", [100, 364])
def test_a_backlog_that_was_loaded_on_one_day_is_no_delay(loaded_on, cohort, tmp_path):
    events = cohort.save(tmp_path) / "inbox" / "events.parquet"
    plain = analysed(tmp_path, "historical")["a", "slow"]
    recorded = pl.col("date").clip(lower_bound=dates([loaded_on])[0])
    pl.read_parquet(events).with_columns(recorded_date=recorded).write_parquet(events)
    assert analysed(tmp_path, "historical")["a", "slow"]["ratio"] == pytest.approx(plain["ratio"])


def test_intervals_cover_where_few_events_show_the_delay(tmp_path):
    cohort = Cohort(1500)
    cohort.first = cohort.random.integers(325, 360, cohort.size)
    cohort.doses, names = [("a", cohort.first)], [f"null_{number}" for number in range(300)]
    for name in names:
        cohort.draw(name, 1 + 9.0 * within(cohort.first), 2e-4)
    rows = analysed(cohort.save(tmp_path, dict.fromkeys(names, 60)), "historical").values()
    assert np.mean([(row["lower"] or 0) < 10 < row["upper"] for row in rows]) > 0.95 - 0.038  # 3 SE


@pytest.mark.parametrize("seed", range(5))
def test_widening_profiles_out_a_normal_error(seed):
    random = np.random.default_rng(seed)
    ratio, risk, control = random.uniform(0.01, 2), random.integers(0, 60), random.integers(1, 500)
    variance = random.uniform(0, 0.3) ** 2
    profile = widened(set_profile(0, 0, 0, Sets(*np.array([[ratio], [risk], [control], [0.0]]))), variance)
    for point, value, slope in zip(
        profile.point[::4], profile.value[::4], profile.gradient[::4], strict=True
    ):
        best = minimize_scalar(
            lambda x, point=point: (
                (risk + control) * np.log1p(ratio * np.exp(x)) - risk * x + (x - point) ** 2 / (2 * variance)
            )
        )
        assert value == pytest.approx(-best.fun, abs=0.005)
        assert slope == pytest.approx((best.x - point) / variance, abs=0.02)
