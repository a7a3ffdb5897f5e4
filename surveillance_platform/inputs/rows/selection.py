"""The `where` setting: filters rows, and proposes a `where` if a pair has several analyses or databases."""

import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.inputs.columns import (
    ANALYSIS,
    CONTRAST,
    FILE,
    ROW,
    VARIANTS,
    column_for,
    meaning_of,
)
from surveillance_platform.inputs.ids import NONE, clean_id, clean_ids, id_order
from surveillance_platform.inputs.issues import Issues, listed, pair, place
from surveillance_platform.study import Settings
from surveillance_platform.study.input_settings import Where
from surveillance_platform.tables import LOOK, PAIR

_MOST_SEEN = 200
# A row also passes if its value in the second column is one that is wanted of the first.
_ALSO_KNOWN_AS = {"database_id": "database_name", "period_id": "period_text"}


@dataclass
class Selection:
    """Filters rows, and remembers the values it saw under each key. Letter case does not matter."""

    where: Where
    seen: dict[str, set[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len({meaning_of(key, usual=False) for key in self.where}) < len(self.where):
            raise SettingsError(f"[input] where names one column twice: {listed(list(self.where))}")
        self._wanted = {
            key: [(clean_id(v) or NONE).lower() for v in ((values,) if isinstance(values, str) else values)]
            for key, values in self.where.items()
        }

    def columns(self, written: Mapping[str, str]) -> dict[str, str]:
        """The column that each key of `where` names. `written` has each column's heading."""
        return {key: name for key in self.where if (name := column_for(key, written))}

    def apply(self, rows: pl.DataFrame, columns: Mapping[str, str]) -> pl.DataFrame:
        """The rows that pass on these keys and their columns."""
        passes = []
        for key, name in columns.items():
            either = []
            for each in {name, _ALSO_KNOWN_AS.get(name, name)}.intersection(rows.columns):
                distinct = rows[each].unique()
                values = clean_ids(distinct)
                values = values.fill_null(NONE) if each == name else values
                self.note(key, values.drop_nulls().head(_MOST_SEEN))
                matching = distinct.filter(values.str.to_lowercase().is_in(self._wanted[key]))
                either.append(pl.col(each).is_in(matching.implode(), nulls_equal=True))
            passes.append(pl.any_horizontal(either))
        return rows.filter(passes) if passes else rows

    def note(self, key: str, values: Iterable[str]) -> None:
        if len(seen := self.seen.setdefault(key, set())) < _MOST_SEEN:
            seen.update(values)

    def check(self, kept: int) -> None:
        """Refuse a `where` that keeps none of the data, or names no column of it."""
        found = "; ".join(f"{key} {listed(sorted(seen, key=id_order))}" for key, seen in self.seen.items())
        if found and not kept:
            raise SettingsError(f"[input] {where_line(self.where)} keeps no row. The input has {found}")
        for key in self.where:
            if key not in self.seen:
                raise SettingsError(f"[input] where names {key}, but no table of data has that column")


def toml_value(value: str | Collection[str]) -> str:
    """An id, or a list of them, as `study.toml` spells it."""
    if not isinstance(value, str):
        return f"[{', '.join(map(toml_value, value))}]"
    return value if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", value) else toml_text(value)


def toml_text(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def where_line(where: Mapping[str, str | Collection[str]]) -> str:
    keys = [name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name) for name in where]
    entries = (f"{key} = {toml_value(value)}" for key, value in zip(keys, where.values(), strict=True))
    return f"where = {{ {', '.join(entries)} }}"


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
