"""Tables of no known layout: which can be passed over, and which stop the reading."""

import re
from collections.abc import Collection

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import MEASURES, Headings, meaning_of
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.discovery import is_document, is_of_another_module
from surveillance_platform.inputs.issues import Issues, counted, listed
from surveillance_platform.inputs.layouts import LISTS, list_name, what_is_missing
from surveillance_platform.inputs.record_layouts import is_row_of_data, known_headings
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


def account_for(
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
    return InputError(
        f"{table.label} is of no known shape: {what_is_missing(names)}. Its columns: {columns}. If one of "
        'them is such a column, say so under [input], like columns = { exposure_id = "Product code" }',
        unquoted=f"{table.label} is no line list, table of the CDM, or list of names or controls. Its "
        f"columns: {known}. Give it a row of headings, name them under [input] columns, or move it away",
    )
