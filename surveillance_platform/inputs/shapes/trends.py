"""How counts move between periods can show that they are not what they are said to be."""

import polars as pl

from surveillance_platform.inputs.columns import COUNTS, FILE, PERSON_TIMES, ROW
from surveillance_platform.inputs.issues import Issues

_AMOUNTS = ("observed", "expected", *PERSON_TIMES, "comparator_observed")
_ROUNDING = 1e-3
_FEWEST_RISES = 5
# The change in the ratio of person-times that is worth a warning.
_SHIFT = 1.25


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


def warn_of_rises(rows: pl.DataFrame, series: list[str], reporter: list[str], issues: Issues) -> None:
    """Warn of each reporter whose counts, said to be per period, never fall."""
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
    for row in summary.filter(~pl.col("falls"), pl.col("rises") >= _FEWEST_RISES).iter_rows(named=True):
        whose = f" of exposure {row['exposure_id']}" if "exposure_id" in row else ""
        message = (
            f"every series{whose} only ever rises, so looks cumulative already, and would be summed twice; "
            "if it is, remove cumulative = false from [input]"
        )
        issues.add("warning", row[FILE], row[ROW], message)


def warn_of_shifts(rows: pl.DataFrame, series: list[str], issues: Issues) -> None:
    """Cumulative counts against a comparator are confounded by time if the two groups grow unevenly."""
    if "comparator_person_time" not in rows.columns:
        return
    own, others = (pl.col(name).diff().fill_null(pl.col(name)) for name in PERSON_TIMES)
    ratio = own / others
    pairs = (
        rows.filter(shape="comparator")
        .group_by(series)
        .agg(
            pl.col(FILE, ROW).first(),
            shifts=(others > 0).all() & (own > 0).all() & (ratio.max() > _SHIFT * ratio.min()),
        )
    )
    issues.per_file(
        "warning",
        pairs.filter("shifts"),
        "the ratio of person-times changes between periods, so cumulative counts may be confounded by time; "
        "give counts per period, with cumulative = false under [input], to compare them within each",
    )
