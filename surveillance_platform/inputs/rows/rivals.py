"""Several analyses or databases for one pair: which to keep is the user's choice."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import ANALYSIS, CONTRAST, FILE, ROW, VARIANTS, meaning_of
from surveillance_platform.inputs.ids import id_order
from surveillance_platform.inputs.issues import Issues, listed, pair, place
from surveillance_platform.inputs.rows.selection import where_line
from surveillance_platform.study import Settings
from surveillance_platform.tables import LOOK, PAIR


@dataclass(frozen=True)
class Choice:
    """A proposed `where` for one column: its `values`, those `kept`, and what would be `lost` entirely."""

    values: list[str]
    kept: str | list[str]
    lost: str


class RivalAnalyses(InputError):
    """Several analyses or databases report on one pair. `choices` has each column that tells them apart."""

    choices: dict[str, Choice]


def pair_key(settings: Settings) -> list[str]:
    """The columns that identify one likelihood."""
    return [*LOOK, "database_id"] if settings.pooled else list(LOOK)


def _varying(rows: pl.DataFrame, key: Sequence[str]) -> list[str]:
    names = [name for name in VARIANTS if name in rows.columns and name not in key]
    return [name for name in names if rows[name].min() != rows[name].max()]


def refuse_rival_analyses(rows: pl.DataFrame, key: Sequence[str], settings: Settings) -> None:
    """Raise if the rows of one key come from several methods, analyses or databases.

    Different comparisons do not conflict, nor do the analyses that `where` lists: each becomes an exposure.
    """
    if "exposure_id" in key:
        chosen = {*ANALYSIS}.intersection(map(meaning_of, settings.input.where))
        key = [*key, *(name for name in (*CONTRAST, *sorted(chosen)) if name in rows.columns)]
    if not (varying := _varying(rows, key)):
        return
    distinct = rows.select(*key, *varying, FILE, ROW).unique([*key, *varying], keep="first")
    remaining, choices, example = distinct.sort(FILE, ROW), {}, None
    for name in varying:
        rivals = remaining.filter(pl.col(name).drop_nulls().n_unique().over(key) > 1).drop_nulls(name)
        if rivals.height:
            one = rivals.join(rivals.head(1), on=key, how="semi", nulls_equal=True, maintain_order="left")
            example = example or one.unique(name, keep="first", maintain_order=True).head(2).to_dicts()
            kept = _covering(remaining.drop_nulls(name), name, key)
            before, remaining = remaining, remaining.filter(pl.col(name).fill_null(kept[0]).is_in(kept))
            values = sorted(distinct[name].drop_nulls().unique(), key=id_order)
            choices[name] = Choice(values, kept if len(kept) > 1 else kept[0], _lost(before, remaining))
    if example is None:
        return
    lines = [
        f"more than one likelihood for {pair(example[0] | {'database_id': None})}: "
        f"{place(example[0])} and {place(example[1])}.",
        *(f"  {name} takes the values {listed(choice.values)}" for name, choice in choices.items()),
        *(
            f"The choice of {name} below leaves out {each.lost}."
            for name, each in choices.items()
            if each.lost
        ),
        "Choose with this line under [input] in study.toml. Analyses in a list are monitored apart.",
        f"  {where_line({**settings.input.where, **{name: each.kept for name, each in choices.items()}})}",
    ]
    if "database_id" in choices:
        lines.append('To use every database, leave database_id out and set databases = "pool" under [model].')
    error = RivalAnalyses("\n".join(lines))
    error.choices = choices
    raise error


def _covering(rows: pl.DataFrame, name: str, key: Sequence[str]) -> list[str]:
    """The value that keeps the most comparisons, and any others needed to keep the remaining ones."""
    comparison = [each for each in key if each not in ("period_id", "outcome_id", "database_id")]
    unit = comparison if comparison and name in (*ANALYSIS, "database_id") else key
    groups = rows.group_by(name).agg(unit=pl.struct(unit).hash().unique(), key=pl.struct(key).hash().unique())
    kept: list[str] = []
    covered: set[int] = set()
    taken: set[int] = set()
    for value, units, keys in sorted(groups.rows(), key=lambda row: (-len(row[1]), id_order(row[0]))):
        if not covered.issuperset(units) and ((name in ANALYSIS and comparison) or taken.isdisjoint(keys)):
            kept.append(value)
            covered.update(units)
            taken.update(keys)
    return sorted(kept, key=id_order)


def _lost(before: pl.DataFrame, after: pl.DataFrame) -> str:
    names = [name for name in (*PAIR, *CONTRAST) if name in before.columns]
    gone = {name: {*before[name].drop_nulls().unique()} - {*after[name].unique()} for name in names}
    return "; ".join(
        f"{name.removesuffix('_id').replace('_', ' ')} {listed(sorted(ids, key=id_order))}"
        for name, ids in gone.items()
        if ids
    )


def warn_of_mixing(rows: pl.DataFrame, settings: Settings, issues: Issues) -> None:
    """Warn if an exposure's periods or outcomes come from different analyses or databases."""
    for name in set(_varying(rows, pair_key(settings))).intersection((*ANALYSIS, "database_id")):
        values = pl.col(name).drop_nulls().unique()
        by_exposure = rows.sort(FILE, ROW).group_by("exposure_id").agg(values, pl.col(FILE).first())
        for exposure, found, file in by_exposure.filter(pl.col(name).list.len() > 1).iter_rows():
            shown = listed(sorted(found, key=id_order))
            message = f"exposure {exposure} mixes rows of {name} {shown}, which are fitted as if of one"
            issues.add("warning", file, None, message)
