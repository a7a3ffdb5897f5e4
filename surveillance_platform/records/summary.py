"""Reads a study's patient records from start to finish, and returns them as `StudyData`."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import polars as pl

from surveillance_platform.errors import NoDataError, SettingsError
from surveillance_platform.inputs import StudyData, limits
from surveillance_platform.inputs.assembly.spellings import false_outcomes
from surveillance_platform.inputs.columns import letters
from surveillance_platform.inputs.issues import Issues, counted, listed
from surveillance_platform.inputs.record_layouts import LINE_LISTS
from surveillance_platform.inputs.study_data import COLUMNS, COUNTS, DIAGNOSTICS, ONSET, PERIODS
from surveillance_platform.records.analyses import run_analyses
from surveillance_platform.records.chart_review import Found, as_far_as_reviewed
from surveillance_platform.records.classes import classes_of
from surveillance_platform.records.comparisons import (
    comparison_id,
    comparisons_of,
    for_each_analysis,
    with_analysis_names,
)
from surveillance_platform.records.looks import Look
from surveillance_platform.records.progress import Progress
from surveillance_platform.records.sources.catalogue import Catalogue
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.loader import Loaded, load
from surveillance_platform.records.workspace import open_workspace
from surveillance_platform.study import Settings
from surveillance_platform.study.folder import SETTINGS_FILE
from surveillance_platform.study.records_settings import INBOX
from surveillance_platform.study.validation import near_miss
from surveillance_platform.tables import LOOK, inputs


def summarise(files: Mapping[str, Path], settings: Settings, issues: Issues, progress: Progress) -> StudyData:
    """Run each analysis on the records. The result's `files` has a row for each table, with no hash yet."""
    source = "the inbox" if settings.records.source == INBOX else Path(settings.records.source).name
    progress(0.0)
    with closing(Intake(settings, issues)) as intake, open_workspace() as workspace:
        loaded = load(files, intake)
        check_ids(loaded, settings, intake.is_cdm)
        looks, found, diagnoses = run_analyses(workspace, intake, loaded, source, progress)
    if all(each.rows.is_empty() for each in found.values()):
        attrition = next(iter(found.values())).attrition
        rules = attrition.filter(pl.col("doses") > 0)[1:]["rule", "doses"].rows()
        causes = "".join(f"\n  {rule}: {count:,}" for rule, count in rules)
        raise NoDataError(f"no dose in {source} counts yet, under the rules of [records]. Left out:{causes}")
    firsts: dict[str | None, int] = {each.name: each.from_period or 0 for each in settings.analyses}
    for name, each in found.items():
        _note_unused(each, settings, name, loaded.exposures, source)
        if len(found) == 1:  # or there would be two notes for every comparison; `pair_counts` has the same
            _note_days_left_out(each.rows, loaded.exposures, source, each.issues)
        found[name] = as_far_as_reviewed(each, settings.designs[name], loaded, looks, firsts.get(name, 0))
    _gather_issues(found, issues)
    comparisons = comparisons_of(loaded.exposures.ids, settings)
    rows, diagnostics, onset, subgroups = (
        _with_ids({name: getattr(each, part) for name, each in found.items()}, loaded, looks, firsts)
        for part in ("rows", "diagnostics", "onset", "subgroups")
    )
    data = _study_data(loaded, looks, rows, comparisons, settings, issues)
    classes = classes_of(data, loaded, intake, looks)
    return replace(
        data,
        classes=classes,
        issues=issues.frame(),
        diagnostics=diagnostics.select(DIAGNOSTICS.names()),
        onset=onset.select(ONSET.names()) if onset.height else ONSET.to_frame(),
        subgroups=subgroups,
        diagnoses=diagnoses,
        links=loaded.outcomes.links,
        attrition=pl.concat(
            each.attrition.with_columns(analysis_id=pl.lit(name, pl.String)) for name, each in found.items()
        ),
    )


def _with_ids(
    frames: Mapping[str | None, pl.DataFrame | None],
    loaded: Loaded,
    looks: list[Look],
    firsts: Mapping[str | None, int],
) -> pl.DataFrame:
    """The rows of all analyses together, each from its `from_period` on, with ids for their numbers."""
    named = [
        rows.with_columns(
            period_id=pl.Series([look.period_id for look in looks]).gather(rows["look"]),
            exposure_id=pl.Series([comparison_id(each, name) for each in loaded.exposures.ids]).gather(
                rows["exposure"]
            ),
            outcome_id=pl.Series(loaded.outcomes.ids).gather(rows["outcome"]),
        ).filter(pl.col("period_id") >= firsts.get(name, 0))
        for name, rows in frames.items()
        if rows is not None
    ]
    return pl.concat(named).sort(LOOK, maintain_order=True) if named else pl.DataFrame()


def _gather_issues(found: Mapping[str | None, Found], issues: Issues) -> None:
    """Add each analysis' issues to the study's. One that does not hold for all names its analyses."""
    for issue in dict.fromkeys(issue for each in found.values() for issue in each.issues.found):
        names = [str(name) for name, each in found.items() if issue in each.issues.found]
        whose = "" if len(names) == len(found) else f"in analysis {listed(names, 3)}: "
        issues.add(issue.severity, issue.file, issue.row, whose + issue.message)


