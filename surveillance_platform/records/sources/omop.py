"""Stage the OMOP CDM, versions 5.3 and 5.4. `cdm_search` says where the rows of each id are."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import polars as pl

from surveillance_platform.errors import InputError, NoDataError, SettingsError
from surveillance_platform.inputs.columns import ROW
from surveillance_platform.inputs.ids import clean_ids, id_order
from surveillance_platform.inputs.issues import counted, listed
from surveillance_platform.inputs.record_layouts import CDM, DEATH_DATES, RecordLayout
from surveillance_platform.records.sources.catalogue import Catalogue, Wanted
from surveillance_platform.records.sources.cdm_classes import possible_classes
from surveillance_platform.records.sources.cdm_definitions import CdmDefinitions, Visits
from surveillance_platform.records.sources.cdm_diagnoses import table_to_scan, with_diagnoses
from surveillance_platform.records.sources.cdm_rows import KeyIndex, death_rows, ids_in, keyed_rows
from surveillance_platform.records.sources.cdm_search import DOMAINS, EXPOSURES, OUTCOMES, Homes, Search
from surveillance_platform.records.sources.cdm_tables import COHORT, of_kind, one_cdm, without_copies
from surveillance_platform.records.sources.definitions import Definitions
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.people import stage_people
from surveillance_platform.records.sources.table import RecordTable
from surveillance_platform.records.sources.traits import stage_traits

# The values "Negative", "Not detected", "Absent" and "No", in SNOMED and then in LOINC.
_DENIALS = ("9189", "9190", "4132135", "4188540", "45878583", "45880296", "45884086", "45878245")


def stage_cdm(
    tables: Sequence[RecordTable],
    wanted: tuple[Wanted, Wanted],
    defined: Sequence[Definitions],
    intake: Intake,
) -> tuple[Catalogue, Catalogue]:
    """Load a CDM, and return the catalogues of its exposures and outcomes."""
    settings = intake.settings.records
    if intake.needs.doses:
        raise SettingsError("[records] doses needs a column dose, which the CDM does not have")
    _refuse_ignored(tables, intake)
    tables = _stage_follow_up(one_cdm(tables, settings.cdm_schema), intake)
    shared, searches, found = KeyIndex(is_server=settings.variable is not None), [], []
    for role, own, definitions in zip((EXPOSURES, OUTCOMES), wanted, defined, strict=True):
        index = KeyIndex(is_server=settings.variable is not None) if definitions.named else shared
        search = Search(role, own, tables, index, settings, intake.issues)
        found.append(CdmDefinitions(definitions, search, intake.settings.input.codes))
        search.run(found[-1].listed)
        searches.append(search)
    (exposures, outcomes), of_interest = searches, wanted[1].without(defined[1].named).of_interest
    _leave_out_exposures(outcomes, exposures)
    _leave_out_relatives(outcomes, found[1], intake)
    hits = {hit for each in of_interest for hit in found[1].hits(outcomes.homes.get(each, {}))}
    doses = defined[0].added_to(_stage(exposures, defined[0], tables, intake), wanted[0])
    concepts = {
        each: found[0].concepts(each) if each in defined[0].named else {each}
        for each in doses.ids
        if all(table.kind != COHORT for table in exposures.homes.get(each, ()))
    }
    scanned = table_to_scan(tables, intake.settings)
    events = defined[1].added_to(_stage(outcomes, defined[1], tables, intake, scanned), wanted[1], hits)
    if scanned:
        events = with_diagnoses(events, scanned, outcomes.vocabulary, intake)
    return replace(doses, ancestors=possible_classes(concepts, exposures.vocabulary)), events


def _refuse_ignored(tables: Sequence[RecordTable], intake: Intake) -> None:
    """Raise if a needed table is a view in a database file, which is otherwise only a warning."""
    absent = {*DOMAINS.values(), "concept_ancestor"} - {table.kind for table in tables}
    for issue in intake.issues.found:
        if issue.severity == "warning" and (kind := issue.file.rpartition("/")[2].lower()) in absent:
            raise InputError(f"{issue.file} would be the CDM's table {kind}, but is {issue.message}")


def _stage_follow_up(tables: Sequence[RecordTable], intake: Intake) -> list[RecordTable]:
    """Stage people, spells and deaths. Gives the tables that are left to search, with all those of deaths."""
    given = of_kind(tables, "person", "observation_period", "death")
    own = without_copies(given)
    for table in (table for table in given if table not in own):
        intake.issues.add("warning", table.label, None, f"ignored: the table {table.kind} is read instead")
    for kind in ("person", "observation_period"):
        if not of_kind(own, kind):
            raise NoDataError(f"the CDM has no table {kind}")
    deaths = of_kind(own, "death")
    stage_traits(of_kind(own, "person"), intake)
    for table in of_kind(own, "person"):
        stage_people("persons", table, [], intake)
        if any(map(table.has, DEATH_DATES)):
            deaths.append(replace(table, layout=RecordLayout("death", table.layout.columns)))
    for table in of_kind(own, "observation_period"):
        headings = {column: table.heading(column) for column in ("person_id", "start_date", "end_date")}
        for rows in table.read(headings):
            intake.add("spells", table, rows, headings)
    if not sum(_stage_deaths(table, table in own, intake) for table in deaths):
        message = "the CDM records no death, so follow-up ends only with observation_period"
        [first, *_] = deaths or of_kind(own, "person")
        intake.issues.add("warning" if deaths else "info", first.label, None, message)
    return [*(table for table in tables if table not in given), *deaths]


def _stage_deaths(table: RecordTable, all_died: bool, intake: Intake) -> int:
    """Load a table's deaths, and return how many have a date."""
    dated, undated = 0, []
    for rows in death_rows(table, ["person_id"], "death_date"):
        undated += rows.filter(all_died & pl.col("death_date").is_null())[ROW].to_list()
        if (rows := rows.drop_nulls("death_date")).height:
            intake.add("deaths", table, rows, {"person_id": table.heading("person_id")})
            dated += rows.height
    if undated:
        message = f"a death with no date does not end follow-up ({counted(len(undated), 'row')})"
        intake.issues.add("left_out", table.label, undated[0], message)
    return dated


