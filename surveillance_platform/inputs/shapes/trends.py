"""How counts move between periods can show that they are not what they are said to be."""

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
