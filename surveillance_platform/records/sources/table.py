"""A table of records, in a file or on a server, and the dictionary encoding of its columns."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import OTHER, ROW, Headings, letters
from surveillance_platform.inputs.ids import clean_ids
from surveillance_platform.inputs.issues import and_more
from surveillance_platform.inputs.record_headings import key_for, numbered
from surveillance_platform.inputs.record_layouts import LEADING, RecordLayout, known_headings
from surveillance_platform.inputs.rows.extraction import refuse_rival_headings
from surveillance_platform.inputs.rows.selection import Selection, toml_text
from surveillance_platform.study.input_settings import InputSettings

Keep = tuple[str, Collection[str]] | None
"""One of our columns, and the ids in it whose rows are wanted."""
BLANK = r"(?i)^\s*(|na|n/a|#n/a|nan|nat|null|none|\.|\\n)\s*$"
_ROWS_AT_ONCE = 400_000


@dataclass
class RecordTable:
    """A table of records, in a file or on a server. It can be read any number of times.

    `fetch({position: name}, keep)` streams those columns, with each row's number. It may use `keep` to fetch
    fewer rows.
    """

    label: str
    header: Sequence[str]
    layout: RecordLayout
    fetch: Callable[[Mapping[int, str], Keep], Iterator[pl.DataFrame]]
    # What each column was read as, by its position, and how many rows were kept.
    read_as: dict[int, str] = field(default_factory=dict)
    kept: int = 0
    # The study's `[input]`, as it holds for this table, and how many rows its `where` left out.
    settings: InputSettings = field(default_factory=InputSettings)
    dropped: int = 0

    @property
    def kind(self) -> str:
        return self.layout.kind

    @property
    def name(self) -> str:
        """The table's own name, without its folder or extension."""
        return self.label.rpartition("/")[2].partition(".")[0].lower()

    @property
    def sets(self) -> tuple[RecordLayout, ...]:
        """A layout for each of the doses, events or spells that a row may hold."""
        return (self.layout, *self.layout.further)

    @property
    def repeated(self) -> list[str]:
        """The columns that a row has several of, such as `date` in `dose1_date` and `dose2_date`."""
        first = self.layout.columns
        return [name for name in LEADING if any(s.columns.get(name) != first.get(name) for s in self.sets)]

    @property
    def filters(self) -> dict[str, int]:
        """The place of each column that `where` names."""
        return self.places_of(self.settings.where)

    def places_of(self, keys: Iterable[str]) -> dict[str, int]:
        """The place of each of these columns that the table has, by its heading or by our name for it."""
        found = {key: self._headed(key) or self.layout.columns.get(key) for key in keys}
        return {key: places[0] for key, places in found.items() if places}

    def has(self, name: str) -> bool:
        return all(name in each.columns or name in each.fixed for each in self.sets)

    def has_one(self, name: str) -> bool:
        """Whether it has this column, and no other that could be taken for it."""
        return self.has(name) and all(name in s.fixed or len(s.columns[name]) == 1 for s in self.sets)

    def has_heading(self, heading: str) -> bool:
        return bool(self._headed(heading))

    def heading(self, name: str) -> str:
        places = dict.fromkeys(self._place(name, each) for each in self.sets if name not in each.fixed)
        return " or ".join(self.header[at] for at in places) or name

    def own_setting(self, line: str) -> str:
        """A line of `[input]`, written so that it holds for this table alone."""
        return f"tables.{toml_text(self.label)}.{line}"

    def read(
        self, names: Iterable[str], keep: Keep = None, tested: Iterable[str] = (), lax: Collection[str] = ()
    ) -> Iterator[pl.DataFrame]:
        """These columns, in large batches. A name is one of the layout's, or else a heading.

        Each column of `tested` that applies to a batch comes with it, under its name after `OTHER`. No
        cell of a `lax` column is refused.
        """
        names, further = list(names), self.places_of(tested)
        sets = self.sets if {*names} & {*LEADING} else self.sets[:1]
        places = [
            {name: self._place(name, each) for name in names if name not in each.fixed} for each in sets
        ]
        self.read_as |= {at: key for key, at in further.items() if at not in self.read_as}
        self.read_as |= {at: name for own in places for name, at in reversed(own.items())}
        wanted = {
            at: OTHER * (name in lax) + (name if own is places[0] else f"{name} {at}")
            for own in places[::-1]
            for name, at in own.items()
        }
        wanted = {at: f"{OTHER}{at}" for at in (*self.filters.values(), *further.values())} | wanted
        self.kept = self.dropped = 0
        ids = pl.Series(sorted(keep[1]) if keep else [], dtype=pl.String).implode()
        for batch in _gathered(self.fetch(wanted, keep)):
            for layout, own in zip(sets, places, strict=True):
                present = self._filled(batch, layout, wanted) if len(sets) > 1 else batch
                rows = self._passing(present, layout, wanted)
                self.dropped += present.height - rows.height
                fixed = {name: pl.lit(layout.fixed[name]) for name in names if name in layout.fixed}
                taken = own | {OTHER + key: at for key, at in further.items() if self._is_of(layout, at)}
                rows = rows.select(ROW, **{name: wanted[at] for name, at in taken.items()}).with_columns(
                    **fixed
                )
                if keep:
                    rows = rows.filter(clean_ids(rows[keep[0]]).is_in(ids).fill_null(True))
                self.kept += rows.height
                if rows.height:
                    yield rows

    def cells(self, places: Collection[int]) -> Iterator[tuple[int, pl.DataFrame]]:
        """The cells of otherwise unread columns, by position, for the records that `where` keeps."""
        leading = [at for each in self.sets for at in self._leading(each)]
        wanted = {at: f"{OTHER}{at}" for at in (*places, *self.filters.values(), *leading)}
        for batch in _gathered(self.fetch(wanted, None)):
            for layout in self.sets:
                rows = self._passing(
                    self._filled(batch, layout, wanted) if leading else batch, layout, wanted
                )
                for at in (at for at in places if self._is_of(layout, at)):
                    yield at, rows.select(ROW, cell=wanted[at])

    def refuse(self, faulty: pl.DataFrame, message: str) -> None:
        if faulty.height:
            raise InputError(f"{place_text(self.label, faulty[ROW][0])}{and_more(faulty.height)}: {message}")

    def _leading(self, layout: RecordLayout) -> list[int]:
        """The places of the leading columns that are this set's own."""
        return [layout.columns[name][0] for name in self.repeated]

    def _filled(self, rows: pl.DataFrame, layout: RecordLayout, names: Mapping[int, str]) -> pl.DataFrame:
        """The rows in which this numbered set is not blank. Not everyone has a second dose."""
        own = (pl.col(names[at]).cast(pl.String) for at in self._leading(layout) if at in names)
        return rows.filter(pl.any_horizontal(False, *(~cells.str.contains(BLANK) for cells in own)))

    def _passing(self, rows: pl.DataFrame, layout: RecordLayout, names: Mapping[int, str]) -> pl.DataFrame:
        columns = {key: names[at] for key, at in self.filters.items() if self._is_of(layout, at)}
        return Selection(self.settings.where).apply(rows, columns)

    def _is_of(self, layout: RecordLayout, place: int) -> bool:
        """Whether a column applies to a numbered set: `status_2`, and not `status`, to the second dose."""
        stem, number = numbered(self.header[place])
        if number in {each.number for each in self.sets} - {""}:
            return number == layout.number
        return not layout.number or (stem, layout.number) not in map(numbered, self.header)

    def _headed(self, heading: str) -> list[int]:
        return [at for at, cell in enumerate(self.header) if letters(cell) == letters(heading)]

    def _place(self, name: str, layout: RecordLayout) -> int:
        places = layout.columns.get(name) or self._headed(name)
        if not places:
            known = known_headings(self.header, Headings(InputSettings()))
            raise InputError(f"{self.label} has no column {name}. Its columns: {known}")
        refuse_rival_headings(self.label, name, key_for(self.kind, name), [self.header[at] for at in places])
        return places[0]


