"""A few looks of each pair that stand for all of them, so that no decision needs every period at hand."""

import polars as pl

from surveillance_platform.analysis.decisions.signals import HAS_DATA, with_latest

_PAIR = ["exposure_id", "outcome_id"]


def condensed(earlier: pl.DataFrame, later: pl.DataFrame) -> pl.DataFrame:
    """Those of these `judged_looks` that `signals_in`, `attention_in` and `pair_findings` can ever turn on.

    `earlier` may be condensed already. A pair's last look below its signal `stands_for` all such looks.
    """
    looks = with_latest(pl.concat([earlier, later], rechunk=True)) if len(earlier) else later
    period, is_sound = pl.col("period_id"), pl.col("doubt").is_null()

    def first(where: pl.Expr) -> pl.Expr:
        return pl.when(where).then(period).min().over("pair")

    def last(where: pl.Expr) -> pl.Expr:
        return pl.when(where).then(period).max().over("pair")

    is_since_signal = HAS_DATA & (period >= pl.col("first_signal"))
    is_below = is_since_signal & is_sound & ~pl.col("signals")
    marks = [
        pl.col("first_signal"),
        pl.col("last_below"),
        first(HAS_DATA & pl.col("signals") & (period > pl.col("last_below")).fill_null(True)),
        first(~is_sound),
        last(~is_sound),
        last(HAS_DATA),
        last(HAS_DATA & is_sound),
        last(HAS_DATA & pl.col("signals")),
        period.max().over("pair"),
    ]
    all_below = pl.when(is_below).then("stands_for").sum().over("pair")
    return (
        looks.with_row_index("pair")
        .with_columns(pl.col("pair").min().over(_PAIR))
        .with_columns(first_signal=first(pl.col("signals")))
        .with_columns(last_below=last(is_below))
        .with_columns(stands_for=pl.when(period == pl.col("last_below")).then(all_below).otherwise(0))
        .filter(pl.any_horizontal("is_latest", *(period == each for each in marks)))
        .select(later.columns)
    )
