"""Tables and numbers that follow from the posteriors with no further sampling."""

import math
from collections.abc import Mapping

import polars as pl

from surveillance_platform.study import Settings
from surveillance_platform.tables.effects import (
    ENDPOINT_PRECISION,
    PROBABILITY_HEATMAP,
    QUANTILE_SCORES,
    RANK_SENSITIVITY,
)

INTERVALS = (
    *("period_id", "exposure_id", "outcome_id", "status"),
    *("theta_lower", "theta_upper", "beta_lower", "beta_upper"),
)
"""All that `endpoint_precision` needs of a posterior."""


def probability_heatmap(factor: pl.DataFrame, pairwise: pl.DataFrame) -> pl.DataFrame:
    """Pr(theta > 0) and Pr(beta > 0) of each pair, under both models."""
    frames = {"factor": factor, "pairwise": pairwise}
    rows = (
        PROBABILITY_HEATMAP.conform(frame.with_columns(model=pl.lit(name))) for name, frame in frames.items()
    )
    return pl.concat(rows).sort("period_id", maintain_order=True)


def endpoint_precision(factor: pl.DataFrame, pairwise: pl.DataFrame) -> pl.DataFrame:
    """The two models' mean interval widths, at the last look for which both have each exposure's data."""
    both = _widths(factor, "factor").join(
        _widths(pairwise, "pairwise"), on=["period_id", "exposure_id", "quantity"]
    )
    summary = both.filter(pl.col("period_id") == pl.col("period_id").max().over("exposure_id")).with_columns(
        status=pl.min_horizontal("factor_fault", "pairwise_fault").fill_null("ok")
    )
    reduction = 1 - pl.col("factor_width_mean") / pl.col("pairwise_width_mean")
    return ENDPOINT_PRECISION.conform(summary.with_columns(reduction=reduction))


def _widths(posterior: pl.DataFrame, model: str) -> pl.DataFrame:
    """For each exposure, period and quantity. Outcomes are summed in one order, however they were given."""
    status, key = pl.col("status"), ["period_id", "exposure_id"]
    rows = posterior.select(INTERVALS).filter(status != "no_data").sort(*key, "outcome_id").group_by(key)
    return pl.concat(
        rows.agg(
            width.mean().alias(f"{model}_width_mean"),
            width.std().alias(f"{model}_width_sd"),
            status.filter(status != "ok").min().alias(f"{model}_fault"),
        ).with_columns(quantity=pl.lit(name))
        for name in ("theta", "beta")
        for width in [pl.col(f"{name}_upper") - pl.col(f"{name}_lower")]
    )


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


def rank_sensitivity(
    factor_posterior: pl.DataFrame, others: Mapping[int, pl.DataFrame], settings: Settings
) -> pl.DataFrame:
    """Stack the study's own posterior and those at other ranks. A learned rank has a null `rank`."""
    own = None if settings.model.rank == "auto" else settings.model.rank
    by_rank = [(own, factor_posterior), *((rank, frame) for rank, frame in others.items() if rank != own)]
    frames = [frame.with_columns(rank=pl.lit(rank, pl.Int64)) for rank, frame in by_rank]
    return RANK_SENSITIVITY.conform(pl.concat(frames))
