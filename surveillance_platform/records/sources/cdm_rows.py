"""Reads the CDM's rows: those of exposures and events, each under one key, and those of the vocabulary.

A key joins the kind of table and the row's ids, such as a concept and a source concept, with tabs. A row is
loaded once, under its key, so it counts once for an outcome however many of its ids belong to that outcome.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.ids import clean_ids
from surveillance_platform.inputs.record_layouts import DEATH_DATES
from surveillance_platform.records.sources.cdm_tables import COHORT, CdmTable, of_kind
from surveillance_platform.records.sources.table import RecordTable

# "Death" and "Dead", which every row of the table `death` is.
DEATH = ("4306655", "434489")


def keyed_rows(
    table: RecordTable, columns: Sequence[str], codes: Collection[str] | None
) -> Iterator[pl.DataFrame]:
    """These columns, with the key as `code`. A server sends only the rows that have one of the `codes`."""
    ids, is_death = [*filter(table.has, ("code", "source"))], table.kind == "death"
    keep = None if codes is None or is_death else ("code", codes)
    narrowed = replace(table, fetch=lambda wanted, _: table.fetch(wanted, keep))
    read = partial(death_rows, day="date") if is_death else RecordTable.read
    for rows in read(narrowed, [*filter(table.has, columns), *ids]):
        own = [pl.lit(each) for each in (table.kind, *(clean_ids(rows[name]) for name in ids))]
        own += map(pl.lit, DEATH if is_death else ())
        rows = rows.drop(ids).with_columns(code=pl.concat_str(own, separator="\t", ignore_nulls=True))
        yield rows.drop_nulls("date") if is_death else rows


def ids_in(key: str, most: int | None = None) -> list[str]:
    """The ids in a key, with the row's own concept first. The concept 0 means none, and is dropped."""
    kind, *ids = key.split("\t")
    return [each for each in ids[:most] if each != "0" or kind == COHORT]


def death_rows(table: RecordTable, columns: Sequence[str], day: str) -> Iterator[pl.DataFrame]:
    """These columns, and the date of death as `day`. Its time is read only if some date is blank."""

    def written(name: str) -> pl.Expr:
        text = pl.col(name).cast(pl.String)
        return pl.when(text.str.contains("[0-9]")).then(text)

    if not (dates := [*filter(table.has, DEATH_DATES)]):
        raise InputError(f"{table.label} is no death table of the CDM: it needs the column death_date")
    first = (rows.select(written(dates[0])).to_series() for rows in table.read(dates[:1]))
    if len(dates) > 1 and not sum(days.null_count() for days in first):
        dates.pop()
    for rows in table.read([*columns, *dates]):
        yield rows.select(pl.exclude(dates), pl.coalesce(map(written, dates)).alias(day))


class KeyIndex:
    """Which keys a table has. A file is scanned once. A server is asked only about the ids in question."""

    def __init__(self, is_server: bool) -> None:
        self._is_server = is_server
        self._whole: dict[tuple[str, ...], dict[str, set[str]]] = {}

    def keys(self, table: CdmTable, codes: Collection[str] | None) -> dict[str, set[str]]:
        """The keys with each id: at least with each of the `codes`, or with every id for None."""
        labels, codes = tuple(part.label for part in table.parts), codes if self._is_server else None
        if labels in self._whole:
            return self._whole[labels]
        found = defaultdict(set)
        batches = (rows for part in table.parts for rows in keyed_rows(replace(part, read_as={}), [], codes))
        for key in {key for rows in batches for key in rows["code"].unique()}:
            for each in ids_in(key):
                found[each].add(key)
        if codes is None:
            self._whole[labels] = dict(found)
        return dict(found)


class Concept(NamedTuple):
    """A field that the table `concept` leaves blank, or does not have, is empty."""

    name: str
    vocabulary: str
    domain: str
    standard: str
    own_code: str


def _looked_up(
    tables: Sequence[RecordTable], columns: Sequence[str], ids: Collection[str]
) -> Iterator[tuple[str, ...]]:
    """These columns, for these ids in the first. Cells that are blank or absent are empty."""
    for table in tables if ids else ():
        for rows in table.read(filter(table.has, columns), (columns[0], ids)):
            cells = [
                (clean_ids(rows[name]) if table.has(name) else pl.lit("")).alias(name) for name in columns
            ]
            yield from (row for row in rows.with_columns(cells)[columns].fill_null("").rows() if row[0])


def names_in(tables: Sequence[RecordTable], ids: Collection[str]) -> dict[str, str]:
    return {row[0]: row[1] for row in _looked_up(tables, ["code", "name"], ids)}


class Vocabulary:
    """The concepts that were looked up with `add`. A concept's family is itself and its descendants."""

    def __init__(self, tables: Sequence[RecordTable]) -> None:
        self._concept, self._ancestor = of_kind(tables, "concept"), of_kind(tables, "concept_ancestor")
        self.concepts: dict[str, Concept] = {}
        self.families: dict[str, set[str]] = defaultdict(set)
        # The ids that `concept_ancestor` has.
        self.ancestors: set[str] = set()

    def add(self, ids: Collection[str]) -> None:
        rows = sorted(_looked_up(self._concept, ["code", *Concept._fields], ids), reverse=True)
        concepts = {each: Concept(*fields) for each, *fields in rows}
        self.concepts |= concepts
        for each in ids:
            self.families[each].add(each)
        for ancestor, descendant in _looked_up(self._ancestor, ["ancestor", "code"], ids):
            self.families[ancestor].add(descendant)
            self.ancestors.add(ancestor)
        self._add_subcodes(
            {k: c for k, c in concepts.items() if c.vocabulary.startswith("ICD") and c.own_code}
        )

    def _add_subcodes(self, concepts: dict[str, Concept]) -> None:
        """`concept_ancestor` has no source concepts. In the ICD, I40.1 is a kind of I40."""
        ids = {(concept.vocabulary, concept.own_code): each for each, concept in concepts.items()}
        columns, vocabularies = ["vocabulary", "own_code", "code"], {vocabulary for vocabulary, _ in ids}
        for vocabulary, code, each in _looked_up(self._concept, columns, vocabularies):
            for length in range(1, len(code)):
                if parent := ids.get((vocabulary, code[:length])):
                    self.families[parent].add(each)
