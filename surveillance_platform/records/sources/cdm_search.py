"""Where the rows of each monitored id are: the one rule for exposures and outcomes, in files and on a server.

An id is looked for in every table. As a concept, it has the rows of its family in all the clinical tables
together. As a cohort, it has its rows in one cohort table. An id that could be either stops the reading.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, NoReturn

from surveillance_platform.errors import InputError, NoDataError, SettingsError
from surveillance_platform.inputs.ids import id_order
from surveillance_platform.inputs.issues import Issues, listed
from surveillance_platform.records.sources.catalogue import Wanted
from surveillance_platform.records.sources.cdm_rows import DEATH, KeyIndex, Vocabulary, ids_in, names_in
from surveillance_platform.records.sources.cdm_tables import (
    COHORT,
    CdmTable,
    definitions_of,
    of_kind,
    setting_line,
    whole_tables,
)
from surveillance_platform.records.sources.table import RecordTable
from surveillance_platform.study.records_settings import RecordsSettings

# The table in which the CDM keeps the concepts of each domain.
DOMAINS = {
    "Drug": "drug_exposure",
    "Condition": "condition_occurrence",
    "Procedure": "procedure_occurrence",
    "Device": "device_exposure",
    "Observation": "observation",
    "Measurement": "measurement",
    "Death": "death",
}
# An era table is made from another, and stands in for it.
_ERAS = {"drug_era": "drug_exposure", "condition_era": "condition_occurrence"}

Homes = dict[CdmTable, set[str]]
"""The tables that have rows of an id, with the keys of those rows."""


class Role(NamedTuple):
    """What is searched for: the spool's table `name`, the setting `key`, and the usual `era` table."""

    name: str
    key: str
    era: str

    @property
    def kind(self) -> str:
        """The usual table."""
        return _ERAS[self.era]


EXPOSURES = Role("doses", "exposure_table", "drug_era")
OUTCOMES = Role("events", "outcome_table", "condition_era")


