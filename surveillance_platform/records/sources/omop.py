"""The OMOP CDM, versions 5.3 and 5.4. An id stands for its concept and that concept's descendants."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import polars as pl

from surveillance_platform.errors import InputError, NoDataError, SettingsError
from surveillance_platform.inputs.ids import clean_ids, id_order
from surveillance_platform.inputs.issues import listed
from surveillance_platform.records.sources.catalogue import Catalogue, Wanted
from surveillance_platform.records.sources.line_lists import stage_deaths, stage_people
from surveillance_platform.records.sources.staging import Staging
from surveillance_platform.records.sources.table import RecordTable

COHORT = "cohort"
_KINDS = {
    "doses": ("drug_exposure", "drug_era", COHORT),
    "events": ("condition_occurrence", "condition_era", COHORT),
}
_KEYS = {"doses": "exposure_table", "events": "outcome_table"}
_NO_CONCEPT = "0"


def stage_cdm(
    tables: Sequence[RecordTable], wanted: tuple[Wanted, Wanted], staging: Staging
) -> tuple[Catalogue, Catalogue]:
    """The exposures and the outcomes."""
    if staging.settings.records.doses:
        raise SettingsError("[records] doses needs a column dose, which the CDM does not have")
    for kind in ("person", "observation_period"):
        if not _of_kind(tables, kind):
            raise NoDataError(f"the CDM has no table {kind}")
    for table in _of_kind(tables, "person"):
        stage_people("persons", table, [], staging)
    for table in _of_kind(tables, "observation_period"):
        _stage_rows("spells", table, ["person_id", "start_date", "end_date"], None, staging)
    for table in _of_kind(tables, "death"):
        stage_deaths(table, staging)
    exposures, of_exposures = _stage("doses", tables, wanted[0], staging)
    outcomes, of_outcomes = _stage("events", tables, wanted[1], staging)
    if of_exposures[0] is of_outcomes[0]:
        if wanted[0].takes_rest:
            raise SettingsError("[monitor] exposures must say which of the cohorts are exposures")
        ids = outcomes.members.keys() - (exposures.members.keys() - wanted[1].ids)
        outcomes = replace(outcomes, members={each: outcomes.members[each] for each in ids})
    return exposures, _without_relatives(outcomes, wanted[1], of_outcomes[0].label, staging)


def _of_kind(tables: Sequence[RecordTable], kind: str) -> list[RecordTable]:
    return [table for table in tables if table.kind == kind]


def _stage_rows(
    name: str, table: RecordTable, columns: list[str], codes: Collection[str] | None, staging: Staging
) -> None:
    headings = {column: table.heading(column) for column in columns}
    for rows in table.read(columns, None if codes is None else ("code", codes)):
        staging.add(name, table, rows, headings)


def _candidates(name: str, tables: Sequence[RecordTable], staging: Staging) -> list[list[RecordTable]]:
    """The tables that may hold doses or events, by kind, best first."""
    key, kinds = _KEYS[name], _KINDS[name]
    usable = [table for table in tables if table.kind in kinds]
    if chosen := getattr(staging.settings.records, key):
        named = _of_kind(usable, chosen.lower()) or [t for t in usable if t.name == chosen.lower()]
        if not named:
            choices = listed(sorted({table.name for table in usable})) or "none"
            raise SettingsError(f'[records] {key} is "{chosen}"; the tables that it can be are: {choices}')
        return [named]
    if not usable:
        raise NoDataError(f"the CDM has no table {', '.join(kinds[:-1])} or {kinds[-1]}")
    return [found for kind in kinds if (found := _of_kind(usable, kind))]


def _stage(
    name: str, tables: Sequence[RecordTable], wanted: Wanted, staging: Staging
) -> tuple[Catalogue, list[RecordTable]]:
    """Stage the first kind of table that has a row for any of the ids that are named."""
    needs_end = name == "doses" and staging.settings.records.needs_end_date
    columns = ["person_id", "code", "date", *(["end_date"] if needs_end else [])]
    candidates, concepts = _candidates(name, tables, staging), _descendants(tables, wanted.ids)
    for own in candidates:
        members = {each: {each} for each in wanted.ids} if own[0].kind == COHORT else concepts
        codes = set[str]().union(*members.values())
        if wanted.takes_rest and codes and own is not candidates[-1] and not _has_any(own, codes):
            continue
        for table in own:
            _stage_rows(name, table, columns, None if wanted.takes_rest else codes, staging)
        if met := {*staging.codes(name)}:
            break
    else:
        whose = f" for {listed(sorted(wanted.ids, key=id_order))}" if wanted.ids else ""
        searched = listed([table.label for own in candidates for table in own])
        raise InputError(f"the CDM has no {name}{whose}, in {searched}; check the ids under [monitor]")
    is_cohort = own[0].kind == COHORT
    if wanted.takes_rest:
        rest = met - wanted.ids - {_NO_CONCEPT}
        members = members | ({each: {each} for each in rest} if is_cohort else _descendants(tables, rest))
    names = _names(tables, "cohort_definition" if is_cohort else "concept", members)
    staging.issues.add("info", own[0].label, None, f"the {name} are read from this table")
    if not is_cohort and not any(table.kept for table in _of_kind(tables, "concept_ancestor")):
        message = "concept_ancestor is absent or has none of these concepts, so no descendant is counted"
        staging.issues.add("warning", own[0].label, None, message)
    # An id with no rows is known if the vocabulary has it.
    known = {each: codes for each, codes in members.items() if met & codes or each in names}
    return Catalogue(known, names, met), own


def _has_any(tables: list[RecordTable], codes: set[str]) -> bool:
    found = (table.read(["person_id", "code"], ("code", codes)) for table in tables)
    return sum(rows.height for batches in found for rows in batches) > 0


def _pairs(tables: Sequence[RecordTable], columns: list[str], ids: Collection[str]) -> list[tuple[str, str]]:
    """Two columns of the vocabulary, for these ids in the first."""
    batches = [rows for table in tables if ids for rows in table.read(columns, (columns[0], ids))]
    cleaned = (pl.DataFrame([clean_ids(rows[name]) for name in columns]).drop_nulls() for rows in batches)
    return [(key, value) for rows in cleaned for key, value in rows.iter_rows()]


def _descendants(tables: Sequence[RecordTable], ids: Collection[str]) -> dict[str, set[str]]:
    found = defaultdict(set)
    for ancestor, descendant in _pairs(_of_kind(tables, "concept_ancestor"), ["ancestor", "code"], ids):
        found[ancestor].add(descendant)
    return {each: {each, *found[each]} for each in ids}


def _names(tables: Sequence[RecordTable], kind: str, ids: Collection[str]) -> dict[str, str]:
    return dict(sorted(_pairs(_of_kind(tables, kind), ["code", "name"], ids), reverse=True))


def _without_relatives(outcomes: Catalogue, wanted: Wanted, label: str, staging: Staging) -> Catalogue:
    """A concept that shares events with an outcome of interest shares its effect, so is no control."""
    of_interest = set[str]().union(*(outcomes.members.get(each, ()) for each in wanted.of_interest))
    shared = of_interest & staging.codes("events").keys()
    relatives = {each for each, codes in outcomes.members.items() if shared & {*codes}} - wanted.of_interest
    if said := sorted(relatives & wanted.ids, key=id_order):
        message = f"negative control {listed(said)} shares events with an outcome of interest; is it null?"
        staging.issues.add("warning", label, None, message)
    if unsaid := sorted(relatives - wanted.ids, key=id_order):
        message = f"concept {listed(unsaid)} shares events with an outcome of interest, so is not monitored"
        staging.issues.add("info", label, None, message)
    return replace(outcomes, members={k: codes for k, codes in outcomes.members.items() if k not in unsaid})
