"""Reads the CDM's rows: those of exposures and events, each under one key, and those of the vocabulary.

A key joins the kind of table and the row's ids, such as a concept and a source concept, with tabs. A row is
loaded once, under its key, so it counts once for an outcome however many of its ids belong to that outcome.
A source value that a definition may match follows them, after `VALUE`.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.ids import clean_code, clean_ids
from surveillance_platform.inputs.record_layouts import DEATH_DATES
from surveillance_platform.records.sources.cdm_tables import COHORT, CdmTable, of_kind
from surveillance_platform.records.sources.table import RecordTable

# "Death" and "Dead", which every row of the table `death` is.
DEATH = ("4306655", "434489")
VALUE = "\n"


def keyed_rows(
    table: RecordTable,
    columns: Sequence[str],
    codes: Collection[str] | None,
    starts: Mapping[str, str],
    tested: Collection[str] = (),
) -> Iterator[pl.DataFrame]:
    """These columns, with the key as `code`. A server sends only the rows that have one of the `codes`.

    `starts` has, for some kinds of table, a pattern of the source values to keep. Those are sent whole.
    """
    ids, is_death = [*filter(table.has, ("code", "source"))], table.kind == "death"
    values = ["source_value"] if table.kind in starts and table.has("source_value") else []
    keep = None if codes is None or is_death or values else ("code", codes)
    narrowed = replace(table, fetch=lambda wanted, _: table.fetch(wanted, keep))
    names = [*filter(table.has, columns), *ids, *values]
    for rows in (
        death_rows(narrowed, names, "date", tested) if is_death else narrowed.read(names, None, tested)
    ):
        own = [pl.lit(each) for each in (table.kind, *(clean_ids(rows[name]) for name in ids))]
        own += map(pl.lit, DEATH if is_death else ())
        key = pl.concat_str(own, separator="\t", ignore_nulls=True)
        if values:
            value = pl.lit(clean_ids(rows["source_value"], clean_code))
            kept = pl.when(value.str.contains(starts[table.kind])).then(value)
            key = pl.concat_str(key, kept, separator=VALUE, ignore_nulls=True)
        rows = rows.drop(*ids, *values).with_columns(code=key)
        yield rows.drop_nulls("date") if is_death else rows


def ids_in(key: str, most: int | None = None) -> list[str]:
    """The ids in a key, with the row's own concept first. The concept 0 means none, and is dropped."""
    kind, *ids = key.partition(VALUE)[0].split("\t")
    return [each for each in ids[:most] if each != "0" or kind == COHORT]


def death_rows(
    table: RecordTable, columns: Sequence[str], day: str, tested: Collection[str] = ()
) -> Iterator[pl.DataFrame]:
    """These columns, and the date of death as `day`. Its time is read only if some date is blank."""

    def written(name: str) -> pl.Expr:
        text = pl.col(name).cast(pl.String)
        return pl.when(text.str.contains("[0-9]")).then(text)

    if not (dates := [*filter(table.has, DEATH_DATES)]):
        raise InputError(f"{table.label} is no death table of the CDM: it needs the column death_date")
    first = (rows.select(written(dates[0])).to_series() for rows in table.read(dates[:1]))
    if len(dates) > 1 and not sum(days.null_count() for days in first):
        dates.pop()
    for rows in table.read([*columns, *dates], tested=tested):
        yield rows.select(pl.exclude(dates), pl.coalesce(map(written, dates)).alias(day))


class KeyIndex:
    """Which keys a table has. A file is scanned once. A server is asked only about the ids in question."""

    def __init__(self, is_server: bool) -> None:
        self._is_server = is_server
        self.starts: Mapping[str, str] = {}  # as in `keyed_rows`, and set before any table is scanned
        self._whole: dict[tuple[str, ...], dict[str, set[str]]] = {}

    def keys(self, table: CdmTable, codes: Collection[str] | None) -> dict[str, set[str]]:
        """The keys with each id: at least with each of the `codes`, or with every id for None.

        A source value is among the ids, after `VALUE`.
        """
        labels, codes = tuple(part.label for part in table.parts), codes if self._is_server else None
        if labels in self._whole:
            return self._whole[labels]
        found = defaultdict(set)
        batches = (
            rows
            for part in table.parts
            for rows in keyed_rows(replace(part, read_as={}), [], codes, self.starts)
        )
        for key in {key for rows in batches for key in rows["code"].unique()}:
            _, mark, value = key.partition(VALUE)
            for each in (*ids_in(key), *([mark + value] if mark else [])):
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

    def ancestry(self, ids: Collection[str]) -> tuple[dict[str, dict[str, int]], dict[str, Concept]]:
        """The levels from each concept up to each of its ancestors, and those ancestors' concepts."""
        # Copies are read, so that the tables keep their counts of the rows that found doses and events.
        links, concepts = ([replace(t, read_as={}) for t in own] for own in (self._ancestor, self._concept))
        above: dict[str, dict[str, int]] = defaultdict(dict)
        for each, ancestor, levels in _looked_up(links, ["code", "ancestor", "levels"], ids):
            steps = int(levels) if levels.isdecimal() else int(each != ancestor)
            above[each][ancestor] = min(steps, above[each].get(ancestor, steps))
        rows = _looked_up(concepts, ["code", *Concept._fields], set[str]().union(*above.values()))
        return dict(above), {each: Concept(*fields) for each, *fields in sorted(rows, reverse=True)}

    def by_code(self, pattern: str) -> dict[str, dict[str, set[str]]]:
        """By vocabulary and `concept_code`: the ids of the concepts whose code has a pattern."""
        found: dict[str, dict[str, set[str]]] = {}
        for table in (table for table in self._concept if table.has("own_code")):
            for rows in table.read(["vocabulary", "own_code", "code"]):
                rows = rows.filter(pl.col("own_code").cast(pl.String).str.contains(pattern)).drop_nulls(
                    "code"
                )
                cells = (
                    clean_ids(rows["vocabulary"]),
                    clean_ids(rows["own_code"], clean_code),
                    clean_ids(rows["code"]),
                )
                for vocabulary, code, each in zip(*cells, strict=True):
                    found.setdefault(vocabulary or "", {}).setdefault(code or "", set()).add(each)
        return found

    def _add_subcodes(self, concepts: dict[str, Concept]) -> None:
        """`concept_ancestor` has no source concepts. In the ICD, I40.1 is a kind of I40."""
        ids = {(concept.vocabulary, concept.own_code): each for each, concept in concepts.items()}
        columns, vocabularies = ["vocabulary", "own_code", "code"], {vocabulary for vocabulary, _ in ids}
        for vocabulary, code, each in _looked_up(self._concept, columns, vocabularies):
            for length in range(1, len(code)):
                if parent := ids.get((vocabulary, code[:length])):
                    self.families[parent].add(each)
