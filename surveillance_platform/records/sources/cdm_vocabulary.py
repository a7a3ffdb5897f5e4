"""What the CDM's vocabulary says of some ids."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from surveillance_platform.inputs.ids import clean_ids
from surveillance_platform.records.sources.cdm_tables import of_kind
from surveillance_platform.records.sources.table import RecordTable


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
