"""Thresholds that meet a false-alarm rate, and the power that each method has at them."""

import numpy as np
import polars as pl

from surveillance_platform.evaluation.rates import rates
from surveillance_platform.tables.evaluation import MATCHED_POWER, SCATTERED, SIGNAL_THRESHOLDS

LIMITS = (0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3)
MEAN_LIMITS = np.linspace(0.02, 0.1, 33).tolist()
RESAMPLES = 1000

_RULE = ["pattern", "method", "false_alarm_limit"]
_IS_NULL = pl.col("rate_ratio") == 1
_PASSES = pl.col("highest_score") > pl.col("threshold")


def match_false_alarms(results: pl.DataFrame, false_alarm_rate: float, seed: int) -> dict[str, pl.DataFrame]:
    """The tables `matched_power` and `signal_thresholds`, from `evaluation_trials`.

    A threshold is an estimate too, so the intervals come from resampling outcomes and setting it afresh.
    """
    limits = sorted({*LIMITS, false_alarm_rate})
    results = results.with_columns(
        pl.col("highest_score").fill_null(-np.inf), cluster=pl.col("outcome_id").rank("dense") - 1
    )
    outcomes = results["outcome_id"].n_unique()
    weights = np.random.default_rng(seed).multinomial(outcomes, np.full(outcomes, 1 / outcomes), RESAMPLES)
    methods = results.partition_by("pattern", "method")
    matched = _with_intervals(pl.concat(_match(trials, limits, weights) for trials in methods))
    named = matched.filter(pattern=SCATTERED, false_alarm_limit=false_alarm_rate).unique("method")
    return {
        MATCHED_POWER.name: MATCHED_POWER.conform(matched),
        SIGNAL_THRESHOLDS.name: SIGNAL_THRESHOLDS.conform(named),
    }


def lenient_thresholds(scores: np.ndarray, weights: np.ndarray, limits: list[float]) -> np.ndarray:
    """For each limit and row of `weights`: the least threshold that at most that share of `scores` pass."""
    order = np.argsort(-scores, kind="stable")
    passed = weights[:, order].cumsum(axis=1)
    allowed = [row.searchsorted(np.multiply(limits, row[-1]) + 1e-9, side="right") for row in passed]
    return scores[order][np.minimum(allowed, len(scores) - 1)].clip(min=0).T


def _match(trials: pl.DataFrame, limits: list[float], weights: np.ndarray) -> pl.DataFrame:
    """One method under one pattern, with its power in each resample as `resampled`."""
    nulls, signals = trials.filter(_IS_NULL), trials.filter(~_IS_NULL)
    scores = nulls["highest_score"].to_numpy()
    thresholds = lenient_thresholds(scores, np.ones((1, len(scores))), limits)[:, 0]
    rules = pl.DataFrame({"false_alarm_limit": limits, "threshold": thresholds})
    false_alarms = rates(nulls.join(rules, how="cross"), _RULE, _PASSES, "false_alarm_rate")
    power = rates(signals.join(rules, how="cross"), [*_RULE, "rate_ratio", "threshold"], _PASSES, "power")
    steps = lenient_thresholds(scores, np.ones((1, len(scores))), MEAN_LIMITS)[:, 0]
    passes = pl.mean_horizontal(pl.col("highest_score") > step for step in steps)
    power = power.join(
        signals.group_by("rate_ratio").agg(mean_power=passes.mean().round(12)), on="rate_ratio"
    )

    blocks = np.array_split(weights, 1 + len(scores) // 2000)
    reset = np.hstack([lenient_thresholds(scores, block[:, nulls["cluster"]], limits) for block in blocks])
    resampled = pl.DataFrame(
        {"false_alarm_limit": limit, "rate_ratio": ratio, "resampled": each}
        for (ratio,), shifted in signals.group_by("rate_ratio")
        for limit, each in zip(limits, _power(shifted, reset, weights), strict=True)
    )
    return power.join(resampled, on=["false_alarm_limit", "rate_ratio"]).join(false_alarms, on=_RULE)


def _power(shifted: pl.DataFrame, thresholds: np.ndarray, weights: np.ndarray) -> list[list[float]]:
    """For each limit: in each resample that has any of these trials, at that resample's own threshold."""
    shifted = shifted.sort("highest_score")
    missed = np.pad(weights[:, shifted["cluster"]].cumsum(axis=1), [(0, 0), (1, 0)])
    places = shifted["highest_score"].to_numpy().searchsorted(thresholds, side="right")
    totals, misses = missed[:, -1], missed[np.arange(len(weights)), places]
    return ((totals - misses)[:, totals > 0] / totals[totals > 0]).tolist()


def _with_intervals(matched: pl.DataFrame) -> pl.DataFrame:
    """Power keeps the interval of a fixed threshold where that is wider, as it is near 0 and 1."""
    keys = ["pattern", "false_alarm_limit", "rate_ratio"]
    rule = matched.filter(method="signal_rule").select(*keys, "power", "resampled")
    power, gain = pl.col("resampled"), pl.col("resampled") - pl.col("resampled_of_rule")

    def quantile(values: pl.Expr, level: float) -> pl.Expr:
        return values.list.eval(pl.element().quantile(level)).list.first()

    return matched.join(rule, on=keys, suffix="_of_rule").with_columns(
        power_lower=pl.min_horizontal("power_lower", quantile(power, 0.025)),
        power_upper=pl.max_horizontal("power_upper", quantile(power, 0.975)),
        gain=pl.col("power") - pl.col("power_of_rule"),
        gain_lower=quantile(gain, 0.025),
        gain_upper=quantile(gain, 0.975),
    )
