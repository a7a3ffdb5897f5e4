"""What the tables of the sequential tests say about the study as a whole."""

import math

import polars as pl

from surveillance_platform.study import Settings
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.sequential import LARGE_ERROR, SHARED_BELOW


def latest_tests(tests: pl.DataFrame) -> pl.DataFrame:
    """Each pair's last row of `sequential_tests` at which it was tested."""
    return tests.filter(status="ok").sort("period_id").unique(PAIR, keep="last", maintain_order=True)


def past_the_plan(tests: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Each exposure that the study's test has followed past `looks`, or past `alpha`, with the cost."""
    rule = settings.signal
    is_overspent = pl.col("alpha_spent") > 1.05 * rule.alpha  # under MaxSPRT it is approximate
    is_past = (pl.col("look") > (rule.looks or math.inf)) | is_overspent
    late = tests.filter(is_past, settings.tested, status="ok")
    return late.group_by("exposure_id").agg(pl.col("look", "alpha_spent").max()).sort("exposure_id")


def large_errors(systematic_error: pl.DataFrame) -> pl.DataFrame:
    """The rows over `LARGE_ERROR`, at each database's last period for an exposure."""
    return _latest(systematic_error).filter(pl.col("expected_absolute_error") > LARGE_ERROR, status="ok")


def ignores_shared_bias(systematic_error: pl.DataFrame, settings: Settings) -> bool:
    """Whether the models take each bias as independent, though the latest controls show otherwise."""
    shares = settings.model.shares_bias(systematic_error["database_id"].drop_nulls().n_unique())
    return not shares and (_latest(systematic_error)["shared_p_value"] < SHARED_BELOW).any()


def _latest(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.filter(pl.col("period_id") == pl.col("period_id").max().over("database_id", "exposure_id"))
