"""Counts to be added up whose rows with no events are absent or blank, and took their `expected` along."""

import math

import polars as pl

from surveillance_platform.inputs.columns import FILE, ROW
from surveillance_platform.inputs.issues import Issues

# A pair whose every row has this many events would hardly ever have none, so its gaps are of another kind.
_NEVER_ZERO = 5
_UNLIKELY = math.log(0.05)


def looks_lacking_zeros(
    rows: pl.DataFrame, key: list[str], strata: list[str], is_cumulative: bool, issues: Issues
) -> pl.DataFrame:
    """The keys whose sums probably lack the rows with no events, and so part of `expected`.

    A pair is suspect if it has blank counts. It is also suspect if it has no 0 and lacks rows that its
    exposure has, unless other pairs do have zeros and its own counts are too large to expect any.
    """
    series = [name for name in key if name != "period_id"]
    reporter, cell = [name for name in series if name != "outcome_id"], ["period_id", *strata]
    events = pl.col("observed")
    if "comparator_observed" in rows.columns and rows["shape"][0] == "comparator":
        size = pl.col("person_time")
        others = pl.col("comparator_observed").abs()
        minus_log_none = (events.abs() + others) * (size / pl.col("comparator_person_time")).log1p()
    else:
        size = minus_log_none = pl.col("expected")
    is_blank = events.is_null() & (size > 0).fill_null(False)
    rows = rows.with_columns(is_blank=is_blank, n_cells=pl.struct(cell).n_unique().over(reporter))
    pairs = rows.group_by(series).agg(
        pl.col(FILE, ROW).sort_by(FILE, ROW).first(),
        pl.col("n_cells").first(),
        has_blank=pl.col("is_blank").any(),
        has_zero=(events == 0).any(),
        fewest=events.min(),
        log_chance=(1 - (-minus_log_none).exp()).log().sum(),
        n_lacking=pl.col("n_cells").first() - pl.struct(cell).filter(~pl.col("is_blank")).n_unique(),
    )
    is_expected = ~pl.col("has_zero").any().over(reporter) | (pl.col("log_chance") < _UNLIKELY)
    never_zero = ~pl.col("has_zero") & is_expected & (pl.col("n_lacking") > 0)
    suspects = pairs.filter(pl.col("has_blank") | never_zero, pl.col("fewest") < _NEVER_ZERO)
    unit = "periods" if not strata else "strata and periods"
    advice = (
        "so its sum of expected events may be too small. Each row is used only given that it has an event, "
        "which has less power: add the rows with 0, and their expected or person-time"
    )
    lacks = f"it lacks {{n_lacking}} of {{n_cells}} {unit}"
    issues.per_pair(
        "warning", suspects.filter(~pl.col("has_blank")), f"{lacks} and never has a row with 0, {advice}"
    )
    issues.per_pair(
        "warning", suspects.filter("has_blank"), f"{lacks}, with blanks that may mean 0, {advice}"
    )

    grid = suspects.select(series).join(rows.select(*reporter, *cell).unique(), on=reporter, nulls_equal=True)
    gaps = grid.join(rows.filter(~pl.col("is_blank")), on=[*series, *cell], how="anti", nulls_equal=True)
    if not is_cumulative:
        first = gaps.group_by(series).agg(first=pl.col("period_id").min())
        gaps = grid.join(first, on=series, nulls_equal=True).filter(pl.col("period_id") >= pl.col("first"))
    return gaps.select(key).unique()
