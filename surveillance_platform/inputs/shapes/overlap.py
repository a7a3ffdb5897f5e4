"""Person-time under overlapping exposures, collapsed to exposure patterns. Nothing is lost by that."""

import re

import polars as pl

from surveillance_platform.inputs.columns import FILE, ROW
from surveillance_platform.inputs.issues import Issues, refuse
from surveillance_platform.inputs.rows.selection import pair_key, refuse_rival_analyses, warn_of_mixing
from surveillance_platform.inputs.shapes.counts import check_amounts, leave_out
from surveillance_platform.inputs.shapes.plausibility import with_doubt_of_rises
from surveillance_platform.inputs.shapes.repeats import drop_repeats, others_of, strata_of
from surveillance_platform.inputs.shapes.sums import accumulate, without_totals
from surveillance_platform.study import Settings

_AMOUNTS = ["observed", "expected"]


def overlap_likelihoods(tables: list[pl.DataFrame], settings: Settings, issues: Issues) -> pl.DataFrame:
    """One row for each pair and period, with every pattern that includes its exposure."""
    look = [name for name in pair_key(settings) if name != "exposure_id"]
    rows = pl.concat(tables, how="diagonal")
    refuse_rival_analyses(rows, look, settings)
    warn_of_mixing(rows.with_columns(exposure_id="exposure_ids"), settings, issues)
    is_unexposed = pl.col("exposure_ids").is_null()
    issues.per_file("info", rows.filter(is_unexposed), "skipped time with no exposure, which shows no effect")
    rows = rows.filter(~is_unexposed)
    refuse(rows, rows["observed"] < 0, "a masked count cannot be used with overlapping exposures")
    for name in _AMOUNTS:
        refuse(rows, rows[name].is_null(), f"{name} is missing")
    check_amounts(rows)
    _refuse_other_separators(rows)

    key, strata = [*look, "exposure_ids"], strata_of(rows, settings)
    patterns = _collapse(without_totals(rows, key, strata, issues), key, strata, issues)
    if not settings.input.cumulative:
        series = [name for name in (*look, "exposure_ids") if name != "period_id"]
        patterns = with_doubt_of_rises(patterns, series, [], issues)
        patterns = accumulate(patterns, series, reporter=["database_id"] if settings.pooled else [])
    is_impossible = (patterns["expected"] == 0) & (patterns["observed"] > 0)
    patterns = leave_out(patterns, is_impossible, "expected is 0 (observed: {observed:.0f})", issues)
    is_timeless = pl.col("expected") == 0
    issues.per_file("info", patterns.filter(is_timeless), "skipped a pattern with no time and no events")

    members = pl.col("exposure_ids").str.split(";")
    patterns = patterns.filter(~is_timeless).with_columns(members, exposure_id=members)
    by_pair = patterns.sort("exposure_ids").explode("exposure_id").group_by(*look, "exposure_id")
    pairs = by_pair.agg(
        *_AMOUNTS,
        *_origin(look),
        pl.col("^doubt$").max(),
        patterns=pl.struct("exposure_ids", *_AMOUNTS),
        shape=pl.lit("overlap"),
    )
    return pairs.with_columns(pl.col(_AMOUNTS).list.sum())


def _refuse_other_separators(rows: pl.DataFrame) -> None:
    """Refuse `1,2` beside `1`: a set with the wrong separator would pass for a third exposure."""
    cells = rows["exposure_ids"].unique().to_list()
    ids = {member for cell in cells for member in cell.split(";")}
    pieces = {cell: re.split(r" *[,|+] *", cell) for cell in cells}
    wrong = [cell for cell, parts in pieces.items() if len(parts) > 1 and ids.intersection(parts)]
    message = 'exposure_ids "{exposure_ids}" must be joined by semicolons'
    refuse(rows, rows["exposure_ids"].is_in(wrong), message)


def _origin(key: list[str]) -> list[pl.Expr]:
    database = [] if "database_id" in key else [pl.col("database_id").max()]
    return [pl.col(FILE, ROW).sort_by(FILE, ROW).first(), *database]


def _collapse(rows: pl.DataFrame, key: list[str], strata: list[str], issues: Issues) -> pl.DataFrame:
    """Sum the rows of each pattern. Rows may be person-days, so equal rows within a file all count.

    Files that give each pattern once hold totals: two of them must agree, and are not added together.
    """
    rows = _without_copies(rows, key, issues)
    cell = [*key, *strata]
    is_itemised = rows.select((pl.len().over(FILE, *cell) > 1).any().over(FILE)).to_series()
    totals = drop_repeats(rows.filter(~is_itemised), cell, _AMOUNTS, issues)
    rows = pl.concat([totals, rows.filter(is_itemised)])
    is_shared = pl.col(FILE).n_unique().over(cell) > 1
    message = "added to the person-time that another file gives for the same exposures, outcome and period"
    issues.per_file("warning", rows.filter(is_shared), message)
    # Summed in order of size, so that the last digit does not depend on the order of the rows.
    patterns = rows.group_by(key).agg(pl.col(_AMOUNTS).sort(), *_origin(key))
    return patterns.with_columns(pl.col(_AMOUNTS).list.sum())


def _without_copies(rows: pl.DataFrame, key: list[str], issues: Issues) -> pl.DataFrame:
    """Drop a file's rows for a period if an earlier file has exactly the same ones."""
    content = pl.struct(*key, *_AMOUNTS, *others_of(rows)).hash().sort().alias("content")
    looks = rows.group_by(FILE, "period_id").agg(content, pl.col(ROW).min()).sort(FILE)
    copies = looks.filter(~pl.col("content").is_first_distinct())
    for file, period, row in copies.select(FILE, "period_id", ROW).iter_rows():
        issues.add("info", file, row, f"skipped period {period}, an exact repeat of another file's")
    return rows.join(copies, on=[FILE, "period_id"], how="anti", maintain_order="left")
