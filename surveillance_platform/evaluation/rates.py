"""Rates over trials, with intervals that count an outcome, not a trial, as the independent unit.

Replicates reuse each pair's data, and the pairs of one outcome share its bias.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import betaincinv, ndtri, stdtrit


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


def rates(trials: pl.DataFrame, by: Sequence[str], hit: pl.Expr, name: str) -> pl.DataFrame:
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
