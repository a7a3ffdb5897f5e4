"""What one span of periods hands to the next, and whether the next leaves its meaning alone."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from surveillance_platform.inputs.columns import CURVES, FILE, OTHER, ROW
from surveillance_platform.inputs.parts import Contents, Part
from surveillance_platform.inputs.study_data import NO_OUTCOME, StudyData

_PART = "part of the input"


def periods_apart(contents: Contents) -> list[str] | None:
    """A file's periods as written: none if it holds no data, and None if its data cannot be read by spans.

    Exports name their databases across periods, a column of years may be needed to order them, and counts
    against a comparator are checked over their whole course.
    """
    if not any(part.is_data for part in contents.parts):
        return []
    for part in contents.parts:
        if part.kind != "pairs" or "comparator" in part.holds or "year" in part.rows.columns:
            return None
        if part.rows["period_id"].has_nulls():
            return None
    return sorted({text for part in contents.parts for text in part.rows["period_id"].unique()})


def carried(contents: Sequence[Contents], period_ids: Mapping[str, int]) -> Contents:
    """The latest rows of each kind, where a kind has one set of ids, flags, blanks, zeros and masks.

    So whatever depends on which ids and flags occur is as it would be on all rows, and each pair has its last
    usable count. Its first row with its highest count goes too, since a later fall is measured from that.
    """
    alike = defaultdict(list)
    for part in (part for each in contents for part in each.parts):
        alike[tuple(part.rows.schema.items())].append(part)
    result = Contents([cut for parts in alike.values() for cut in _latest(parts, period_ids)])
    for each in contents:
        result.exposures |= each.exposures
        for key, values in each.seen.items():
            result.seen.setdefault(key, set()).update(values)
    return result


def _latest(parts: list[Part], period_ids: Mapping[str, int]) -> list[Part]:
    rows = pl.concat(part.rows.with_columns(pl.lit(at).alias(_PART)) for at, part in enumerate(parts))
    kind = [
        pl.col(name).sign() if dtype.is_float() else pl.col(name)
        for name, dtype in rows.schema.items()
        if name not in ("period_id", "log_rr", FILE, ROW, _PART, *CURVES) and not name.startswith(OTHER)
    ]
    period = pl.col("period_id").replace_strict(period_ids, return_dtype=pl.Int64)
    is_kept = period == period.max().over(kind)
    if "observed" in rows.columns:
        is_kept |= period == period.filter(pl.col("observed") == pl.col("observed").max()).min().over(kind)
    latest = rows.filter(is_kept).partition_by(_PART, as_dict=True, include_key=False)
    return [replace(parts[at], rows=own) for (at,), own in latest.items()]


def keeps_meaning(before: StudyData, now: StudyData) -> bool:
    """Whether each earlier id is still spelled and split as it was, and is still a total or still none."""
    totals = [{*data.other_flags.filter(role=NO_OUTCOME)["outcome_id"]} for data in (before, now)]
    return (
        before.outcome_ids <= now.outcome_ids
        and before.exposure_ids <= now.exposure_ids
        and {*before.comparisons.rows()} <= {*now.comparisons.rows()}
        and totals[0] == totals[1] & before.outcome_ids
    )
