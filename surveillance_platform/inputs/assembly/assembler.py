"""Runs the steps of `assembly` in order, from the contents of all files to `StudyData`."""

from dataclasses import replace

import polars as pl

from surveillance_platform.inputs.assembly.calendar import with_periods
from surveillance_platform.inputs.assembly.classes import settle_classes, stated_classes
from surveillance_platform.inputs.assembly.comparisons import describe, with_comparisons
from surveillance_platform.inputs.assembly.databases import (
    check_recurrence,
    with_databases,
    without_pooled_results,
)
from surveillance_platform.inputs.assembly.names_and_roles import (
    build_flags,
    build_names,
    controls_of_others,
    note_exclusions,
    with_shared_exclusions,
)
from surveillance_platform.inputs.assembly.rates import as_projected, with_expected
from surveillance_platform.inputs.assembly.spellings import (
    false_outcomes,
    note_idle_classes,
    warn_of_lookalikes,
    warn_of_total_exposures,
    with_one_spelling,
)
from surveillance_platform.inputs.assembly.usage import check_named_columns, column_usage, explain_strata
from surveillance_platform.inputs.columns import meaning_of
from surveillance_platform.inputs.ids import id_order
from surveillance_platform.inputs.issues import Issues, listed
from surveillance_platform.inputs.ohdsi import (
    METHODS,
    Export,
    control_lists,
    export_rows,
    list_rows,
    unblinded,
    without_summaries,
)
from surveillance_platform.inputs.parts import Contents, Part
from surveillance_platform.inputs.rows.selection import Selection
from surveillance_platform.inputs.shapes.likelihoods import build_likelihoods
from surveillance_platform.inputs.shapes.repeats import UnnamedStrata
from surveillance_platform.inputs.study_data import StudyData
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import (
    CONTROL,
    EXPOSURE_NAMES,
    INPUT_ROLES,
    OF_INTEREST,
    OUTCOME_NAMES,
)

LEFT_OUT_BY_WHERE = "`where` leaves out exposure"


def assemble(
    contents: list[Contents],
    files: pl.DataFrame,
    settings: Settings,
    issues: Issues,
    is_projection: bool = False,
) -> StudyData:
    """Combine what each file holds into the study's validated data. `files` becomes `input_files`."""
    for content in contents:
        issues.found += content.issues.found
    parts = with_one_spelling([part for content in contents for part in content.parts], settings, issues)
    parts, periods = with_periods(without_summaries(parts, issues), settings.input, issues)
    others = [part for part in parts if not part.is_data]
    data = with_databases(_identified(parts, settings, issues), parts, issues)
    data = _selected(data, contents, settings, issues, is_projection)
    if not is_projection:  # the settings may name columns of the data to come
        check_named_columns(data, others, settings.input)
    if settings.pooled and data:
        data = without_pooled_results(data, others, issues)
        check_recurrence([part.rows for part in data], issues)
    classes = settle_classes(stated_classes([*others, *data], issues))
    targets = with_expected(data, others, settings.input.cumulative, issues)
    if is_projection:
        targets = [as_projected(part, issues) for part in targets]
    data, comparisons = with_comparisons(targets, settings, issues)
    usable = [rows for part in data if (rows := unblinded(part, issues)).height]
    try:
        likelihoods, counts = build_likelihoods(usable, settings, issues)
    except UnnamedStrata as error:
        raise explain_strata(error, data, settings.input) from None
    warn_of_lookalikes(usable, issues)
    warn_of_total_exposures(usable, issues)

    outcome_ids, named = _ids(data, "outcome_id"), [*others, *targets]
    outcome_names = build_names(OUTCOME_NAMES, named, outcome_ids, issues)
    exposure_names, comparisons = _exposure_names(named, data, comparisons, issues)
    if data:  # the lists beside patient records are checked against those
        known = _ids([*targets, *data], "exposure_id").union(likelihoods["exposure_id"].unique())
        note_idle_classes(classes, known, exposure_names, issues)
    flags = build_flags([*others, *data], comparisons)
    note_exclusions(flags, outcome_ids, settings.monitor, issues)
    flags = with_shared_exclusions(flags)
    false_flags = false_outcomes(usable, likelihoods, outcome_names, flags, settings, issues)
    of_others = controls_of_others(others, flags, settings.monitor, issues)
    flags, is_role = INPUT_ROLES.conform(flags), pl.col("role").is_in([CONTROL, OF_INTEREST])
    return StudyData(
        likelihoods=likelihoods,
        roles=flags.filter(is_role),
        exposure_names=exposure_names,
        outcome_names=outcome_names,
        issues=issues.frame(),
        files=files,
        exposure_ids=_ids([*targets, *data], "exposure_id"),
        outcome_ids=outcome_ids,
        other_flags=pl.concat([flags.filter(~is_role), false_flags, of_others]),
        comparisons=comparisons,
        classes=classes,
        periods=periods.join(likelihoods, on="period_id", how="semi", maintain_order="left"),
        counts=counts,
        columns=column_usage(data, others, settings.input),
    )


