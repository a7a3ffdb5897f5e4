"""The trials' results as tables: signal rates, errors, times to signal, and power at equal false alarms.

Intervals count an outcome, not a trial, as the independent unit, because replicates reuse each pair's data
and the pairs of one outcome share its bias.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import betaincinv, ndtri, stdtrit

from surveillance_platform.tables import PAIR
from surveillance_platform.tables.evaluation import (
    CONTROL_CALIBRATION,
    ESTIMATION_ERROR,
    MATCHED_POWER,
    OPERATING_CHARACTERISTICS,
    SCATTERED,
    SIGNAL_THRESHOLDS,
    TIME_TO_SIGNAL,
)

NOMINAL_RATES = (0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5)

_TRUTH = pl.col("rate_ratio").log()
_ACCURACY = {
    "n_trials": pl.len(),
    "coverage": _TRUTH.is_between("log_rr_lower", "log_rr_upper").mean(),
    "rmse": ((pl.col("log_rr") - _TRUTH) ** 2).mean().sqrt(),
}

LIMITS = (0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3)
MEAN_LIMITS = np.linspace(0.02, 0.1, 33).tolist()
RESAMPLES = 1000

_RULE = ["pattern", "method", "false_alarm_limit"]
_IS_NULL = pl.col("rate_ratio") == 1
_PASSES = pl.col("highest_score") > pl.col("threshold")


def clustered_rate(hits: np.ndarray, trials: np.ndarray, pairs: int) -> tuple[float, float, float]:
    """The rate and its 95% interval, from each outcome's hits and trials over `pairs` distinct pairs.

    It is Clopper and Pearson's, on the number of independent trials that would give the rate's cluster-robust
    variance: at most one for each pair, and one for each outcome if there is no variance to go by.
    """
    outcomes, rate = len(trials), float(hits.sum() / trials.sum())
    if outcomes < 2:
        return rate, 0.0, 1.0
    variance = ((hits - rate * trials) ** 2).sum() / trials.sum() ** 2 * outcomes / (outcomes - 1)
    size = min(pairs, rate * (1 - rate) / variance) if variance > 1e-20 else outcomes
    size *= (ndtri(0.975) / stdtrit(outcomes - 1, 0.975)) ** 2  # the variance is itself an estimate
    lower = betaincinv(size * rate, size * (1 - rate) + 1, 0.025) if rate > 0 else 0.0
    upper = betaincinv(size * rate + 1, size * (1 - rate), 0.975) if rate < 1 else 1.0
    return rate, float(lower), float(upper)


def _rates(trials: pl.DataFrame, by: Sequence[str], hit: pl.Expr, name: str) -> pl.DataFrame:
    """For each group of `by`: the share of `hit` as `name`, with `name_lower` and `name_upper`."""
    groups = (
        trials.group_by(*by, "outcome_id")
        .agg(hits=hit.sum(), trials=pl.len(), pairs=pl.col("exposure_id").n_unique())
        .sort(*by, "outcome_id")
        .group_by(by, maintain_order=True)
        .agg("hits", "trials", pl.col("pairs").sum())
    )
    rows = [
        clustered_rate(np.array(hits), np.array(counts), pairs)
        for hits, counts, pairs in groups.select("hits", "trials", "pairs").iter_rows()
    ]
    schema = dict.fromkeys((name, f"{name}_lower", f"{name}_upper"), pl.Float64)
    return groups.select(by).hstack(pl.DataFrame(rows, schema, orient="row"))


def operating_characteristics(results: pl.DataFrame, pattern: str) -> pl.DataFrame:
    """False alarms and power under the study's own thresholds, with signals placed in `pattern`."""
    trials, by = results.filter(pattern=pattern), ["method", "rate_ratio"]
    rest = trials.group_by(by).agg(
        n_pairs=pl.struct(PAIR).n_unique(),
        median_periods_to_signal=pl.col("first_look").median(),
        n_blocked=pl.col("blocked").sum(),
        **_ACCURACY,
    )
    signalled = _rates(trials, by, pl.col("first_look").is_not_null(), "signal_rate")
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
            _rates(results, by, pl.col("first_look") <= look, "signal_rate").with_columns(look=look)
            for look in range(1, looks + 1)
        )
    )


def control_calibration(results: pl.DataFrame) -> pl.DataFrame:
    """How often the null pairs look raised at their last look, against how often they should."""
    nulls = results.filter(pattern=SCATTERED, rate_ratio=1).drop_nulls("raised")
    levels = nulls.join(pl.DataFrame({"nominal": NOMINAL_RATES}), how="cross")
    looks_raised = pl.col("raised") > 1 - pl.col("nominal")
    return CONTROL_CALIBRATION.conform(_rates(levels, ["method", "nominal"], looks_raised, "observed"))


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
    """One method's thresholds and power under one pattern, with its power in each resample as `resampled`."""
    nulls, signals = trials.filter(_IS_NULL), trials.filter(~_IS_NULL)
    scores = nulls["highest_score"].to_numpy()
    thresholds = lenient_thresholds(scores, np.ones((1, len(scores))), limits)[:, 0]
    rules = pl.DataFrame({"false_alarm_limit": limits, "threshold": thresholds})
    false_alarms = _rates(nulls.join(rules, how="cross"), _RULE, _PASSES, "false_alarm_rate")
    power = _rates(signals.join(rules, how="cross"), [*_RULE, "rate_ratio", "threshold"], _PASSES, "power")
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
    """For each limit, the power in each resample that has any of these trials, at its own threshold."""
    shifted = shifted.sort("highest_score")
    missed = np.pad(weights[:, shifted["cluster"]].cumsum(axis=1), [(0, 0), (1, 0)])
    places = shifted["highest_score"].to_numpy().searchsorted(thresholds, side="right")
    totals, misses = missed[:, -1], missed[np.arange(len(weights)), places]
    return ((totals - misses)[:, totals > 0] / totals[totals > 0]).tolist()


def _with_intervals(matched: pl.DataFrame) -> pl.DataFrame:
    """Add bootstrap intervals. Power keeps that of a fixed threshold where it is wider, as near 0 and 1."""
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
