"""Counts and estimates: masked cells, sums over periods, and the rows that say nothing."""

import polars as pl

from surveillance_platform.inputs.columns import COUNTS, FILE, PERSON_TIMES, ROW
from surveillance_platform.inputs.issues import Issues, refuse
from surveillance_platform.inputs.layouts import SHAPES

_LARGEST = 1e15
LARGEST_LOG_RR = 100


def check_amounts(rows: pl.DataFrame) -> None:
    """Refuse counts and person-time that cannot be right."""
    for name in (*COUNTS, *PERSON_TIMES, "expected"):
        if name in rows.columns:
            cells = rows[name]
            refuse(rows, cells.abs() > _LARGEST, f"{name} {{{name}}} is too large")
            if name in COUNTS:
                refuse(rows, cells != cells.floor(), f"{name} {{{name}}} is not a whole number")
                refuse(rows, cells == -1, f"{name} is -1 or <1, which is neither a count nor a masked one")
            else:
                refuse(rows, cells < 0, f"{name} {{{name}}} is negative")


def clean_scalars(rows: pl.DataFrame, shape: str, issues: Issues) -> pl.DataFrame:
    """The usable rows of one shape other than profiles, with each masked count as its range."""
    check_amounts(rows)
    for name in SHAPES[shape]:
        rows = leave_out(rows, rows[name].is_null(), f"{name} is missing", issues)
    if shape == "estimate":
        refuse(rows, rows["se_log_rr"] < 0, "se_log_rr {se_log_rr} is negative")
        rows = leave_out(rows, rows["se_log_rr"] == 0, "its standard error is 0", issues)
        is_wild = (rows["log_rr"].abs() > LARGEST_LOG_RR) | (rows["se_log_rr"] > _LARGEST)
        return leave_out(rows, is_wild, "{log_rr} with standard error {se_log_rr} is no estimate", issues)
    for name in COUNTS:
        if name in SHAPES[shape] and (is_masked := rows[name] < 0).any():
            for (mask,), masked in rows.filter(is_masked).group_by(name):
                message = f"{name} is masked as under {-mask:.0f}; used as a count from 1 to {-mask - 1:.0f}"
                issues.per_file("info", masked, message)
            count = pl.col(name)
            rows = rows.with_columns(
                pl.when(count < 0).then(1.0).otherwise(count).alias(name),
                pl.when(count < -2).then(-count - 1).alias(f"{name}_max"),
            )
    return rows


def leave_out(rows: pl.DataFrame, is_unusable: pl.Series, reason: str, issues: Issues) -> pl.DataFrame:
    if not is_unusable.any():
        return rows
    issues.per_pair("left_out", rows.filter(is_unusable), f"left out, as {reason}")
    return rows.filter(~is_unusable.fill_null(False))


def drop_uninformative(rows: pl.DataFrame, issues: Issues) -> pl.DataFrame:
    """Leave out cumulative counts whose likelihood is flat, or rises without bound."""
    for name in ("expected", *PERSON_TIMES):
        if name in rows.columns:
            rows = leave_out(rows, rows[name] == 0, f"{name} is 0 (observed: {{observed:.0f}})", issues)
    if "comparator_observed" in rows.columns:
        no_events = rows["observed"] + rows["comparator_observed"] == 0
        rows = leave_out(rows, no_events, "neither group has an event, so its likelihood is flat", issues)
    return rows


def accumulate(rows: pl.DataFrame, series: list[str], reporter: list[str]) -> pl.DataFrame:
    """Running totals of per-period counts within each `series`.

    A series with no row in a period in which its `reporter` has some keeps its total so far.
    """
    masked = [name for name in COUNTS if f"{name}_max" in rows.columns]
    rows = rows.with_columns(pl.coalesce(f"{name}_max", name) for name in masked)
    amounts = [name for name in (*COUNTS, *PERSON_TIMES, "expected") if name in rows.columns]
    amounts += [f"{name}_max" for name in masked]
    rows = rows.sort("period_id").with_columns(pl.col(amounts).cum_sum().over(series))
    looks = rows.select(*reporter, "period_id", everyone=True).unique()
    on = [*reporter, "everyone"]
    grid = rows.select(*series, everyone=True).unique().join(looks, on=on, nulls_equal=True).drop("everyone")
    rows = grid.join(rows, on=[*series, "period_id"], how="left", nulls_equal=True).sort("period_id")
    rows = rows.with_columns(pl.exclude(*series, "period_id").forward_fill().over(series)).drop_nulls(FILE)
    return rows.with_columns(
        pl.when(pl.col(f"{name}_max") > pl.col(name)).then(f"{name}_max") for name in masked
    )


def warn_of_falls(rows: pl.DataFrame, series: list[str], issues: Issues) -> None:
    """Warn once for each pair whose cumulative count falls. `rows` are in order of period."""
    if "observed" not in rows.columns or rows.is_empty() or rows["period_id"][0] == rows["period_id"][-1]:
        return
    most = pl.coalesce("observed_max", "observed") if "observed_max" in rows.columns else pl.col("observed")
    before = pl.col("observed").shift().over(series)
    falls = rows.select(*series, "period_id", FILE, ROW, now=most, before=before)
    if (has_fallen := falls["now"] < falls["before"]).any():
        issues.per_pair(
            "warning",
            falls.filter(has_fallen).unique(series, keep="first"),
            "the cumulative count falls from {before:.0f} to {now:.0f}; "
            "if counts are per period, set cumulative = false under [input]",
        )
