"""One likelihood for each pair and period: repeats are dropped, and rivals refused."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import FILE, PAIR, ROW, VARIANTS
from surveillance_platform.inputs.ids import id_order
from surveillance_platform.inputs.issues import Issues, listed, pair, place
from surveillance_platform.inputs.rows.selection import where_line
from surveillance_platform.study import Settings

# Variants that describe a whole analysis. The others differ between exposures as a matter of course.
_DESIGN = ("method", "analysis_id", "database_id")


class RivalAnalyses(InputError):
    """Several analyses or databases report on one pair. `choices` lists them, and `first` picks one."""

    choices: dict[str, list[str]]
    first: dict[str, str]


def pair_key(settings: Settings) -> list[str]:
    """The columns that identify one likelihood."""
    return [*PAIR, "database_id"] if settings.pooled else list(PAIR)


def _varying(rows: pl.DataFrame, key: Sequence[str]) -> list[str]:
    names = [name for name in VARIANTS if name in rows.columns and name not in key]
    return [name for name in names if rows[name].min() != rows[name].max()]


def refuse_rival_analyses(rows: pl.DataFrame, key: Sequence[str], settings: Settings) -> None:
    """Raise if the rows of one key come from several methods, analyses or databases."""
    if not (varying := _varying(rows, key)):
        return
    distinct = rows.select(*key, *varying, FILE, ROW).unique([*key, *varying], keep="first")
    remaining, first, example = distinct.sort(FILE, ROW), {}, None
    for name in varying:
        rivals = remaining.filter(pl.col(name).drop_nulls().n_unique().over(key) > 1).drop_nulls(name)
        if rivals.height:
            one = rivals.join(rivals.head(1), on=key, how="semi", nulls_equal=True, maintain_order="left")
            example = example or one.unique(name, keep="first", maintain_order=True).head(2).to_dicts()
            first[name] = min(rivals[name].unique(), key=id_order)
            remaining = remaining.filter(pl.col(name).fill_null(first[name]) == first[name])
    if example is None:
        return
    choices = {name: sorted(distinct[name].drop_nulls().unique(), key=id_order) for name in first}
    lines = [
        f"more than one likelihood for {pair(example[0] | {'database_id': None})}: "
        f"{place(example[0])} and {place(example[1])}.",
        *(f"  {name} takes the values {listed(values)}" for name, values in choices.items()),
        "Keep one, with this line under [input] in study.toml:",
        f"  {where_line({**settings.input.where, **first})}",
    ]
    if "database_id" in first:
        lines.append('To use every database, leave database_id out and set databases = "pool" under [model].')
    error = RivalAnalyses("\n".join(lines))
    error.choices, error.first = choices, first
    raise error


def warn_of_mixing(rows: pl.DataFrame, settings: Settings, issues: Issues) -> None:
    """An exposure's controls tell its bias only if they come from the same analysis as its outcomes."""
    for name in set(_varying(rows, pair_key(settings))).intersection(_DESIGN):
        values = pl.col(name).drop_nulls().unique()
        by_exposure = rows.sort(FILE, ROW).group_by("exposure_id").agg(values, pl.col(FILE).first())
        for exposure, found, file in by_exposure.filter(pl.col(name).list.len() > 1).iter_rows():
            shown = listed(sorted(found, key=id_order))
            message = f"exposure {exposure} mixes rows of {name} {shown}, which are fitted as if of one"
            issues.add("warning", file, None, message)


def drop_repeats(
    rows: pl.DataFrame, key: Sequence[str], values: Sequence[str], issues: Issues
) -> pl.DataFrame:
    """One row for each key. Rows that share a key must agree on `values`."""
    if rows.n_unique(key) == rows.height:
        return rows
    rows = rows.with_columns(pl.col("database_id").max().over(key)).sort(FILE, ROW)
    is_new = rows.select(pl.struct(*key, *values).is_first_distinct()).to_series()
    issues.per_file("info", rows.filter(~is_new), "skipped an exact repeat of another row")
    rows = rows.filter(is_new)
    rivals = rows.filter(pl.len().over(key) > 1).sort(key, maintain_order=True)
    if rivals.height:
        raise two_likelihoods(*rivals.head(2).to_dicts())
    return rows


def two_likelihoods(first: Mapping[str, Any], second: Mapping[str, Any]) -> InputError:
    return InputError(
        f"two different likelihoods for {pair(first)}: {place(first)} and {place(second)}. "
        "Remove one, or keep one with `where` under [input] if a column tells them apart"
    )
