"""Checks that counts are as stated: cumulative or per period, and with their rows of zero events."""

import math

import polars as pl

from surveillance_platform.inputs.columns import COUNTS, FILE, PERSON_TIMES, ROW
from surveillance_platform.inputs.issues import Issues

_AMOUNTS = ("observed", "expected", *PERSON_TIMES, "comparator_observed")
_WORDS = {
    "observed": "count of events",
    "expected": "expected count",
    "comparator_observed": "comparator count",
}
_ROUNDING = 1e-3
_FEWEST_RISES = 5
_REVISION = 0.1  # a cumulative amount may fall by this share, as claims are corrected, and cast no doubt
# A pair with this many events in every row would hardly ever have none, so its gaps are not missing zeros.
_NEVER_ZERO = 5
_UNLIKELY = math.log(0.05)


def _upper_bound(rows: pl.DataFrame, name: str) -> pl.Expr:
    """An amount, or for a masked count the most that it can be."""
    return pl.coalesce(f"{name}_max", name) if f"{name}_max" in rows.columns else pl.col(name)


def with_doubt_of_falls(rows: pl.DataFrame, series: list[str], issues: Issues) -> pl.DataFrame:
    """Warn once for each pair whose cumulative amounts fall, and set `doubt` where the fall is large.

    `rows` are in order of period. A count of events stays in doubt until it regains its highest value. Other
    amounts are in doubt for one period.
    """
    # Grouping by one number takes far less memory than grouping by several columns of text.
    rows = rows.with_columns(series=rows[series].hash_rows())
    warned = rows.select(series).clear()
    doubts = [pl.col("doubt") if "doubt" in rows.columns else pl.lit(None, pl.String)]
    for name in filter(rows.columns.__contains__, _AMOUNTS):
        now, before = _upper_bound(rows, name), pl.col(name).shift().over("series")
        least = pl.col("before") * (1 if name in COUNTS else 1 - _ROUNDING)
        steps = rows.with_columns(now=now, before=before)
        falls = steps.filter(pl.col("now") < least).unique("series", keep="first")
        falls = falls.join(warned, on=series, how="anti", nulls_equal=True)
        warned = pl.concat([warned, falls.select(series)])
        issues.per_pair(
            "warning",
            falls,
            f"the cumulative {'count' if name == 'observed' else name} falls from {{before:.10g}} to "
            "{now:.10g}; if counts are per period, set cumulative = false under [input]",
        )
        reached = pl.col(name).cum_max().shift().over("series") if name == "observed" else before
        doubt = f"its cumulative {_WORDS.get(name, name.replace('_', ' '))} has fallen"
        doubts.append(pl.when(now < (1 - _REVISION) * reached).then(pl.lit(doubt)))
    return rows.with_columns(doubt=pl.coalesce(doubts)).drop("series")


def with_doubt_of_rises(
    rows: pl.DataFrame, series: list[str], reporter: list[str], issues: Issues
) -> pl.DataFrame:
    """Warn, and set `doubt`, where counts said to be per period never fall, so look cumulative."""
    rows = rows.sort("period_id").with_columns(everyone=True)
    names = [name for name in _AMOUNTS if name in rows.columns]
    changes = {name: _upper_bound(rows, name) - pl.col(name).shift().over(series) for name in names}
    summary = (
        rows.with_columns(**changes)
        .group_by("everyone", *reporter)
        .agg(
            pl.col(FILE, ROW).sort_by(FILE, ROW).first(),
            rises=(pl.col("observed") > 0).sum(),
            falls=pl.any_horizontal(pl.col(names) < 0).any(),
        )
    )
    suspects = summary.filter(~pl.col("falls"), pl.col("rises") >= _FEWEST_RISES)
    for row in suspects.iter_rows(named=True):
        whose = f" of exposure {row['exposure_id']}" if "exposure_id" in row else ""
        message = (
            f"every series{whose} only ever rises, so looks cumulative already, and would be summed twice; "
            "if it is, remove cumulative = false from [input]"
        )
        issues.add("warning", row[FILE], row[ROW], message)
    doubt = pl.lit("its counts look cumulative already, so may have been summed twice")
    on = ["everyone", *reporter]
    return rows.join(suspects.select(*on, doubt=doubt), on=on, how="left", nulls_equal=True).drop("everyone")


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
