"""The trials' results as tables of rates, errors and times."""

import polars as pl

from surveillance_platform.evaluation.design import PAIR
from surveillance_platform.evaluation.rates import rates
from surveillance_platform.tables.evaluation import (
    CONTROL_CALIBRATION,
    ESTIMATION_ERROR,
    OPERATING_CHARACTERISTICS,
    SCATTERED,
    TIME_TO_SIGNAL,
)

NOMINAL_RATES = (0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5)

_TRUTH = pl.col("rate_ratio").log()
_ACCURACY = {
    "n_trials": pl.len(),
    "coverage": _TRUTH.is_between("log_rr_lower", "log_rr_upper").mean(),
    "rmse": ((pl.col("log_rr") - _TRUTH) ** 2).mean().sqrt(),
}


def operating_characteristics(results: pl.DataFrame, pattern: str) -> pl.DataFrame:
    """False alarms and power under the study's own thresholds, with signals placed in `pattern`."""
    trials, by = results.filter(pattern=pattern), ["method", "rate_ratio"]
    rest = trials.group_by(by).agg(
        n_pairs=pl.struct(PAIR).n_unique(),
        median_periods_to_signal=pl.col("first_look").median(),
        n_blocked=pl.col("blocked").sum(),
        **_ACCURACY,
    )
    signalled = rates(trials, by, pl.col("first_look").is_not_null(), "signal_rate")
    return OPERATING_CHARACTERISTICS.conform(signalled.join(rest, on=by))


def estimation_error(results: pl.DataFrame) -> pl.DataFrame:
    """Coverage and RMSE of the methods that estimate, over all pairs and over the true signals."""
    estimated = results.drop_nulls("log_rr_lower")
    groups = {"all": estimated, "signals": estimated.filter(pl.col("rate_ratio") > 1)}
    return ESTIMATION_ERROR.conform(
        pl.concat(
            trials.group_by("pattern", "method").agg(**_ACCURACY).with_columns(pairs=pl.lit(name))
            for name, trials in groups.items()
        )
    )


def time_to_signal(results: pl.DataFrame, looks: int) -> pl.DataFrame:
    """The share of trials that have signalled by each look."""
    by = ["pattern", "method", "rate_ratio"]
    return TIME_TO_SIGNAL.conform(
        pl.concat(
            rates(results, by, pl.col("first_look") <= look, "signal_rate").with_columns(look=look)
            for look in range(1, looks + 1)
        )
    )


def control_calibration(results: pl.DataFrame) -> pl.DataFrame:
    """How often the null pairs look raised at their last look, against how often they should."""
    nulls = results.filter(pattern=SCATTERED, rate_ratio=1).drop_nulls("raised")
    levels = nulls.join(pl.DataFrame({"nominal": NOMINAL_RATES}), how="cross")
    looks_raised = pl.col("raised") > 1 - pl.col("nominal")
    return CONTROL_CALIBRATION.conform(rates(levels, ["method", "nominal"], looks_raised, "observed"))