def place_text(label: str, row: int | None) -> str:
    return label if row is None else f"{label}, row {row}"


def _gathered(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    held: list[pl.DataFrame] = []
    for batch in batches:
        if held and (batch.schema != held[0].schema or sum(map(len, held)) >= _ROWS_AT_ONCE):
            yield pl.concat(held, rechunk=True)
            held = []
        held.append(batch)
    if held:
        yield pl.concat(held, rechunk=True)


@dataclass
class Codebook:
    """Dictionary-encodes a column of text, and keeps each value's first row and its count."""

    counter: Iterator[int] = field(default_factory=count)
    numbers: dict[str, int] = field(default_factory=dict)
    places: dict[str, tuple[str, int | None]] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)

    def encode(self, rows: pl.DataFrame, name: str, table: RecordTable) -> pl.Series:
        distinct = (
            rows.group_by(name, maintain_order=True).agg(pl.col(ROW).first(), pl.len()).drop_nulls(name)
        )
        for text, row, size in distinct.iter_rows():
            if text not in self.numbers:
                self.numbers[text], self.places[text] = next(self.counter), (table.label, row)
            self.counts[text] += size
        texts = distinct[name]
        numbers = pl.Series([self.numbers[text] for text in texts], dtype=pl.Int32)
        return rows[name].replace_strict(texts, numbers, default=None, return_dtype=pl.Int32)

    def rows_with(self, texts: Collection[str]) -> tuple[int | None, int]:
        """The first row that has one of these texts, and the number of such rows."""
        return self.places[min(texts, key=self.numbers.__getitem__)][1], sum(self.counts[t] for t in texts)
