"""Validates counts and estimates, expands masked counts, and leaves out uninformative rows."""

import polars as pl

from surveillance_platform.inputs.columns import COUNTS, PERSON_TIMES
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


def clean_scalars(rows: pl.DataFrame, shape: str, is_summed: bool, issues: Issues) -> pl.DataFrame:
    """The usable rows of one shape other than profiles, with each masked count as its range."""
    rows = rows.drop(name for name in PERSON_TIMES if name in rows.columns and name not in SHAPES[shape])
    check_amounts(rows)
    fate = "this row is left out of the pair's sum" if is_summed else "left out"
    for name in SHAPES[shape]:
        rows = leave_out(rows, rows[name].is_null(), f"{name} is missing", issues, fate)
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


def leave_out(
    rows: pl.DataFrame, is_unusable: pl.Series, reason: str, issues: Issues, fate: str = "left out"
) -> pl.DataFrame:
    if not is_unusable.any():
        return rows
    issues.per_pair("left_out", rows.filter(is_unusable), f"{fate}, as {reason}")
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