class Search:
    """Finds the tables and keys (`homes`) that hold each exposure's rows, or each outcome's."""

    def __init__(
        self,
        role: Role,
        wanted: Wanted,
        tables: Sequence[RecordTable],
        index: KeyIndex,
        settings: RecordsSettings,
        issues: Issues,
    ) -> None:
        self.role, self.wanted, self.vocabulary = role, wanted, Vocabulary(tables)
        self.homes: dict[str, Homes] = {}
        self.names: dict[str, str] = {}
        self._all, self.index, self._issues = tables, index, issues
        self._said = getattr(settings, role.key)
        eras = _ERAS if self._said else [role.era]
        self.tables = whole_tables(of_kind(tables, *DOMAINS.values(), *eras, COHORT), role.key, self._said)
        self._usual = [t for kind in (role.kind, role.era) for t in self.tables if t.kind == kind]

    def run(self, defined: Mapping[str, Homes]) -> None:
        """`defined` has the rows of the definitions, which are found apart."""
        if not self.tables:
            raise NoDataError(f"the CDM has no table {self.role.kind}, {self.role.era} or {COHORT}")
        self.homes |= {name: homes for name, homes in defined.items() if homes}
        found = self.locate(self.wanted.ids - defined.keys(), self.tables)
        self.settle(found, self.wanted.of_interest or self.wanted.ids)
        if self.wanted.takes_rest:
            self._take_rest()
        if not self.homes and (found or not defined):
            whose = f" for {listed(sorted(found, key=id_order))}" if found else ""
            raise InputError(
                f"the CDM has no {self.role.name}{whose}, in {self._searched}; check "
                "the ids under [monitor], or name the table under [records], like "
                f'{self.role.key} = "results.cohort"'
            )
        self._name_ids(sorted(found.keys() - self.homes.keys(), key=id_order))

    @property
    def used(self) -> list[CdmTable]:
        used = {table for homes in self.homes.values() for table in homes}
        return [table for table in self.tables if table in used]

    @property
    def is_narrowed(self) -> bool:
        """Whether the settings name the tables to search."""
        return bool(self._said)

    @property
    def _searched(self) -> str:
        return listed([table.setting[0] for table in self.tables])

    def locate(self, ids: Collection[str], tables: Sequence[CdmTable]) -> dict[str, Homes]:
        if not _are_cohorts(tables):
            self.vocabulary.add(ids)
        found: dict[str, Homes] = {each: {} for each in sorted(ids, key=id_order)}
        for table in sorted(tables, key=lambda table: table.kind in _ERAS):
            asked = {
                each: {each} if table.kind == COHORT else self.vocabulary.families[each]
                for each, homes in found.items()
                if not any(home.kind == _ERAS.get(table.kind) for home in homes)
            }
            keys = self.index.keys(table, set[str]().union(*asked.values())) if asked else {}
            for each, codes in asked.items():
                if own := {key for code in codes for key in keys.get(code, ())}:
                    found[each][table] = own
        return found

    def settle(self, found: dict[str, Homes], leading: Collection[str]) -> None:
        """Decide whether each id is a cohort or a concept.

        One that is both follows the order of tables in the setting, or else is read as the `leading` ids are.
        """
        for each in sorted(filter(found.__getitem__, found), key=lambda each: each not in leading):
            homes = found[each]
            if len({table.kind == COHORT for table in homes}) > 1:
                if len(self._said or ()) > 1:
                    deciding = [next(table for table in self.tables if table in homes)]
                else:
                    deciding = [] if each in leading else [t for i in leading for t in self.homes.get(i, ())]
                if len(ways := {table.kind == COHORT for table in deciding}) != 1:
                    self._refuse(each, found)
                homes = {table: keys for table, keys in homes.items() if (table.kind == COHORT) in ways}
            if len({table.kind for table in homes}) < len(homes):
                self._refuse(each, found | {each: homes})
            self.homes[each] = homes

    def _refuse(self, each: str, found: dict[str, Homes]) -> NoReturn:
        """Raise for an ambiguous id, offering for each reading a setting that also suits the other ids."""
        homes, everything = found[each], [*self.homes.values(), *filter(None, found.values())]
        kinds = [table.kind for table in homes]
        rivals = [table for table in homes if table.kind == COHORT or kinds.count(table.kind) > 1]
        ways = [[table] for table in rivals]
        if COHORT in kinds and (concepts := [table for table in homes if table not in rivals]):
            ways.append(concepts)

        def line(way: list[CdmTable]) -> str:
            are_cohorts, taken = _are_cohorts(way), {table.kind for table in way}
            needed = [
                table
                for own in everything
                for table in own
                if table.kind not in taken
                and ((table.kind == COHORT) == are_cohorts or not any(other in way for other in own))
            ]
            usual = [] if are_cohorts else [table for table in self._usual[:1] if table.kind not in taken]
            return setting_line(
                self.role.key, (n for table in (*way, *usual, *needed) for n in table.setting)
            )

        parts = [table for table in rivals if kinds.count(table.kind) > 1]
        raise SettingsError(
            f"the id {each} has rows in {' and in '.join(table.label for table in homes)}, where it need not "
            f"mean the same. Under [records], set {' or '.join(map(line, ways))}"
            + (f"; if they are parts of one table, {line(parts)}" if parts else "")
        )

    def _take_rest(self) -> None:
        """Add all other cohorts if the ids of interest are cohorts, or else the usual table's concepts."""
        leading = [t for each in self.wanted.of_interest or self.wanted.ids for t in self.homes.get(each, ())]
        cohorts = [table for table in self.tables if table.kind == COHORT]
        concepts = [table for table in self.tables if table.kind != COHORT]
        choices = [[table for table in self._usual if table.kind == usual.kind] for usual in self._usual]
        choices += [concepts if self._said else [], [] if leading else cohorts]
        for tables in [[*{*leading}]] if _are_cohorts(leading) else choices:
            keys = (key for table in tables for own in self.index.keys(table, None).values() for key in own)
            headings = {part.heading("code") for t in tables for part in t.parts if part.has("code")}
            if met := {each for key in keys for each in ids_in(key, 1)} - headings:
                self.settle(
                    self.locate(
                        met - self.wanted.ids - self.homes.keys(),
                        cohorts if _are_cohorts(tables) else concepts,
                    ),
                    (),
                )
                return

    def _name_ids(self, rowless: list[str]) -> None:
        """Name the ids. One with no rows is monitored only if its rows would have been found."""
        names = {each: concept.name for each, concept in self.vocabulary.concepts.items()}
        ids = [*self.homes, *rowless]
        defined = {t: names_in(definitions_of(t, self._all), ids) for t in self.used if t.kind == COHORT}
        for each in rowless:
            table = next((table for table in defined if each in defined[table]), None)
            if table is None and each not in names:
                continue
            if table or not (doubt := self._doubt(each)):
                self.homes[each] = {table: set()} if table else {}
                self._issues.add(
                    "warning", self.used[0].label, None, f"the id {each} has no {self.role.name} at all"
                )
            elif each in self.wanted.of_interest or self.role is EXPOSURES:
                raise InputError(f"the id {each} has no rows in {self._searched}, and {doubt}")
            else:
                message = f"negative control {each} is not monitored: it has no rows, and {doubt}"
                self._issues.add("warning", self.used[0].label, None, message)
        for each, homes in self.homes.items():
            if name := next((defined[table] for table in homes if table in defined), names).get(each):
                self.names[each] = name

    def _doubt(self, each: str) -> str | None:
        """Why a concept may have rows that were not found."""
        concepts = self.vocabulary.concepts
        concept, kind = concepts[each], DOMAINS.get("Death" if each in DEATH else concepts[each].domain)
        key = f"{self.role.key} under [records]"
        if kind is None:
            return (
                f"as a concept its domain is {concept.domain or 'not given'}, which is in no table that is "
                f"read. Check the id, or make it a cohort and name that table with {key}"
            )
        if not any(_ERAS.get(table.kind, table.kind) == kind and table.has_rows for table in self.tables):
            return (
                f"they would be in the table {kind}, which is empty or is not among those. Add it to the "
                + (f"records, and to {key}" if self._said else "records")
            )
        with_rows = (concepts[other] for other, homes in self.homes.items() if homes and other in concepts)
        is_known_source = any(not c.standard and c.vocabulary == concept.vocabulary for c in with_rows)
        if each in self.vocabulary.ancestors or (not concept.standard and is_known_source):
            return None
        return (
            "concept_ancestor does not have it. If it is a source concept, give the standard concept that it "
            "maps to; if not, add its descendants to concept_ancestor"
        )


def _are_cohorts(tables: Iterable[CdmTable]) -> bool:
    return {table.kind for table in tables} == {COHORT}
