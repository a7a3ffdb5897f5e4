"""A table of records, wherever it is kept."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import Headings, letters
from surveillance_platform.inputs.ids import clean_ids
from surveillance_platform.inputs.record_layouts import RecordLayout, key_for, known_headings
from surveillance_platform.inputs.rows.extraction import refuse_rival_headings
from surveillance_platform.study.input_settings import InputSettings

Keep = tuple[str, Collection[str]] | None
"""One of our columns, and the ids in it whose rows are wanted."""
_ROWS_AT_ONCE = 400_000


@dataclass
class RecordTable:
    """`fetch({position: name}, keep)` streams those columns, with each row's number, at every call.

    It may use `keep` to fetch less.
    """

    label: str
    header: Sequence[str]
    layout: RecordLayout
    fetch: Callable[[Mapping[int, str], Keep], Iterator[pl.DataFrame]]
    # What each column was read as, by its position, and how many rows were kept.
    read_as: dict[int, str] = field(default_factory=dict)
    kept: int = 0

    @property
    def kind(self) -> str:
        return self.layout.kind

    @property
    def name(self) -> str:
        """The table's own name, without its folder or extension."""
        return self.label.rpartition("/")[2].partition(".")[0].lower()

    def has(self, name: str) -> bool:
        return name in self.layout.columns

    def heading(self, name: str) -> str:
        return self.header[self._place(name)]

    def read(self, names: Iterable[str], keep: Keep = None) -> Iterator[pl.DataFrame]:
        """These columns, in large batches. A name is one of the layout's, or else a heading."""
        places = {name: self._place(name) for name in names}
        wanted = {at: name for name, at in reversed(places.items())}
        self.read_as |= wanted
        twins = {name: pl.col(wanted[at]) for name, at in places.items() if wanted[at] != name}
        self.kept = 0
        ids = pl.Series(sorted(keep[1]) if keep else [], dtype=pl.String).implode()
        for batch in _gathered(self.fetch(wanted, keep)):
            rows = batch.with_columns(**twins)
            if keep:
                rows = rows.filter(clean_ids(rows[keep[0]]).is_in(ids).fill_null(True))
            self.kept += rows.height
            if rows.height:
                yield rows

    def _place(self, name: str) -> int:
        places = self.layout.columns.get(name) or [
            at for at, cell in enumerate(self.header) if letters(cell) == letters(name)
        ]
        if not places:
            known = known_headings(self.header, Headings(InputSettings()))
            raise InputError(f"{self.label} has no column {name}. Its columns: {known}")
        refuse_rival_headings(self.label, name, key_for(self.kind, name), [self.header[at] for at in places])
        return places[0]


def _gathered(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    held: list[pl.DataFrame] = []
    for batch in batches:
        if held and (batch.schema != held[0].schema or sum(map(len, held)) >= _ROWS_AT_ONCE):
            yield pl.concat(held, rechunk=True)
            held = []
        held.append(batch)
    if held:
        yield pl.concat(held, rechunk=True)