def _note_unused(
    found: Found, settings: Settings, name: str | None, exposures: Catalogue, source: str
) -> None:
    active, own = {*found.rows["exposure"].unique()}, settings.designs[name]
    if idle := [each for number, each in enumerate(exposures.ids) if number not in active]:
        found.issues.add(
            "warning", source, None, f"exposure {listed(idle)} has no dose that counts, so no pair"
        )

    def is_read_by_another(key: str) -> bool:
        others = settings.designs.values()
        return any(key not in each.unread and getattr(each, key) == getattr(own, key) for each in others)

    if unread := [key for key in own.unread if not is_read_by_another(key)]:
        found.issues.add(
            "info", SETTINGS_FILE, None, f'design = "{own.design}" does not use {listed(unread)}'
        )


def _note_days_left_out(rows: pl.DataFrame, exposures: Catalogue, source: str, issues: Issues) -> None:
    amounts = pl.col("risk_days_left_out", "comparator_days_left_out", "same_day_doses")
    last = rows.filter(look=pl.col("look").max()).group_by("exposure").agg(amounts.max()).sort("exposure")
    for exposure, at_risk, compared, together in last.rows():
        name = f"exposure {listed([exposures.ids[exposure]])}"
        if at_risk or compared:
            message = (
                f"{name}: {at_risk:,.0f} days at risk and {compared:,.0f} days of comparison are left out, "
                "as they are another dose's own day or in its risk window"
            )
            issues.add("info", source, None, message)
        if together:
            message = f"{name} shares its day with another in {counted(int(together), 'dose')}"
            issues.add("info", source, None, f"{message}; their effects cannot be told apart there")


def check_ids(loaded: Loaded, settings: Settings, is_cdm: bool) -> None:
    """Refuse a monitored id that is in no record or list. If it is mistyped, it would show no risk."""
    for key, catalogue in (("exposures", loaded.exposures), ("outcomes", loaded.outcomes)):
        known = {*catalogue.members, *catalogue.others}
        if unknown := [
            each for each in getattr(settings.monitor, key) or () if each not in catalogue.members
        ]:
            said = (each + near_miss(each, known) for each in unknown)
            rare = ". To monitor one with no events yet, name it in a table of outcome_id and outcome_name"
            if any(each.startswith(unknown[0]) and each.isdecimal() for each in known):
                rare += '. If the numbers are ICD-9 codes with no dot, set codes = "icd" under [input]'
            raise SettingsError(
                f"[monitor] {key} lists what is in no record: {', '.join(said)}"
                + (rare if key == "outcomes" and not is_cdm else "")
            )
    pairs = len(loaded.exposures.ids) * len(loaded.outcomes.ids) * len(settings.designs)
    limits.PAIRS.check(pairs, "the study", "; list the exposures and controls under [monitor]")


def _study_data(
    loaded: Loaded,
    looks: list[Look],
    rows: pl.DataFrame,
    comparisons: pl.DataFrame,
    settings: Settings,
    issues: Issues,
) -> StudyData:
    exposures, outcomes = loaded.exposures, loaded.outcomes
    periods = pl.DataFrame(
        [(look.period_id, look.label, look.last_day) for look in looks], PERIODS, orient="row"
    )
    rows = rows.with_columns(shape=pl.lit("profile"))
    counts = rows.with_columns(pl.lit(None, COUNTS[name]).alias(name) for name in COUNTS if name not in rows)
    used = [table for table in loaded.tables if table.read_as]
    tables = [(table.label, None, None, table.kind, table.kept) for table in used]
    tables += [(label, None, None, "codes", size) for label, size in loaded.code_files.items()]
    tables += [(label, None, None, "reviews", len(own)) for label, own in loaded.reviews.items()]
    columns = [
        (table.label, heading, table.read_as.get(at))
        for table in used
        for at, heading in enumerate(table.header)
        if table.kind in LINE_LISTS and letters(heading)
    ]
    profiles = rows.drop("observed", "expected", "comparator_observed")
    lists, likelihoods = loaded.lists, inputs.LIKELIHOODS.complete(profiles)
    names = names_of(inputs.OUTCOME_NAMES, outcomes, lists.outcome_names)
    false = false_outcomes([outcomes.first_rows], likelihoods, names, lists.flags, settings, issues)
    return replace(
        lists,
        likelihoods=likelihoods,
        roles=for_each_analysis(lists.roles, comparisons),
        other_flags=for_each_analysis(pl.concat([lists.other_flags, false]), comparisons),
        counts=counts.select(COUNTS.names()),
        periods=periods.join(rows, on="period_id", how="semi", maintain_order="left"),
        comparisons=comparisons,
        exposure_names=with_analysis_names(
            names_of(inputs.EXPOSURE_NAMES, exposures, lists.exposure_names), comparisons
        ),
        outcome_names=names,
        exposure_ids=frozenset(exposures.ids),
        outcome_ids=frozenset(outcomes.ids),
        files=pl.DataFrame(tables, inputs.INPUT_FILES.schema, orient="row"),
        columns=pl.concat([pl.DataFrame(columns, COLUMNS, orient="row"), lists.columns]),
        matches=pl.concat([exposures.matches, outcomes.matches]),
    )


def names_of(table: inputs.Table, catalogue: Catalogue, given: pl.DataFrame) -> pl.DataFrame:
    """The table of names. A name that is `given` in a list overrides one in the records."""
    names = {each: catalogue.names[each] for each in catalogue.ids if each in catalogue.names}
    names |= dict(given.rows())
    return table.conform(pl.DataFrame(list(names.items()), table.schema, orient="row"))
