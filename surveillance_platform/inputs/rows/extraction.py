"""Raw tables to parts: recognise each, and keep only the rows and columns that the study needs."""

import re
from collections.abc import Iterable

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import FILE, MEASURES, NAMES, PAIR, ROW, column_names, letters
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.discovery import is_document
from surveillance_platform.inputs.ids import clean_id_sets, clean_ids
from surveillance_platform.inputs.issues import Issues, listed
from surveillance_platform.inputs.layouts import DATA_KINDS, UNUSED, Layout, recognise, what_is_missing
from surveillance_platform.inputs.parts import Contents, Part
from surveillance_platform.inputs.rows.conflicts import refuse_rival_analyses
from surveillance_platform.inputs.rows.selection import Selection
from surveillance_platform.inputs.rows.values import typed_companion, typed_data
from surveillance_platform.study import Settings

_EXPORT_TABLE = re.compile(
    r"(^|[_-])(cm|sccs|cg|cd|es)_\w+\."
    r"|^(analysis|database(_characterization|_meta_data)?|time_period|(historical|monthly)_rate)\.",
    re.IGNORECASE,
)
_NEEDED_TABLE = re.compile(
    r"likelihood_profile|diagnostics_summary|target_comparator|sccs_exposure|sccs_covariate(_analysis)?\.",
    re.IGNORECASE,
)
_CONTROL_LIST = re.compile(r"^negativecontrol|negativecontroloutcome")
# Past this many bytes kept, a missing `where` is looked for at once, not after reading the rest.
_LOOK_FOR_RIVALS = 32 * 2**20


def extract(tables: Iterable[RawTable], label: str, settings: Settings, issues: Issues) -> Contents:
    """Read every table of one file or frame."""
    contents, selection, unknown = Contents(issues=issues), Selection(settings.input.where), []
    is_recognised = False
    for table in tables:
        names = column_names(table.header)
        layout = _layout(table, names)
        if layout is None and not _is_of_export(table.label, names):
            unknown.append(table)
            continue
        is_recognised = True
        if layout is None or layout.kind == UNUSED:
            issues.add("info", table.label, None, "ignored: a table of the export that is not needed")
        elif part := _part(table, names, layout, selection, settings, issues):
            contents.parts.append(part)
    for table in unknown:
        names = column_names(table.header)
        is_meant_as_data = {*names} & {*MEASURES} - {"value"} or len({*names} & {*PAIR}) > 1
        is_aside = is_recognised and not is_meant_as_data and not _NEEDED_TABLE.search(table.label)
        if not (is_aside or is_document(table.label)):
            raise _unknown_table(table, names)
        issues.add("warning", table.label, None, "ignored: it holds no table of a known shape")
    if not (is_recognised or unknown):
        issues.add("warning", label, None, "ignored: it holds no table")
    contents.seen = selection.seen
    return contents


def _layout(table: RawTable, names: list[str]) -> Layout | None:
    layout = recognise(names)
    is_control_list = _CONTROL_LIST.search(letters(re.split(r"[/\[]", table.label)[-1]))
    is_bare_list = layout.kind == "names" if layout else {*names} <= {"", "exposure_id", "outcome_id"}
    if is_control_list and is_bare_list and "outcome_id" in names:
        ids = {name: name for name in ("exposure_id", "outcome_id") if name in names}
        return Layout("negative_control_outcome", ids | (layout.columns if layout else {}))
    return layout


def _is_of_export(label: str, names: list[str]) -> bool:
    """Whether a table of no known layout is one of the many in an OHDSI export that hold no likelihood."""
    name = label.rpartition("/")[2]
    may_be_data = len(names) < 2 or {*names} & {*MEASURES} or {*names} >= {*PAIR}
    return bool(_EXPORT_TABLE.search(name)) and not (may_be_data or _NEEDED_TABLE.search(name))


def _unknown_table(table: RawTable, names: list[str]) -> InputError:
    if not any(names):
        return InputError(f"{table.label} holds no table that can be read: not CSV, Parquet, xlsx or R data")
    columns = listed([cell for cell in table.header if cell])
    return InputError(f"{table.label} is of no known shape: {what_is_missing(names)}. Its columns: {columns}")


def _part(
    table: RawTable,
    names: list[str],
    layout: Layout,
    selection: Selection,
    settings: Settings,
    issues: Issues,
) -> Part | None:
    is_data = layout.kind in DATA_KINDS
    if is_data:
        offered = {"period_id"} if table.is_r_list else set(names)
        filters = selection.wanted.keys() & offered - {*MEASURES}
    else:
        # Filtering a companion on its other columns would leave rows of data with nothing to look up.
        selection = Selection(selection.where)
        filters = selection.wanted.keys() & layout.columns.keys() & {"analysis_id", "database_id"}
    columns = {name: name for name in sorted(filters)} | layout.columns
    for name in columns:
        if names.count(name) > 1:
            raise InputError(f"{table.label} has {names.count(name)} columns named {name}")

    kept, size, total, next_look = [], 0, 0, _LOOK_FOR_RIVALS
    for batch in table.batches({names.index(name): renamed for name, renamed in columns.items()}):
        total += batch.height
        batch = selection.apply(_with_clean_ids(batch, filters), filters)
        batch = _with_clean_ids(batch, {*batch.columns} - {*filters, *MEASURES, *NAMES, ROW})
        kept.append((_compact(batch) if filters else batch).with_columns(pl.lit(table.label).alias(FILE)))
        size += int(batch.estimated_size())
        limits.KEPT_SIZE.check(size, table.label, limits.NARROW)
        if size > next_look and layout.kind == "pairs" and "period_id" in names:
            key = [*PAIR, *(["database_id"] if settings.pooled and "database_id" in names else [])]
            refuse_rival_analyses(pl.concat(kept), key, settings)
            next_look *= 4

    rows = pl.concat(kept, rechunk=True) if total else pl.DataFrame()
    if is_data and rows.height < total:
        issues.add("info", table.label, None, f"`where` keeps {rows.height:,} of its {total:,} rows")
    elif not total:
        issues.add("warning", table.label, None, "ignored: it has a header and no rows")
    if not total or (is_data and rows.is_empty()):
        return None
    if not is_data:
        return Part(table.label, layout.kind, typed_companion(rows), (layout.kind,))
    rows = typed_data(rows, table, layout, settings.input, issues)
    if rows.is_empty():
        return None
    holds = ("overlap",) if layout.kind == "overlap" else tuple(sorted(rows["shape"].unique()))
    is_summary = holds == ("estimate",) and (layout.kind != "pairs" or "calibrated_log_rr" in names)
    return Part(table.label, "list" if table.is_r_list else layout.kind, rows, holds, is_summary)


def _with_clean_ids(rows: pl.DataFrame, names: Iterable[str]) -> pl.DataFrame:
    cleaned = {name: (clean_id_sets if name == "exposure_ids" else clean_ids)(rows[name]) for name in names}
    return pl.DataFrame([cleaned.get(column.name, column) for column in rows])


def _compact(rows: pl.DataFrame) -> pl.DataFrame:
    """A copy of filtered rows. Until then, their text keeps alive the whole block that it came from."""
    return pl.DataFrame.deserialize(rows.serialize())
