"""The class of each exposure: from a list for all periods, and from rows of data for their period on."""

import unicodedata

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import CLASS, FILE, ROW
from surveillance_platform.inputs.issues import Issues, place, shortened
from surveillance_platform.inputs.parts import Part
from surveillance_platform.inputs.study_data import CLASSES

_NO_CLASS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "unknown", "-", "?"}
_ADVICE = (
    "An exposure has one class at a time: correct one of them, or list the column's heading under [input] "
    "ignore"
)
_WHEN = ["exposure_id", "period_id"]


def _key(text: str) -> str | None:
    """What all spellings of a class share, or None for a blank."""
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    key = " ".join(unicodedata.normalize("NFKC", visible).casefold().split()).rstrip(".")
    return None if key in _NO_CLASS else key


def stated_classes(parts: list[Part], issues: Issues) -> pl.DataFrame:
    """The first row that gives each exposure each class, in each table and period."""
    found, is_unnamed = [CLASSES.to_frame()], pl.col("exposure_id").is_null()
    for part in (part for part in parts if part.has(CLASS)):
        rows = part.rows.with_columns(period_id="period_id" if part.is_data else None, ancestor_id=None)
        if part.has("exposure_ids"):
            rows = rows.drop_nulls([CLASS, "exposure_ids"]).with_columns(exposure_id="exposure_ids")
            is_joint = pl.col("exposure_id").str.contains(";")
            message = "classes are read from the rows of a single exposure, and not from this one"
            issues.per_file("info", rows.filter(is_joint), message)
            rows = rows.remove(is_joint)
        rows = rows.select(CLASSES.names()).cast(CLASSES).drop_nulls(CLASS)
        issues.per_file("left_out", rows.filter(is_unnamed), "a class with no exposure is not used")
        found.append(rows.remove(is_unnamed).unique([*_WHEN, CLASS], keep="first", maintain_order=True))
    return pl.concat(found)


def settle_classes(stated: pl.DataFrame, advice: str = _ADVICE) -> pl.DataFrame:
    """The rows of `StudyData.classes`. `advice` ends the error for an exposure with two classes at once.

    A class is spelled as it was first, so that a later period cannot change an earlier one.
    """
    if stated.is_empty():
        return stated
    keys = {text: _key(text) for text in stated[CLASS].unique()}
    key = pl.col(CLASS).replace_strict(keys, return_dtype=pl.String)
    rows = stated.filter(key.is_not_null()).sort("period_id", CLASS, FILE, ROW)
    rows = rows.with_columns(pl.col(CLASS).first().over(key))
    is_for_all = pl.col("period_id").is_null().any().over("exposure_id")
    rows = rows.with_columns(pl.when(~is_for_all).then("period_id"))
    rows = rows.unique([*_WHEN, CLASS], keep="first", maintain_order=True).sort(*_WHEN, FILE, ROW)
    if (rivals := rows.filter(pl.len().over(_WHEN) > 1)).height:
        one, other = rivals.head(2).to_dicts()
        when = "" if one["period_id"] is None else f" in period {one['period_id']}"
        raise InputError(
            f"{place(other)}: exposure {shortened(one['exposure_id'])} has the class "
            f'"{shortened(other[CLASS])}"{when}, but "{shortened(one[CLASS])}" in {place(one)}. {advice}',
            unquoted=f"{place(other)}: its exposure has another class{when} in {place(one)}. {advice}",
        )
    return rows.filter(pl.col(CLASS).ne_missing(pl.col(CLASS).shift().over("exposure_id")))
