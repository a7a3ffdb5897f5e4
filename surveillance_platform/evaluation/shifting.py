"""Positive controls: a negative control's likelihood, moved along the log rate ratio."""

import polars as pl

from surveillance_platform.evaluation.design import PAIR


def shift_likelihoods(likelihoods: pl.DataFrame, ratios: pl.DataFrame | float) -> pl.DataFrame:
    """Each likelihood L(beta) as L(beta - log r), with r the pair's `rate_ratio` in `ratios`, or else 1.

    The events stay and what was expected shrinks, so the pair keeps its own bias, noise and precision.
    The rows keep their order, and any other columns.
    """
    if not isinstance(ratios, pl.DataFrame):
        ratios = likelihoods.select(PAIR).unique().with_columns(rate_ratio=pl.lit(ratios, pl.Float64))
    ratio = pl.col("rate_ratio").fill_null(1.0)
    shifted = (
        likelihoods.lazy()
        .join(ratios.lazy().select(*PAIR, "rate_ratio"), on=PAIR, how="left", maintain_order="left")
        .with_columns(pl.col("expected", "person_time") / ratio, pl.col("log_rr", "point") + ratio.log())
        .collect()
    )
    if (likelihoods["shape"] == "overlap").any():
        shifted = _shift_patterns(shifted, ratios)
    return shifted[likelihoods.columns]


def _shift_patterns(likelihoods: pl.DataFrame, ratios: pl.DataFrame) -> pl.DataFrame:
    """Time under several exposures at once carries the product of their rate ratios."""
    rows = likelihoods.with_row_index("place")
    patterns = (
        rows.filter(shape="overlap")
        .select("place", "outcome_id", "patterns")
        .explode("patterns")
        .unnest("patterns")
        .with_row_index("pattern")
    )
    products = (
        patterns.select("pattern", "outcome_id", exposure_id="exposure_ids")
        .explode("exposure_id")
        .join(ratios.select(*PAIR, "rate_ratio"), on=PAIR, how="left", maintain_order="left")
        .group_by("pattern", maintain_order=True)
        .agg(pl.col("rate_ratio").fill_null(1.0).product())
    )
    shifted = (
        patterns.with_columns(pl.col("expected") / products["rate_ratio"])
        .group_by("place")
        .agg(patterns=pl.struct("exposure_ids", "observed", "expected"), total=pl.col("expected").sum())
    )
    joined = rows.drop("patterns").join(shifted, on="place", how="left", maintain_order="left")
    return joined.with_columns(expected=pl.coalesce("total", "expected"))
