"""Derives each row's role (control, outcome of interest or neither) from its flag columns."""

import polars as pl

from surveillance_platform.inputs.columns import (
    FLAGS,
    OTHER,
    ROLE_FLAGS,
    TRUTHS,
    may_flag_controls,
    may_hold_roles,
)
from surveillance_platform.inputs.issues import refuse
from surveillance_platform.inputs.rows.source import TableSource
from surveillance_platform.inputs.study_data import NO_CONTROL
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST

# The role of a row that is blank in a column of control flags. A list of controls overrides it.
UNMARKED = "unmarked"
INJECTED = "injected_rate_ratio"  # the column that keeps a positive control's true size

_TRUTH = dict.fromkeys(("1", "true", "t", "yes", "y", "x", "\u2713"), True)
_TRUTH |= dict.fromkeys(("0", "false", "f", "no", "n"), False)
_OF_LISTS = {
    "negative_control_outcome": CONTROL,
    "positive_control_outcome": NO_CONTROL,
    "outcome_of_interest": OF_INTEREST,
}
_CONTROL_IN_FULL = "^neg(ative)?(control|ctrl)s?(outcome)?$"
_CONTROL_IN_SHORT = "^(nco?|control|negative)$"
_POSITIVE = "^pos(itive)?(control|ctrl)"
_OF_INTEREST = "^((outcome|event)?ofinterest|interest|aesi|ooi|hoi)$"
_INJECTED_SIZES = {"1", "1.5", "2", "4", ""}


def typed_flags(rows: pl.DataFrame) -> pl.DataFrame:
    """Flags as booleans, and any of the ways to write the truth as `true_effect_size`."""
    for name in {*FLAGS, "ground_truth"}.intersection(rows.columns):
        flags = rows[name].str.to_lowercase().replace_strict(_TRUTH, default=None, return_dtype=pl.Boolean)
        message = (
            f'{name} "{{{name}}}" is neither 0 nor 1; if the column is no flag, list it in [input] ignore'
        )
        refuse(rows, flags.is_null() & rows[name].is_not_null(), message)
        rows = rows.with_columns(flags)
    for name in {*TRUTHS[:2]}.intersection(rows.columns):
        numbers = rows[name].str.replace(",", ".").cast(pl.Float64, strict=False)
        refuse(rows, numbers.is_null() & rows[name].is_not_null(), f'{name} "{{{name}}}" is not a number')
        rows = rows.with_columns(numbers)
    if "true_effect_size" not in rows.columns and "true_log_rr" in rows.columns:
        return rows.with_columns(true_effect_size=pl.col("true_log_rr").exp())
    if "true_effect_size" not in rows.columns and "ground_truth" in rows.columns:
        return rows.with_columns(true_effect_size=pl.when(~pl.col("ground_truth")).then(1.0))
    return rows


def role_of(rows: pl.DataFrame) -> pl.Expr:
    """The role that typed flags give. A true effect of 1 is a control, and an unknown one is of interest."""
    negative, positive, of_interest = (
        pl.col(name) if name in rows.columns else pl.lit(None, pl.Boolean) for name in ROLE_FLAGS
    )
    has_truth = "true_effect_size" in rows.columns
    is_null = pl.col("true_effect_size") == 1 if has_truth else pl.lit(None, pl.Boolean)
    is_denied = (~negative | positive | ~is_null).fill_null(False)
    is_unknown = is_null.is_null() & has_truth
    return (
        pl.when((negative | is_null) & ~is_denied)
        .then(pl.lit(CONTROL))
        .when(of_interest.fill_null(is_unknown))
        .then(pl.lit(OF_INTEREST))
        .when(is_denied | is_unknown)
        .then(pl.lit(NO_CONTROL))
        .when(pl.lit("negative_control" in rows.columns))
        .then(pl.lit(UNMARKED))
    )


def injected_size() -> pl.Expr:
    size = pl.col("true_effect_size").cast(pl.Float64)
    return pl.when(size > 0, size != 1, size.is_finite()).then(size).alias(INJECTED)


def with_role(rows: pl.DataFrame, source: TableSource) -> pl.DataFrame:
    """The rows with a `role` in place of their flags, if the table or its name gives any."""
    rows = _with_flags_by_value(rows, source)
    listed = _OF_LISTS.get(source.layout.kind)
    flags = [name for name in (*ROLE_FLAGS, *TRUTHS) if name in rows.columns]
    if listed:
        rows = rows.drop(name for name in flags if not rows[name].count())
    elif not flags:
        return rows
    rows = typed_flags(rows)
    rows = rows.with_columns(role=role_of(rows).fill_null(pl.lit(listed, pl.String)))
    if "true_effect_size" in rows.columns and source.layout.shapes:
        rows = _with_injected_apart(rows)
    if "true_effect_size" in rows.columns:
        rows = rows.with_columns(injected_size())
    return rows.drop(*ROLE_FLAGS, *TRUTHS, strict=False)


def _with_flags_by_value(rows: pl.DataFrame, source: TableSource) -> pl.DataFrame:
    """A heading such as `type` or `control` may be anything, so its cells decide whether it gives roles."""
    for name in [name for name in rows.columns if name.startswith(OTHER)]:
        heading, cells = source.written[name], rows[name].unique().str.to_lowercase().str.strip_chars()
        text = pl.col(name).str.to_lowercase().str.strip_chars()
        words, distinct = (each.str.replace_all("[^a-z0-9]", "") for each in (text, cells))
        control = f"{_CONTROL_IN_FULL}|{_CONTROL_IN_SHORT}" if may_hold_roles(heading) else _CONTROL_IN_FULL
        found = {}
        if may_flag_controls(heading) and {*cells} <= {*_TRUTH, "", "na", "1.0", "0.0"}:
            found["negative_control"] = pl.when(~text.is_in(["", "na"])).then(text.str.strip_suffix(".0"))
        elif distinct.str.contains(control).any():
            found["negative_control"] = pl.when(words != "").then(words.str.contains(control))
        if (
            found.keys() - {*rows.columns}
            or may_hold_roles(heading)
            or distinct.str.contains(_POSITIVE).any()
        ):
            for flag, pattern in (("positive_control", _POSITIVE), ("outcome_of_interest", _OF_INTEREST)):
                if distinct.str.contains(pattern).any():
                    found[flag] = pl.when(words.str.contains(pattern)).then(True)
        sizes = {*cells.str.strip_suffix(".0").replace("na", "")}
        if name == f"{OTHER}effectsize" and "1" in sizes and sizes <= _INJECTED_SIZES:
            found["true_effect_size"] = pl.when(~text.is_in(["", "na"])).then(text)
        if found := {flag: cells for flag, cells in found.items() if flag not in rows.columns}:
            rows = rows.with_columns(**{flag: cells.cast(pl.String) for flag, cells in found.items()}).drop(
                name
            )
    return rows


def _with_injected_apart(rows: pl.DataFrame) -> pl.DataFrame:
    """A positive control may carry the id of the negative one that it was made from. Give it its own."""
    effect = pl.col("true_effect_size")
    if "outcome_id" not in rows.columns:
        return rows
    pair = [name for name in ("exposure_id", "outcome_id") if name in rows.columns]
    is_injected = (effect != 1) & (effect == 1).any().over(pair)
    own_id = pl.format("{}, RR={}", "outcome_id", effect.round(2).cast(pl.String).str.strip_suffix(".0"))
    return rows.with_columns(outcome_id=pl.when(is_injected).then(own_id).otherwise("outcome_id"))
