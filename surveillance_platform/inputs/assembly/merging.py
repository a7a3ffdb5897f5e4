"""Put the contents of all files together."""

import polars as pl

from surveillance_platform.inputs.assembly.labels import build_names, build_roles, warn_of_false_controls
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.ohdsi.exports import Export, case_series_rows, cohort_method_rows
from surveillance_platform.inputs.ohdsi.r_lists import control_lists, list_rows
from surveillance_platform.inputs.parts import Contents, Part
from surveillance_platform.inputs.rows.selection import Selection
from surveillance_platform.inputs.shapes.likelihoods import build_likelihoods
from surveillance_platform.inputs.study_data import StudyData
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import EXPOSURE_NAMES, OUTCOME_NAMES


def assemble(contents: list[Contents], files: pl.DataFrame, settings: Settings, issues: Issues) -> StudyData:
    selection = Selection(settings.input.where)
    for content in contents:
        issues.found += content.issues.found
        for name, values in content.seen.items():
            selection.note(name, values)
    parts = [part for content in contents for part in content.parts]
    selected = _data_tables(parts, selection, settings, issues)
    if selection.seen or any(part.is_data for part in parts):
        selection.check(kept=len(selected))
    tables = [rows for _, rows in selected]
    usable = [
        Export(p, parts, issues).unblinded(rows) if p.kind in ("cm", "sccs") else rows for p, rows in selected
    ]
    likelihoods = build_likelihoods([rows for rows in usable if rows.height], settings, issues)
    warn_of_false_controls(parts, tables, settings, issues)
    return StudyData(
        likelihoods=likelihoods,
        roles=build_roles(parts, tables),
        exposure_names=build_names(EXPOSURE_NAMES, parts, likelihoods, issues),
        outcome_names=build_names(OUTCOME_NAMES, parts, likelihoods, issues),
        issues=issues.frame(),
        files=files,
        exposure_ids=_ids(tables, "exposure_id"),
        outcome_ids=_ids(tables, "outcome_id"),
    )


def _ids(tables: list[pl.DataFrame], name: str) -> frozenset[str]:
    return frozenset().union(*(rows[name].unique().to_list() for rows in tables if name in rows.columns))


def _data_tables(
    parts: list[Part], selection: Selection, settings: Settings, issues: Issues
) -> list[tuple[Part, pl.DataFrame]]:
    """Each table of data that `where` keeps some of, with the ids that its export gives it."""
    controls = control_lists(parts, settings.input)
    profiled = {(part.kind, part.folder) for part in parts if "profile" in part.holds}
    tables = []
    for part in parts:
        if not part.is_data:
            continue
        if part.is_summary and (part.kind, part.folder) in profiled:
            issues.add("info", part.label, None, "ignored: the export's likelihood profiles are used instead")
            continue
        rows = part.rows
        if part.kind == "list":
            rows = list_rows(part, part.label in controls, settings.input, issues)
        export = Export(part, parts, issues)
        if part.kind == "cm":
            rows = cohort_method_rows(export)
        elif part.kind == "sccs":
            rows = case_series_rows(export)
        # Most rows were filtered as they were read. Ids from a companion or a file's name are known only now.
        ids = [name for name, dtype in rows.schema.items() if dtype == pl.String or name == "period_id"]
        kept = selection.apply(rows, ids)
        if kept.height < rows.height:
            issues.add("info", part.label, None, f"`where` drops {rows.height - kept.height:,} of its rows")
        if absent := [name for name in selection.wanted if name not in ids]:
            issues.add(
                "warning",
                part.label,
                None,
                f"`where` cannot filter it by {', '.join(absent)}: no such column",
            )
        if kept.height:
            tables.append((part, kept))
    return tables
