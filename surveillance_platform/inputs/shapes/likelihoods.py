"""Builds the table `likelihoods` from rows of every shape."""

from collections import defaultdict

import polars as pl

from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import BESIDE_PROFILE, FILE
from surveillance_platform.inputs.columns import COUNTS as EVENTS
from surveillance_platform.inputs.issues import Issues, listed, refuse
from surveillance_platform.inputs.layouts import SUMMED
from surveillance_platform.inputs.rows.selection import pair_key
from surveillance_platform.inputs.shapes.counts import clean_scalars, drop_uninformative
from surveillance_platform.inputs.shapes.overlap import overlap_likelihoods
from surveillance_platform.inputs.shapes.plausibility import looks_lacking_zeros, with_doubt_of_falls
from surveillance_platform.inputs.shapes.profiles import clean_long, clean_packed
from surveillance_platform.inputs.shapes.repeats import drop_repeats, strata_of
from surveillance_platform.inputs.shapes.sums import CARRIED, add_up, without_totals
from surveillance_platform.inputs.study_data import COUNTS
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import LIKELIHOODS

_KEY = [column.name for column in LIKELIHOODS.key]
_VALUES = [column.name for column in LIKELIHOODS.values]


def build_likelihoods(
    tables: list[pl.DataFrame], settings: Settings, issues: Issues
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """`likelihoods`, and the counts behind them. Neither depends on the order of rows, or on their files."""
    if not tables:
        return LIKELIHOODS.empty(), COUNTS.to_frame()
    key = pair_key(settings)
    if settings.pooled and any(table["database_id"].count() for table in tables):
        for table in tables:
            refuse(table, table["database_id"].is_null(), "database_id is missing, and databases are pooled")
    stated = [table.select(*key, stated="doubt") for table in tables if {*key, "doubt"} <= {*table.columns}]
    tables = [table.drop("doubt", strict=False) for table in tables]
    overlaps = [table for table in tables if "exposure_ids" in table.columns]
    tables = [table for table in tables if "exposure_ids" not in table.columns]
    cleaned = []
    if tables:
        _check_pairs(tables)
        cleaned.append(_one_exposure_each(tables, settings, issues))
    if overlaps:
        cleaned.append(overlap_likelihoods(overlaps, settings, issues))
    rows = _stack(cleaned)
    if overlaps:
        _check_pairs([rows])
        rows = drop_repeats(rows, key, _values_of(rows), issues)
    rows = rows.drop("period_text", "database_name", strict=False).sort(_KEY)
    series = [name for name in key if name != "period_id"]
    if settings.input.cumulative:
        rows = with_doubt_of_falls(rows, series, issues)
    if stated:  # doubts given in the input, as when a site's design failed a diagnostic
        reasons = pl.concat(stated).group_by(key).min()
        rows = rows.join(reasons, on=key, how="left", nulls_equal=True, maintain_order="left")
        rows = rows.with_columns(doubt=pl.coalesce("stated", "^doubt$"))
    given, blank = rows.to_dict(), _blank(rows.height)
    likelihoods = pl.DataFrame({c.name: given.get(c.name, blank).cast(c.dtype) for c in LIKELIHOODS.columns})
    counts = pl.DataFrame({name: given.get(name, blank).cast(dtype) for name, dtype in COUNTS.items()})
    beside = {name: pl.lit(given.get(own, blank)).cast(pl.Float64) for name, own in BESIDE_PROFILE.items()}
    for name in EVENTS:
        counts = counts.with_columns(
            pl.col(name).fill_null(pl.when(beside[name] < 0).then(1.0).otherwise(beside[name])),
            pl.col(f"{name}_max").fill_null(pl.when(beside[name] < -2).then(-beside[name] - 1)),
        )
    counts = counts.with_columns(
        pl.coalesce("expected", pl.lit(given.get("at_comparator_rate", blank)), beside["expected"])
    ).with_columns(comparator_expected=pl.when(pl.col("comparator_observed").is_not_null()).then("expected"))
    # A profile that was made from counts replaces them in `likelihoods`.
    is_profile = pl.col("shape") == "profile"
    amounts = [c.name for c in LIKELIHOODS.values if c.dtype == pl.Float64]
    return likelihoods.with_columns(pl.when(~is_profile).then(name) for name in amounts), counts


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
    cleaned, lacking = [], []
    for form, frames in sorted(by_form.items()):
        rows = _stack(frames)
        strata = strata_of(rows, settings)
        if not settings.input.cumulative and form not in SUMMED:
            message = "cumulative = false under [input] is for counts, and a {shape} cannot be summed"
            refuse(rows.head(1), pl.Series([True]), message)
        rows = without_totals(rows, key, strata, issues)
        is_summed = form in SUMMED and (bool(strata) or not settings.input.cumulative)
        if form == "packed":
            cleaned.append(clean_packed(rows, issues))
        elif form == "long":
            cleaned.append(clean_long(rows, [*key, *strata], issues))
        else:
            cleaned.append(clean_scalars(rows, form, is_summed, issues))
        if is_summed:
            lacking.append(looks_lacking_zeros(rows, key, strata, settings.input.cumulative, issues))
    rows = _stack(cleaned)
    strata = strata_of(rows, settings)
    rows = drop_repeats(rows, [*key, *strata], _values_of(rows), issues)
    rows = add_up(rows, key, strata, pl.concat(lacking) if lacking else rows[key].clear(), settings, issues)
    return drop_uninformative(rows, issues)


def _stack(frames: list[pl.DataFrame]) -> pl.DataFrame:
    return frames[0] if len(frames) == 1 else pl.concat(frames, how="diagonal_relaxed", rechunk=False)


def _values_of(rows: pl.DataFrame) -> list[str]:
    return [name for name in (*_VALUES, *CARRIED) if name in rows.columns]


def _blank(height: int) -> pl.Series:
    return pl.Series([None]).new_from_index(0, height)


def _check_pairs(tables: list[pl.DataFrame]) -> None:
    if sum(table.height for table in tables) > limits.PAIRS.most:
        rows = _stack([table["exposure_id", "outcome_id", FILE] for table in tables])
        place = f"the input ({listed(sorted(rows[FILE].unique()), 3)})"
        limits.PAIRS.check(rows.n_unique(["exposure_id", "outcome_id"]), place, limits.NARROW)
