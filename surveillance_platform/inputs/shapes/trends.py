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


def _steps(rows: pl.DataFrame, series: list[str], name: str) -> pl.DataFrame:
    """Each amount `now`, at the most it can be, and the period `before`. `rows` are in order of period."""
    most = pl.coalesce(f"{name}_max", name) if f"{name}_max" in rows.columns else pl.col(name)
    return rows.select(*series, "period_id", FILE, ROW, now=most, before=pl.col(name).shift().over(series))


def warn_of_falls(rows: pl.DataFrame, series: list[str], issues: Issues) -> None:
    """Warn once for each pair in which something cumulative falls."""
    if rows.is_empty() or rows["period_id"][0] == rows["period_id"][-1]:
        return
    warned = rows.select(series).clear()
    for name in filter(rows.columns.__contains__, _AMOUNTS):
        least = pl.col("before") * (1 if name in COUNTS else 1 - _ROUNDING)
        falls = _steps(rows, series, name).filter(pl.col("now") < least).unique(series, keep="first")
        falls = falls.join(warned, on=series, how="anti", nulls_equal=True)
        warned = pl.concat([warned, falls.select(series)])
        issues.per_pair(
            "warning",
            falls,
            f"the cumulative {'count' if name == 'observed' else name} falls from {{before:.10g}} to "
            "{now:.10g}; if counts are per period, set cumulative = false under [input]",
        )


def doubt_of_falls(rows: pl.DataFrame, series: list[str]) -> pl.Expr:
    """Beside any `doubt` so far. Events stay in it until they regain their highest count; others a period."""
    doubts = [pl.col("doubt") if "doubt" in rows.columns else pl.lit(None, pl.String)]
    for name in filter(rows.columns.__contains__, _AMOUNTS):
        most = pl.coalesce(f"{name}_max", name) if f"{name}_max" in rows.columns else pl.col(name)
        before = (pl.col(name).cum_max() if name == "observed" else pl.col(name)).shift().over(series)
        words = _WORDS.get(name, name.replace("_", " "))
        doubts.append(
            pl.when(most < (1 - _REVISION) * before).then(pl.lit(f"its cumulative {words} has fallen"))
        )
    return pl.coalesce(doubts)


def with_doubt_of_rises(
    rows: pl.DataFrame, series: list[str], reporter: list[str], issues: Issues
) -> pl.DataFrame:
    """Warn of each reporter whose counts, said to be per period, never fall, and give its rows a `doubt`."""
    rows = rows.sort("period_id").with_columns(everyone=True)
    names = [name for name in _AMOUNTS if name in rows.columns]
    changes = {
        name: _steps(rows, series, name).select(pl.col("now") - pl.col("before")).to_series()
        for name in names
    }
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
