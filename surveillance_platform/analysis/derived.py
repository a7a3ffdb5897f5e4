"""Tables and numbers that follow from the posteriors with no further sampling."""

import math

import polars as pl

from surveillance_platform.tables.effects import ENDPOINT_PRECISION, PROBABILITY_HEATMAP, QUANTILE_SCORES

INTERVALS = (
    *("period_id", "exposure_id", "outcome_id", "status"),
    *("theta_lower", "theta_upper", "beta_lower", "beta_upper"),
)
"""All that `endpoint_precision` needs of a posterior."""


def _both_models(factor: pl.DataFrame, pairwise: pl.DataFrame) -> pl.DataFrame:
    frames = {"factor": factor, "pairwise": pairwise}
    return pl.concat(
        [frame.with_columns(model=pl.lit(name)) for name, frame in frames.items()], how="diagonal"
    )


def probability_heatmap(factor: pl.DataFrame, pairwise: pl.DataFrame) -> pl.DataFrame:
    """Pr(theta > 0) and Pr(beta > 0) of each pair, under both models."""
    return PROBABILITY_HEATMAP.conform(_both_models(factor, pairwise))


def endpoint_precision(factor: pl.DataFrame, pairwise: pl.DataFrame) -> pl.DataFrame:
    """The two models' mean interval widths, at the last look for which both have each exposure's data."""
    model, status, width = pl.col("model"), pl.col("status"), pl.col("width")
    with_data, look = _both_models(factor, pairwise).filter(status != "no_data"), ["exposure_id", "period_id"]
    complete = with_data.select(*look, model).unique().filter(pl.len().over(look) == 2)
    ends = complete.group_by("exposure_id").agg(pl.col("period_id").max())
    last = with_data.join(ends, on=look, how="semi").select(*INTERVALS, model)
    widths = pl.concat(
        last.with_columns(quantity=pl.lit(name), width=pl.col(f"{name}_upper") - pl.col(f"{name}_lower"))
        for name in ("theta", "beta")
    ).sort("outcome_id", maintain_order=True)
    summary = widths.group_by("exposure_id", "quantity", "period_id").agg(
        *(width.filter(model == name).mean().alias(f"{name}_width_mean") for name in ("factor", "pairwise")),
        *(width.filter(model == name).std().alias(f"{name}_width_sd") for name in ("factor", "pairwise")),
        status=status.filter(status != "ok").min().fill_null("ok"),
    )
    reduction = 1 - pl.col("factor_width_mean") / pl.col("pairwise_width_mean")
    return ENDPOINT_PRECISION.conform(summary.with_columns(reduction=reduction))


def probability_above(effect_quantiles: pl.DataFrame, log_rate_ratio: float) -> pl.Series:
    """Pr(theta > log_rate_ratio) for each row, by interpolating the normal scores of its quantiles.

    The quantiles end at scores of -3.5 and 3.5, so results lie between 0.0002 and 0.9998.
    """
    theta, scores = effect_quantiles["theta"], pl.Series(QUANTILE_SCORES)
    left = (theta.list.eval(pl.element() <= log_rate_ratio).list.sum().cast(pl.Int64) - 1).clip(
        0, len(scores) - 2
    )
    low, high = theta.list.get(left), theta.list.get(left + 1)
    share = ((log_rate_ratio - low) / (high - low)).clip(0, 1).set(high <= log_rate_ratio, 1.0)
    found = scores[left] + share * (scores[left + 1] - scores[left])
    return pl.Series("probability", [math.erfc(score / math.sqrt(2)) / 2 for score in found], pl.Float64)
