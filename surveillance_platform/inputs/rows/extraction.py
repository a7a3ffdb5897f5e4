"""Turns a file's raw tables into parts: recognises each table, and keeps the rows that the study needs.

A table of no known layout is skipped if it cannot be data, and otherwise stops the reading.
"""

import re
from collections.abc import Collection, Iterable

import polars as pl

from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import (
    FILE,
    MEASURES,
    NAMES,
    NUMBERS,
    OTHER,
    ROW,
    Headings,
    letters,
    meaning_of,
    other,
)
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.discovery import is_document, is_of_another_module
from surveillance_platform.inputs.ids import clean_code, clean_id_sets, clean_ids
from surveillance_platform.inputs.issues import AmbiguousInput, Issues, counted, listed
from surveillance_platform.inputs.layouts import (
    AMOUNTS,
    DATA_KINDS,
    LISTS,
    PROJECTION,
    UNUSED,
    WHOLE_KINDS,
    Layout,
    list_name,
    recognise,
    what_is_missing,
)
from surveillance_platform.inputs.parts import Contents, Part
from surveillance_platform.inputs.record_layouts import is_row_of_data, known_headings
from surveillance_platform.inputs.rows.selection import Selection, refuse_rival_analyses, toml_text
from surveillance_platform.inputs.rows.source import TableSource
from surveillance_platform.inputs.rows.values import typed_companion, typed_data
from surveillance_platform.inputs.rows.wide import in_long_format
from surveillance_platform.study import Settings
from surveillance_platform.tables import LOOK, PAIR

_EXPORT_TABLE = re.compile(
    r"(^|[_-])(cm|sccs|cg|cd|es)_\w+(\.|$)"
    r"|^(analysis|database(_characterization|_meta_data)?|time_period|(historical|monthly)_rate"
    # Exports from before CohortMethod 5.
    r"|attrition|covariate(_analysis|_balance)?|(comparison|exposure)_summary|propensity_model"
    r"|(kaplan_meier|preference_score)_dist)(\.|$)",
    re.IGNORECASE,
)
_NEEDED_TABLE = re.compile(
    r"likelihood_profile|diagnostics_summary|target_comparator|sccs_exposure|sccs_covariate(_analysis)?(\.|$)",
    re.IGNORECASE,
)
# Once this many bytes are kept, check early for several analyses, which would mean that `where` is missing.
_LOOK_FOR_RIVALS = 32 * 2**20
_LONGEST_OTHER = 60


def _stated(table: RawTable) -> set[str]:
    return {meaning_of(cell, usual=False) for cell in table.header}


def _own_name(table: RawTable) -> str:
    return table.label.rpartition("/")[2]


def is_of_export(table: RawTable) -> bool:
    """Whether a table of no known layout is one of the many in an OHDSI export that hold no likelihood."""
    name, names = _own_name(table), _stated(table)
    may_be_data = len(table.header) < 2 or names & {*MEASURES} - {"value"} or names >= {*LOOK}
    is_needed = may_be_data or _NEEDED_TABLE.search(name)
    return is_of_another_module(table.label) or (bool(_EXPORT_TABLE.search(name)) and not is_needed)


def report_unread_tables(
    unknown: list[RawTable],
    unneeded: list[RawTable],
    kinds: Collection[str],
    label: str,
    headings: Headings,
    issues: Issues,
) -> None:
    """Warn of, or refuse, a file's tables that were not read. `kinds` are the kinds that were."""
    for table in unknown:
        names = _stated(table)
        is_meant_as_data = names & {*MEASURES} - {"value"} or len(names & {*LOOK}) > 1
        is_needed = _NEEDED_TABLE.search(_own_name(table)) or _is_named_as_list(table)
        if {"cm", "sccs"} & {*kinds} and not names >= {*PAIR} and not is_needed:
            unneeded = [*unneeded, table]
        elif (kinds and not is_meant_as_data and not is_needed) or is_document(table.label):
            issues.add("warning", table.label, None, "ignored: it holds no table of a known shape")
        else:
            raise _refusal(table, headings)
    if len(unneeded) == 1:
        issues.add("info", unneeded[0].label, None, "ignored: a table of the export that is not needed")
    elif unneeded:
        note_unneeded(unneeded, label, issues)
    if not (kinds or unknown):
        issues.add("warning", label, None, "ignored: it holds no table")


def note_unneeded(tables: list[RawTable], label: str, issues: Issues) -> None:
    names = listed(sorted(map(_own_name, tables)), 5)
    issues.add("info", label, None, f"ignored {counted(len(tables), 'table')} that are not needed: {names}")


def _is_named_as_list(table: RawTable) -> bool:
    return bool(LISTS["negative_control_outcome"].search(list_name(table.label)))


