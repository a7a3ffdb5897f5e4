"""The `where` setting: which rows to keep."""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import polars as pl

from surveillance_platform.errors import SettingsError
from surveillance_platform.inputs.columns import column_names
from surveillance_platform.inputs.ids import clean_id, id_order
from surveillance_platform.inputs.issues import listed
from surveillance_platform.study.input_settings import Where

_MOST_SEEN = 200


@dataclass
class Selection:
    """Filters rows whose ids are clean, and remembers the values it saw. Letter case does not matter."""

    where: Where
    seen: dict[str, set[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        names = column_names(list(self.where))
        if len(set(names)) < len(names):
            raise SettingsError(f"[input] where names one column twice: {listed(list(self.where))}")
        self.wanted = {
            name: [(clean_id(v) or v).lower() for v in ((values,) if isinstance(values, str) else values)]
            for name, values in zip(names, self.where.values(), strict=True)
        }

    def apply(self, rows: pl.DataFrame, columns: Collection[str]) -> pl.DataFrame:
        """The rows that pass on those of `columns` that `where` names."""
        conditions = []
        for name in self.wanted.keys() & columns:
            values = rows[name].unique().drop_nulls().cast(pl.String)
            self.note(name, values.head(_MOST_SEEN))
            matching = values.filter(values.str.to_lowercase().is_in(self.wanted[name]))
            conditions.append(pl.col(name).cast(pl.String).is_in(matching.to_list()))
        return rows.filter(conditions) if conditions else rows

    def note(self, name: str, values: Iterable[str]) -> None:
        if len(seen := self.seen.setdefault(name, set())) < _MOST_SEEN:
            seen.update(values)

    def check(self, kept: int) -> None:
        """Refuse a `where` that names no column of the data, or keeps none of it."""
        for name, spelled in zip(self.wanted, self.where, strict=True):
            if name not in self.seen:
                raise SettingsError(f"[input] where names {spelled}, but no table of data has that column")
        if self.wanted and not kept:
            found = "; ".join(f"{n} {listed(sorted(self.seen[n], key=id_order))}" for n in self.wanted)
            raise SettingsError(f"[input] {where_line(self.where)} keeps no row. The input has {found}")


def toml_value(value: str | Collection[str]) -> str:
    """An id, or a list of them, as `study.toml` spells it."""
    if not isinstance(value, str):
        return f"[{', '.join(map(toml_value, value))}]"
    if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", value):
        return value
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def where_line(where: Mapping[str, str | Collection[str]]) -> str:
    keys = [name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name) for name in where]
    entries = (f"{key} = {toml_value(value)}" for key, value in zip(keys, where.values(), strict=True))
    return f"where = {{ {', '.join(entries)} }}"
