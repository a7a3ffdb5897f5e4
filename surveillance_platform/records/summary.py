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
from surveillance_platform.inputs.study_data import COLUMNS, COUNTS, DIAGNOSTICS, PERIODS
from surveillance_platform.records.attrition import attrition_table
from surveillance_platform.records.cleanup import coverage_of, prepare
from surveillance_platform.records.designs.pair_rows import compare
from surveillance_platform.records.looks import Look, first_usable_day, plan_looks
from surveillance_platform.records.sources.catalogue import Catalogue
from surveillance_platform.records.sources.intake import Intake, dose_key
from surveillance_platform.records.sources.loader import Loaded, load
from surveillance_platform.records.windows import describe_design, window_text
from surveillance_platform.records.workspace import open_workspace
from surveillance_platform.study import Settings
from surveillance_platform.study.folder import SETTINGS_FILE
from surveillance_platform.study.records_settings import INBOX
from surveillance_platform.study.validation import near_miss
from surveillance_platform.tables import inputs


def summarise(files: Mapping[str, Path], settings: Settings, issues: Issues) -> StudyData:
    """Run the design on the records. The result's `files` has a row for each table, with no hash yet."""
    records = settings.records
    source = "the inbox" if records.source == INBOX else Path(records.source).name
    with closing(Intake(settings, issues)) as intake, open_workspace() as workspace:
        loaded = load(files, intake)
        exposures = loaded.exposures
        _check_ids(loaded, settings, intake.is_cdm)
        coverage = coverage_of(workspace, intake, exposures, loaded.outcomes)
        looks = plan_looks(records, coverage, source, issues)
        if absent := [dose for dose in records.doses or () if dose_key(dose) not in intake.codes("dose")]:
            message = f"no exposure has the dose {absent[0]}, which [records] doses lists"
            issues.add("warning", source, None, message)
        first_usable = first_usable_day(records, coverage, len(loaded.outcomes.ids), source, issues)
        prepare(workspace, intake, looks, coverage, first_usable)
        rows, diagnostics = compare(workspace, intake, looks, (len(exposures.ids), len(loaded.outcomes.ids)))
        attrition = attrition_table(workspace, source, issues)
    if rows.is_empty():
        rules = attrition.filter(pl.col("doses") > 0)[1:]["rule", "doses"].rows()
        causes = "".join(f"\n  {rule}: {count:,}" for rule, count in rules)
        raise NoDataError(f"no dose in {source} counts yet, under the rules of [records]. Left out:{causes}")
    active = {*rows["exposure"].unique()}
    if idle := [each for number, each in enumerate(exposures.ids) if number not in active]:
        issues.add("warning", source, None, f"exposure {listed(idle)} has no dose that counts, so no pair")
    if records.unread:
        message = f'design = "{records.design}" does not use {listed(records.unread)}'
        issues.add("info", SETTINGS_FILE, None, message)
    _note_days_left_out(rows, exposures, source, issues)
    data = _study_data(loaded, looks, _with_ids(rows, loaded, looks), attrition, settings, issues)
    return replace(data, diagnostics=_with_ids(diagnostics, loaded, looks).select(DIAGNOSTICS.names()))


def _with_ids(rows: pl.DataFrame, loaded: Loaded, looks: list[Look]) -> pl.DataFrame:
    return rows.with_columns(
        period_id=pl.Series([look.period_id for look in looks]).gather(rows["look"]),
        exposure_id=pl.Series(loaded.exposures.ids).gather(rows["exposure"]),
        outcome_id=pl.Series(loaded.outcomes.ids).gather(rows["outcome"]),
    ).sort("period_id", "exposure_id", "outcome_id", maintain_order=True)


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


def _check_ids(loaded: Loaded, settings: Settings, is_cdm: bool) -> None:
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
    pairs = len(loaded.exposures.ids) * len(loaded.outcomes.ids)
    limits.PAIRS.check(pairs, "the study", "; list the exposures and controls under [monitor]")


def _study_data(
    loaded: Loaded,
    looks: list[Look],
    rows: pl.DataFrame,
    attrition: pl.DataFrame,
    settings: Settings,
    issues: Issues,
) -> StudyData:
    records, exposures, outcomes = settings.records, loaded.exposures, loaded.outcomes
    periods = pl.DataFrame(
        [(look.period_id, look.label, look.last_day) for look in looks], PERIODS, orient="row"
    )
    rows = rows.with_columns(shape=pl.lit("profile"))
    counts = rows.with_columns(pl.lit(None, COUNTS[name]).alias(name) for name in COUNTS if name not in rows)
    comparisons = pl.DataFrame({"exposure_id": exposures.ids, "target_id": exposures.ids}).with_columns(
        method=pl.lit(records.design),
        risk_window=pl.lit(window_text(*records.windows[0][1:])),
        description=pl.lit(describe_design(records)),
    )
    used = [table for table in loaded.tables if table.read_as]
    tables = [(table.label, None, None, table.kind, table.kept) for table in used]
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
        other_flags=pl.concat([lists.other_flags, false]),
        counts=counts.select(COUNTS.names()),
        periods=periods.join(rows, on="period_id", how="semi", maintain_order="left"),
        comparisons=inputs.COMPARISONS.complete(comparisons),
        exposure_names=names_of(inputs.EXPOSURE_NAMES, exposures, lists.exposure_names),
        outcome_names=names,
        exposure_ids=frozenset(exposures.ids),
        outcome_ids=frozenset(outcomes.ids),
        issues=issues.frame(),
        files=pl.DataFrame(tables, inputs.INPUT_FILES.schema, orient="row"),
        columns=pl.concat([pl.DataFrame(columns, COLUMNS, orient="row"), lists.columns]),
        attrition=attrition,
    )


def names_of(table: inputs.Table, catalogue: Catalogue, given: pl.DataFrame) -> pl.DataFrame:
    """The table of names. A name that is `given` in a list overrides one in the records."""
    names = {each: catalogue.names[each] for each in catalogue.ids if each in catalogue.names}
    names |= dict(given.rows())
    return table.conform(pl.DataFrame(list(names.items()), table.schema, orient="row"))