def _refusal(table: RawTable, headings: Headings) -> InputError:
    names = headings.names(table.header)
    if not any(names):
        return InputError(
            f"{table.label} holds no table that can be read: not CSV, Parquet, xlsx, R data, SAS, Stata, "
            "SPSS, SQLite or DuckDB"
        )
    if is_row_of_data(table.header):
        return InputError(f"{table.label} has no header: its first row holds data. Add a row of headings")
    columns, known = listed([cell for cell in table.header if cell]), known_headings(table.header, headings)
    if _is_named_as_list(table) and not {*names} & {*MEASURES}:
        cause = "a list of negative controls needs a column outcome_id"
        if {"exposure_id", "exposure_name"} & {*names} or "exposure" in _own_name(table).lower():
            cause = "exposures as negative controls are not supported; list control outcomes, as outcome_id"
        refusal = f"{table.label}: {cause}. Its columns: "
        return InputError(refusal + columns, unquoted=refusal + known)
    is_projected = {*names} & AMOUNTS and "observed" not in names
    hint = (
        ". If it is a projection for `surveil plan`, move it to the study's folder plan"
        if is_projected
        else ""
    )
    return InputError(
        f"{table.label} is of no known shape: {what_is_missing(names)}. Its columns: {columns}. If one of "
        'them is such a column, say so under [input], like columns = { exposure_id = "Product code" }' + hint,
        unquoted=f"{table.label} is no line list, table of the CDM, or list of names or controls. Its "
        f"columns: {known}. Give it a row of headings, name them under [input] columns, or move it away",
    )


def extract(tables: Iterable[RawTable], label: str, settings: Settings, issues: Issues) -> Contents:
    """Read every table of one file or frame."""
    contents, selection = Contents(issues=issues), Selection(settings.input.where)
    headings, kinds = Headings(settings.input), set()
    if settings.records.design is None and headings.shared:
        raise SettingsError("[input] columns gives one heading two meanings")
    if settings.records.design is None and settings.input.tables:
        raise SettingsError("[input] tables is for patient records, and the study has no [records] section")
    unknown, unneeded = [], []
    for table in tables:
        layout = recognise(table.header, headings, table.label)
        if layout and layout.kind == PROJECTION:  # or data that has lost its events, so it is never skipped
            layout = None
        if layout is None and is_of_export(table):
            layout = Layout(UNUSED)
        if (layout is None or layout.kind in WHOLE_KINDS - DATA_KINDS) and (
            long := in_long_format(table, headings)
        ):
            table, layout = long, recognise(long.header, headings)
        if layout is None or layout.kind == PROJECTION:
            unknown.append(table)
            continue
        kinds.add(layout.kind)
        if layout.kind == UNUSED:
            unneeded.append(table)
        else:
            _add_part(contents, _source(table, layout, headings, issues), selection, settings)
    report_unread_tables(unknown, unneeded, kinds, label, headings, issues)
    contents.seen = selection.seen
    return contents


def _source(table: RawTable, layout: Layout, headings: Headings, issues: Issues) -> TableSource:
    if layout.key == ("exposure_id",):
        raise _exposures_as_controls(table, table.header[layout.names.index("exposure_id")])
    for name in sorted(layout.read):
        rivals = [cell for cell, each in zip(table.header, layout.names, strict=True) if each == name]
        refuse_rival_headings(table.label, name, name, rivals)
    return TableSource(table, layout, headings, {}, issues)


def refuse_rival_headings(label: str, name: str, key: str, rivals: list[str]) -> None:
    """Raise if several headings match the column `name`, whose key in `[input] columns` is `key`."""
    if len({*map(letters, rivals)}) > 1:
        lines = [f"columns = {{ {key} = {toml_text(cell)} }}" for cell in rivals]
        message = f"{label}: {name} could be {' or '.join(rivals)}; choose under [input], like {lines[0]}"
        raise AmbiguousInput(message, *lines)
    if len(rivals) > 1:
        raise InputError(f"{label} has {len(rivals)} columns named {name}")


def _exposures_as_controls(table: RawTable, heading: str) -> AmbiguousInput:
    line = f"columns = {{ outcome_id = {toml_text(heading)} }}"
    return AmbiguousInput(
        f"{table.label} has exposures as its negative controls ({heading}), and bias is learnt only from "
        "negative control outcomes. For a single outcome, the two can change places: under [input], set "
        f"{line}, and give the outcome's name as exposure_id",
        line,
    )


def _wanted(source: TableSource) -> dict[int, str]:
    """The position and name of each column to read. Also records their headings in `source.written`."""
    layout, wanted = source.layout, {}
    for at, (cell, name) in enumerate(zip(source.table.header, layout.names, strict=True)):
        if name not in layout.read:
            if not name or layout.kind not in WHOLE_KINDS:
                continue
            name = other(cell) + (f" {at}" if other(cell) in source.written else "")
        wanted[at], source.written[name] = name, cell
    return wanted


