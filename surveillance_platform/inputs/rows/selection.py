"""The `where` setting: which rows to keep."""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import polars as pl

from surveillance_platform.errors import SettingsError
from surveillance_platform.inputs.columns import column_for, meaning_of
from surveillance_platform.inputs.ids import NONE, clean_id, clean_ids, id_order
from surveillance_platform.inputs.issues import listed
from surveillance_platform.study.input_settings import Where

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