def _ids(data: list[Part], name: str) -> frozenset[str]:
    columns = [part.rows[name] for part in data if part.has(name)]
    return frozenset(pl.concat(columns).unique() if columns else ())


def _exposure_names(
    named: list[Part], data: list[Part], comparisons: pl.DataFrame, issues: Issues
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows of `exposure_names`, and `comparisons` with descriptions that use those names."""
    targets = {*comparisons["target_id"]}
    cohorts = {*comparisons["comparator_id"], *comparisons["nesting_cohort_id"]} - {None}
    names = dict(build_names(EXPOSURE_NAMES, named, targets, issues).rows())
    of_cohorts = dict(build_names(EXPOSURE_NAMES, named, cohorts, Issues()).rows()) if cohorts else {}
    comparisons, own_names = describe(comparisons, named, data, of_cohorts | names)
    return pl.DataFrame(sorted((names | own_names).items()), EXPOSURE_NAMES.schema, orient="row"), comparisons


def _identified(parts: list[Part], settings: Settings, issues: Issues) -> list[Part]:
    """The tables of data. Those of OHDSI's exports get their ids from their companion tables."""
    controls = control_lists(parts, settings.input)

    def rows_of(part: Part) -> pl.DataFrame:
        if part.kind == "list":
            return list_rows(part, controls, settings.input, issues)
        return export_rows(Export(part, parts, issues)) if part.kind in METHODS else part.rows

    return [replace(part, rows=rows_of(part)) for part in parts if part.is_data]


def _selected(
    data: list[Part], contents: list[Contents], settings: Settings, issues: Issues, is_projection: bool
) -> list[Part]:
    """Apply `where` to the columns that come from other files. The rest was applied during parsing."""
    if not settings.input.where:
        return [part for part in data if part.rows.height]
    selection = Selection(settings.input.where)
    for content in contents:
        for key, values in content.seen.items():
            selection.note(key, values)
    selected = []
    for part in data:
        rows = part.rows
        applied = {} if part.kind == "list" else selection.columns(part.headings)
        ids = {name: name for name, dtype in rows.schema.items() if dtype == pl.String and rows[name].count()}
        found = selection.columns(ids | {"period_id": "period_id"})
        late = {
            k: n
            for k, n in found.items()
            if k not in applied or meaning_of(k, usual=False) in ("period_id", "database_id")
        }
        kept = selection.apply(rows, late)
        if kept.height < rows.height:
            issues.add("info", part.label, None, f"`where` drops {rows.height - kept.height:,} of its rows")
        if absent := [key for key in selection.where if key not in applied and key not in found]:
            message = f"`where` cannot filter it by {', '.join(absent)}: no such column"
            issues.add("warning", part.label, None, message)
        if kept.height:
            selected.append(replace(part, rows=kept))
    if (selection.seen or data) and not (is_projection and selected):
        selection.check(kept=len(selected))
    met = _ids(data, "exposure_id").union(*(content.exposures for content in contents))
    lost = met - _ids(selected, "exposure_id") if data and all(part.kind != "list" for part in data) else ()
    if lost and "exposure_id" not in map(meaning_of, selection.where):
        issues.add("info", data[0].label, None, f"{LEFT_OUT_BY_WHERE} {listed(sorted(lost, key=id_order))}")
    return selected
