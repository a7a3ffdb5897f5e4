"""The factor model's posteriors at several ranks, side by side."""

from collections.abc import Mapping

import polars as pl

from surveillance_platform.study import Settings
from surveillance_platform.tables.effects import RANK_SENSITIVITY


def rank_sensitivity(
    factor_posterior: pl.DataFrame, others: Mapping[int, pl.DataFrame], settings: Settings
) -> pl.DataFrame:
    """Stack the study's own posterior and those at other ranks. A learned rank has a null `rank`."""
    own = None if settings.model.rank == "auto" else settings.model.rank
    by_rank = [(own, factor_posterior), *((rank, frame) for rank, frame in others.items() if rank != own)]
    frames = [frame.with_columns(rank=pl.lit(rank, pl.Int64)) for rank, frame in by_rank]
    return RANK_SENSITIVITY.conform(pl.concat(frames))
