"""Finds the tables of records in a set of files, and the lists of names and controls beside them."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import Headings
from surveillance_platform.inputs.containers import file_tables
from surveillance_platform.inputs.containers.raw import UNENDED, RawTable
from surveillance_platform.inputs.issues import AmbiguousInput, Issues
from surveillance_platform.inputs.layouts import DATA_KINDS, LISTS, recognise
from surveillance_platform.inputs.parts import Contents
from surveillance_platform.inputs.reading import changed_while_read, unreadable
from surveillance_platform.inputs.record_headings import PERSONS, key_for
from surveillance_platform.inputs.record_layouts import (
    CDM,
    is_of_persons,
    is_row_of_data,
    known_headings,
    likely_kinds,
    line_list,
    missing_from,
    recognise_records,
)
from surveillance_platform.inputs.rows.extraction import extract, note_unneeded, report_unread_tables
from surveillance_platform.inputs.rows.selection import toml_text
from surveillance_platform.records.sources.cdm_tables import beside_cdm, kind_by_label
from surveillance_platform.records.sources.table import Keep, RecordTable
from surveillance_platform.study import Settings
from surveillance_platform.study.input_settings import InputSettings
from surveillance_platform.tables import PAIR

_LISTS = ("names", "outcomes", *LISTS)


def survey(
    files: Mapping[str, Path], settings: Settings, issues: Issues
) -> tuple[list[RecordTable], list[Contents]]:
    """The tables of records, of which only the headers are read, and the contents of the lists."""
    records, lists = [], []
    others: list[tuple[str, RawTable]] = []
    persons: list[RawTable] = []  # which beside a CDM are more of its tables
    for label, path in sorted(files.items()):
        of_file = Headings(settings.input.of_table(label))
        with _tables(path, label, of_file, issues) as tables:
            for number, table in enumerate(tables, 1):
                headings = Headings(settings.input.of_table(table.label))
                layout = recognise(table.header, headings, table.label)
                if layout and layout.kind in DATA_KINDS:
                    raise InputError(
                        f"{table.label} holds counts or likelihoods, and a study with [records] makes its "
                        "own. Move it; to pool them, give both to another study, through `surveil summarize`"
                    )
                if found := recognise_records(table.header, headings, table.label):
                    fetch = partial(_fetch, path, label, table.label, of_file, issues)
                    records.append(
                        RecordTable(table.label, table.header, found, fetch, settings=headings.settings)
                    )
                    if beside_cdm(records[-1]).kind == PERSONS:
                        persons.append(_unnamed(table, label, number))
                elif layout and layout.kind in _LISTS and not is_of_persons(table.header, headings):
                    lists.append(extract([table], table.label, settings, Issues()))
                elif layout and not is_of_persons(table.header, headings):
                    issues.add("warning", table.label, None, "ignored: a study of records has no use for it")
                else:
                    others.append((label, _unnamed(table, label, number)))
    if any(table.kind in CDM and table.has("person_id") for table in records):
        _note_rest_of_cdm([table for _, table in others] + persons, issues)
        return [table for table in map(beside_cdm, records) if table.kind != PERSONS], lists
    for label, table in others:
        _report_unread_table(table, label, settings, issues)
    return records, lists


def _unnamed(table: RawTable, file: str, number: int) -> RawTable:
    """Label a sheet or R list element by its number, since it may be named after a patient."""
    path, is_within, _ = table.label.removeprefix(file).partition("[")
    return replace(table, label=f"{file}{path}[table {number}]") if is_within else table


def holds_records(files: Mapping[str, Path], settings: InputSettings) -> bool:
    """Whether the files have a table of patients and none of likelihoods. Unreadable files are skipped."""
    headings, found = Headings(settings), False
    for label, path in sorted(files.items()):
        with suppress(InputError), _tables(path, label, headings, Issues()) as tables:
            for table in tables:
                if (layout := recognise(table.header, headings, table.label)) and layout.kind in DATA_KINDS:
                    return False
                records = recognise_records(table.header, headings, table.label)
                found |= records is not None and "person_id" in records.columns and records.kind != PERSONS
    return found


@contextmanager
def _tables(path: Path, label: str, headings: Headings, issues: Issues) -> Iterator[Iterator[RawTable]]:
    with unreadable(label), closing(file_tables(path, label, headings, issues)) as tables:
        yield tables


def _fetch(
    path: Path, file: str, label: str, headings: Headings, issues: Issues, wanted: Mapping[int, str], _: Keep
) -> Iterator[pl.DataFrame]:
    with _tables(path, file, headings, issues) as tables:
        table = next((table for table in tables if table.label == label), None)
        if table is None:
            raise changed_while_read(file)
        yield from table.batches(wanted)
        if table.unended_row is not None:
            issues.add("info", label, table.unended_row, UNENDED)


def _note_rest_of_cdm(tables: list[RawTable], issues: Issues) -> None:
    """A CDM has dozens of tables that are not needed. One that is named as a needed one must be readable."""
    for table in tables:
        if kind := kind_by_label(table.label):
            raise InputError(
                f"{table.label} is no {kind} table of the CDM: it needs a header with "
                f"{', '.join(CDM[kind][0].values())}"
            )
    if tables:
        note_unneeded(tables, tables[0].label, issues)


def _report_unread_table(table: RawTable, file: str, settings: Settings, issues: Issues) -> None:
    """Refuse a table of persons that is no line list. Any other is judged as in any inbox."""
    headings = Headings(settings.input.of_table(table.label))
    layouts = [
        line_list(k, table.header, headings, table.label)
        for k in likely_kinds(table.header, headings, table.label)
    ]
    kind, missing = layouts[0].kind, missing_from(layouts[0])
    if (len(missing) > 1 or kind == PERSONS) and not is_of_persons(table.header, headings):
        # One sheet of several may be passed over, unless it holds records without their header.
        is_spare = table.label != file and not is_row_of_data(table.header)
        report_unread_tables([table], [], ["records"] if is_spare else [], file, headings, issues)
        return
    own = f"tables.{toml_text(table.label)}."
    if len(layouts) > 1:
        ids = {key: each.columns[key][0] for each in layouts for key in each.columns if key in PAIR}
        if len({*ids.values()}) > 1:
            raise InputError(f"{table.label} has both exposures and outcomes; give each a table of its own")
        lines = [f"{own}columns = {{ {key} = {toml_text(table.header[at])} }}" for key, at in ids.items()]
        raise AmbiguousInput(
            f"{table.label} may hold exposures or events; under [input], set {' or '.join(lines)}", *lines
        )
    refusal = (
        f"{table.label} is no line list: as a table of {kind}, it lacks {' and '.join(missing)}. Its "
        f"columns: {known_headings(table.header, headings)}. If one of them is such a column, say "
        f'so under [input], like columns = {{ {key_for(kind, missing[0])} = "Your heading" }}'
    )
    if missing[0] in PAIR:
        line = f'{own}{missing[0]} = "NAME"'
        raise AmbiguousInput(
            f"{refusal}. If all its rows are of one {missing[0].removesuffix('_id')}, set {line}", line
        )
    raise InputError(refusal)