def _rows_of(several: Iterable[Homes]) -> set[tuple[str, str]]:
    return {(table.label, key) for homes in several for table, keys in homes.items() for key in keys}


def _leave_out_exposures(outcomes: Search, exposures: Search) -> None:
    """Keep the exposures out of the outcomes, since one cohort table may hold both."""
    shared = {table.label for table in exposures.used if table.kind == COHORT}
    if exposures.wanted.takes_rest and any(table.label in shared for table in outcomes.used):
        raise SettingsError("[monitor] exposures must say which of the cohorts are exposures")
    doses = _rows_of(exposures.homes.values())
    for each in outcomes.homes.keys() - outcomes.wanted.ids:
        if doses & _rows_of([outcomes.homes[each]]):
            del outcomes.homes[each]


def _leave_out_relatives(outcomes: Search, defined: CdmDefinitions, intake: Intake) -> None:
    """A concept that shares events with an outcome of interest shares its effect, so is no control.

    Nor is one whose events a defined control has already.
    """
    wanted, label = outcomes.wanted, outcomes.tables[0].label
    shared = _rows_of(
        own.get(each, {}) for each in wanted.of_interest for own in (outcomes.homes, defined.related)
    )
    others = {
        each: _rows_of([outcomes.homes[each]]) for each in outcomes.homes.keys() - defined.listed.keys()
    }
    relatives = {each for each, rows in others.items() if shared & rows} - wanted.of_interest
    taken = _rows_of(defined.listed.values())
    if said := sorted(relatives & wanted.ids, key=id_order):
        message = f"negative control {listed(said)} shares events with an outcome of interest; is it null?"
        intake.issues.add("warning", label, None, message)
    if unsaid := sorted(relatives - wanted.ids, key=id_order):
        message = f"concept {listed(unsaid)} shares events with an outcome of interest, so is not monitored"
        intake.issues.add("info", label, None, message)
    for each in {*unsaid, *(each for each, rows in others.items() if taken & rows)} - wanted.ids:
        del outcomes.homes[each]


def _stage(
    search: Search,
    definitions: Definitions,
    tables: Sequence[RecordTable],
    intake: Intake,
    scanned: Sequence[RecordTable] = (),
) -> Catalogue:
    """Load the rows of all ids and definitions, and all that are `scanned`. Returns the ids' catalogue."""
    name, issues, visits = search.role.name, intake.issues, Visits(definitions, search, tables)
    for part in scanned:
        _stage_rows(search, part, None, definitions, visits, intake)
    for table in search.used:
        keys = {key for homes in search.homes.values() for key in homes.get(table, ())}
        for part in (part for part in table.parts if part not in scanned):
            _stage_rows(search, part, keys, definitions, visits, intake)
        whole = f", with {listed([part.label for part in table.parts[1:]], 5)}" if table.parts[1:] else ""
        issues.add("info", table.label, None, f"{name} are read from this table{whole}")
    concepts = [table for table in search.used if table.kind not in (COHORT, "death")]
    has_ids = search.homes.keys() - definitions.named.keys() or any(map(str.isdecimal, definitions.codes))
    if concepts and has_ids and not search.vocabulary.ancestors:
        message = "concept_ancestor is absent or has none of these concepts, so no descendant is counted"
        issues.add("warning", concepts[0].label, None, message)
    members = {
        each: set[str]().union(*homes.values())
        for each, homes in search.homes.items()
        if each not in definitions.named
    }
    return Catalogue(members, search.names)


def _stage_rows(
    search: Search,
    table: RecordTable,
    keys: set[str] | None,
    definitions: Definitions,
    visits: Visits,
    intake: Intake,
) -> None:
    """Load the rows with these keys, or all. A row with no id is passed on too, so that it is refused."""
    name = search.role.name
    needs_end = name == "doses" and intake.needs.end_date
    has_length = "end_date" in CDM[table.kind][1]
    columns = ["person_id", "date", *(["end_date"] if needs_end and has_length else [])]
    headings = {
        each: table.heading(each) for each in (*columns, "code") if table.has(each) or each == "end_date"
    }
    code, own = pl.col("code"), table.places_of(definitions.columns)
    is_wanted = True if keys is None else code.is_in(pl.Series([*keys, table.kind]).implode())
    ids = None if keys is None else {each for key in keys for each in ids_in(key)}
    table.kept, denied = 0, []
    columns += ["value", *(["visit"] if visits.columns else [])]
    for rows in keyed_rows(table, columns, ids, search.index.starts, own):
        rows = rows.filter(is_wanted).with_columns(pl.when(code != table.kind).then(code))
        if table.has("value"):
            is_denied = clean_ids(rows["value"]).is_in(_DENIALS).fill_null(False)
            denied += rows[ROW].filter(is_denied).to_list()
            rows = rows.filter(~is_denied).drop("value")
        if rows.height:
            table.kept += rows.height
            rows = definitions.marked(visits.with_settings(rows, table), table, own)
            intake.add(name, table, rows if has_length else rows.with_columns(end_date="date"), headings)
    if denied:
        message = f"a row whose value is negative, absent or no is left out ({counted(len(denied), 'row')})"
        intake.issues.add("left_out", table.label, denied[0], message)
