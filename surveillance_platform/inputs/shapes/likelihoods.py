"""Rows of every shape to the one frame that is fitted."""

from collections import defaultdict

import polars as pl

from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import FILE, ROW, VARIANTS
from surveillance_platform.inputs.issues import Issues, listed, refuse
from surveillance_platform.inputs.rows.conflicts import (
    drop_repeats,
    pair_key,
    refuse_rival_analyses,
    warn_of_mixing,
)
from surveillance_platform.inputs.shapes.counts import (
    accumulate,
    clean_scalars,
    drop_uninformative,
    warn_of_falls,
)
from surveillance_platform.inputs.shapes.overlap import overlap_likelihoods
from surveillance_platform.inputs.shapes.profiles import clean_long, clean_packed
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import LIKELIHOODS

_KEY = [column.name for column in LIKELIHOODS.key]
_VALUES = [column.name for column in LIKELIHOODS.values]


def build_likelihoods(tables: list[pl.DataFrame], settings: Settings, issues: Issues) -> pl.DataFrame:
    """The `likelihoods` table. It does not depend on the order of the rows, or on which file held them."""
    if not tables:
        return LIKELIHOODS.empty()
    key = pair_key(settings)
    tables = [_with_database(table) for table in tables]
    if settings.pooled and any(table["database_id"].count() for table in tables):
        for table in tables:
            refuse(table, table["database_id"].is_null(), "database_id is missing, and databases are pooled")
    overlaps = [table for table in tables if "exposure_ids" in table.columns]
    tables = [table for table in tables if "exposure_ids" not in table.columns]
    cleaned = []
    if tables:
        identity = dict.fromkeys((*key, *VARIANTS, FILE, ROW))
        origins = _stack([table[[name for name in identity if name in table.columns]] for table in tables])
        _check_pairs(origins)
        refuse_rival_analyses(origins, key, settings)
        warn_of_mixing(origins, settings, issues)
        cleaned.append(_one_exposure_each(tables, settings, issues))
    if overlaps:
        cleaned.append(overlap_likelihoods(overlaps, settings, issues))
    rows = _stack(cleaned)
    if overlaps:
        _check_pairs(rows)
        rows = drop_repeats(rows, key, _values_of(rows), issues)
    rows = rows.sort(_KEY)
    warn_of_falls(rows, [name for name in key if name != "period_id"], issues)
    _warn_of_lookalikes(rows, issues)
    given, blank = rows.to_dict(), _blank(rows.height)
    return pl.DataFrame({c.name: given.get(c.name, blank).cast(c.dtype) for c in LIKELIHOODS.columns})


def _one_exposure_each(tables: list[pl.DataFrame], settings: Settings, issues: Issues) -> pl.DataFrame:
    key = pair_key(settings)
    by_form = defaultdict(list)
    for table in tables:
        shapes = table["shape"].unique().to_list()
        for shape in shapes:
            rows = table.filter(shape=shape) if len(shapes) > 1 else table
            if shape == "profile":
                by_form["packed" if rows.schema["point"] == pl.List else "long"].append(rows)
            else:
                by_form[shape].append(rows.drop("point", "value", "gradient", strict=False))
    cleaned = []
    for form, frames in sorted(by_form.items()):
        rows = _stack(frames)
        if not settings.input.cumulative and form not in ("counts", "comparator"):
            message = "cumulative = false under [input] is for counts, and a {shape} cannot be summed"
            refuse(rows.head(1), pl.Series([True]), message)
        if form == "packed":
            cleaned.append(clean_packed(rows, issues))
        elif form == "long":
            cleaned.append(clean_long(rows, key, issues))
        else:
            cleaned.append(clean_scalars(rows, form, issues))
    rows = _stack(cleaned)
    rows = drop_repeats(rows, key, _values_of(rows), issues)
    if not settings.input.cumulative:
        series = [name for name in key if name != "period_id"]
        changes = rows.select(pl.col("shape") != pl.col("shape").first().over(series)).to_series()
        refuse(rows, changes, "this pair's counts have another shape in other periods, so cannot be summed")
        rows = accumulate(rows, series, reporter=[name for name in series if name != "outcome_id"])
    return drop_uninformative(rows, issues)


def _stack(frames: list[pl.DataFrame]) -> pl.DataFrame:
    return frames[0] if len(frames) == 1 else pl.concat(frames, how="diagonal_relaxed", rechunk=True)


def _values_of(rows: pl.DataFrame) -> list[str]:
    return [name for name in _VALUES if name in rows.columns]


def _with_database(table: pl.DataFrame) -> pl.DataFrame:
    if "database_id" in table.columns:
        return table
    return table.hstack([_blank(table.height).cast(pl.String).alias("database_id")])


def _blank(height: int) -> pl.Series:
    return pl.Series([None]).new_from_index(0, height)


def _check_pairs(rows: pl.DataFrame) -> None:
    if rows.height > limits.PAIRS.most:
        place = f"the input ({listed(sorted(rows[FILE].unique()), 3)})"
        limits.PAIRS.check(rows.n_unique(["exposure_id", "outcome_id"]), place, limits.NARROW)


def _warn_of_lookalikes(rows: pl.DataFrame, issues: Issues) -> None:
    """Ids that differ only in letter case, leading zeros or commas are kept apart, but are probably one."""
    for name in ("database_id", "exposure_id", "outcome_id"):
        spellings = defaultdict(list)
        for value in sorted(filter(None, rows[name].unique().to_list())):
            spellings[value.casefold().lstrip("0").replace(",", "")].append(value)
        for alike in spellings.values():
            if len(alike) > 1:
                file, row = rows.filter(pl.col(name) == alike[0]).select(FILE, ROW).row(0)
                issues.add("warning", file, row, f"{name} {listed(alike)} look alike, but are kept apart")