def _filters(source: TableSource, selection: Selection) -> dict[str, str]:
    """The keys of `where` that can be applied as rows are read, with their columns."""
    filters = selection.columns(source.written)
    if source.layout.kind not in DATA_KINDS:
        # Filtering a companion on its other columns would leave rows of data with nothing to look up.
        return {key: name for key, name in filters.items() if name == "analysis_id"}
    # An export's databases get their names from other files, and a period's id may depend on them.
    later = {"period_id", *(["database_id"] if source.layout.kind in ("cm", "sccs") else [])}
    if source.table.is_r_list:
        return {}
    return {key: name for key, name in filters.items() if meaning_of(key, usual=False) not in later}


def _add_part(contents: Contents, source: TableSource, selection: Selection, settings: Settings) -> None:
    table, layout, issues = source.table, source.layout, source.issues
    is_data = layout.kind in DATA_KINDS
    wanted = _wanted(source)
    filters = _filters(source, selection)
    selection = selection if is_data else Selection(selection.where)
    kept, total, next_look = [], 0, contents.size + _LOOK_FOR_RIVALS
    for batch in table.batches(wanted):
        total += batch.height
        if is_data and filters and "exposure_id" in batch.columns:
            contents.exposures.update(clean_ids(batch["exposure_id"].unique()).drop_nulls())
        batch = _cleaned(selection.apply(batch, filters))
        kept.append((_compact(batch) if filters else batch).with_columns(pl.lit(table.label).alias(FILE)))
        contents.size += int(batch.estimated_size())
        contents.cells += batch.height * batch.width  # each takes 16 bytes, however short it is
        limits.KEPT_SIZE.check(contents.size, table.label, limits.NARROW)
        limits.KEPT_CELLS.check(contents.cells, table.label, limits.NARROW)
        if contents.size > next_look and layout.kind == "pairs" and {*LOOK} <= {*batch.columns}:
            key = [*LOOK, *({"year", *(["database_id"] if settings.pooled else [])} & {*batch.columns})]
            refuse_rival_analyses(pl.concat(kept), key, settings)
            next_look *= 4

    rows = pl.concat(kept, rechunk=True) if total else pl.DataFrame()
    if is_data and rows.height < total:
        issues.add("info", table.label, None, f"`where` keeps {rows.height:,} of its {total:,} rows")
    elif not total:
        issues.add("warning", table.label, None, "ignored: it has a header and no rows")
    if total and (rows.height or not is_data):
        rows = typed_data(rows, source) if is_data else typed_companion(rows, source)
        if rows.height or not is_data:
            contents.parts.append(_part(rows, source, filters))


def _part(rows: pl.DataFrame, source: TableSource, filters: dict[str, str]) -> Part:
    table, layout = source.table, source.layout
    kind = "list" if table.is_r_list else layout.kind
    holds = tuple(sorted(rows["shape"].unique())) if kind in DATA_KINDS - {"overlap"} else (kind,)
    spoken_for = {*map(other, source.headings.settings.strata), *filters.values()}
    unused = [source.written[name] for name in rows.columns if name[0] == OTHER and name not in spoken_for]
    unused += [
        cell for cell, name in zip(table.header, layout.names, strict=True) if letters(cell) and not name
    ]
    is_summary = "estimate" in layout.shapes and "profile" not in holds and "counts" not in holds
    is_summary &= layout.kind != "pairs" or "calibrated_log_rr" in layout.names
    return Part(table.label, kind, rows, holds, source.written, tuple(unused), is_summary)


def _cleaned(rows: pl.DataFrame) -> pl.DataFrame:
    """Normalise ids. Unrecognised columns are only ever compared, so long cells are replaced by a hash."""

    def clean(cells: pl.Series) -> pl.Series:
        if cells.name.startswith(OTHER):
            text = cells.cast(pl.String).fill_null("").str.strip_chars()
            if (is_long := text.str.len_bytes() > _LONGEST_OTHER).any():
                text = (text.str.head(30) + text.hash().cast(pl.String)).zip_with(is_long, text)
            return text.str.replace(r"^(-?\d+)\.0$", "$1")
        if cells.name in (*NUMBERS, *NAMES, ROW):
            return cells
        if cells.name == "outcome_id":
            return clean_ids(cells, clean_code)
        return (clean_id_sets if cells.name == "exposure_ids" else clean_ids)(cells)

    return pl.DataFrame([clean(cells).alias(cells.name) for cells in rows])


def _compact(rows: pl.DataFrame) -> pl.DataFrame:
    """Copy filtered rows, whose strings would otherwise keep their whole block in memory."""
    return pl.DataFrame.deserialize(rows.serialize())
