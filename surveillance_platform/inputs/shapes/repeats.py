"""Rows that share a key: exact repeats are dropped, and any others refused."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import FILE, OTHER, ROW, is_usual_stratum, other
from surveillance_platform.inputs.issues import Issues, pair, place
from surveillance_platform.inputs.layouts import SUMMED
from surveillance_platform.study import Settings


class UnnamedStrata(InputError):
    """A pair has several rows in one period, which differ in the unrecognised `columns`."""

    columns: list[str]
    can_be_summed: bool


def strata_of(rows: pl.DataFrame, settings: Settings) -> list[str]:
    return [name for name in dict.fromkeys(map(other, settings.input.strata)) if name in rows.columns]


def others_of(rows: pl.DataFrame) -> list[str]:
    return [name for name in rows.columns if name.startswith(OTHER)]


def drop_repeats(
    rows: pl.DataFrame, key: Sequence[str], values: Sequence[str], issues: Issues
) -> pl.DataFrame:
    """One row for each key. Rows that share a key must agree on `values`, and on every unread column."""
    if rows[list(key)].hash_rows().n_unique() == rows.height:  # takes far less memory than the keys would
        return rows
    rows = rows.with_columns(pl.col("database_id").max().over(key)).sort(FILE, ROW)
    refuse_unnamed_strata(rows, key)
    is_new = rows.select(pl.struct(*key, *values).is_first_distinct()).to_series()
    issues.per_file("info", rows.filter(~is_new), "skipped an exact repeat of another row")
    rows = rows.filter(is_new)
    rivals = rows.filter(pl.len().over(key) > 1).sort(key, maintain_order=True)
    if rivals.height:
        raise two_likelihoods(*rivals.head(2).to_dicts())
    return rows


def refuse_unnamed_strata(rows: pl.DataFrame, key: Sequence[str]) -> None:
    """Raise if unread columns tell apart rows of one key. A null is from a table that lacks the column."""
    candidates = [name for name in others_of(rows) if name not in key]
    found: list[str] = []
    for name in sorted(candidates, key=lambda name: (not is_usual_stratum(name), rows[name].n_unique())):
        if rows.select((pl.col(name).drop_nulls().n_unique().over(*key, *found) > 1).any()).item():
            found.append(name)
    if not found:
        return
    clashing = rows.drop_nulls(found[0]).filter(pl.col(found[0]).n_unique().over(key) > 1)
    first, second = (
        clashing.sort(key, maintain_order=True)
        .unique([*key, found[0]], maintain_order=True, keep="first")
        .head(2)
        .to_dicts()
    )
    error = UnnamedStrata(f"more than one row for {pair(first)}: {place(first)} and {place(second)}")
    error.columns = [name for name in candidates if name in found]
    error.can_be_summed = first["shape"] in SUMMED
    raise error


def two_likelihoods(first: Mapping[str, Any], second: Mapping[str, Any]) -> InputError:
    advice = "Remove one, or add the column that tells them apart"
    if first.get("period_text", "") is None:
        advice = (
            "No file gives a period: add a column of periods, or name each file like period_07 or 2021-03"
        )
    elif first.get("database_name") != second.get("database_name"):
        advice = "Their databases have one name, and so are taken as one: keep one with `where`, or rename it"
    return InputError(
        f"two different likelihoods for {pair(first)}: {place(first)} and {place(second)}. {advice}"
    )
