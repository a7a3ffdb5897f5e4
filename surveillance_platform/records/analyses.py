"""Runs every analysis of a study in one pass over its records."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from typing import TypeVar

import numpy as np
import polars as pl

from surveillance_platform.errors import SettingsError
from surveillance_platform.inputs.issues import Issues, listed
from surveillance_platform.inputs.study_data import DIAGNOSES
from surveillance_platform.records import windows
from surveillance_platform.records.attrition import attrition_table, report_faults
from surveillance_platform.records.chart_review import Found, verdicts
from surveillance_platform.records.cohorts import Cohort, Rules, batches, coverage_of
from surveillance_platform.records.designs.margins import margins_by_look
from surveillance_platform.records.designs.pair_rows import Comparison
from surveillance_platform.records.diagnoses import Diagnoses, scanned_design
from surveillance_platform.records.follow_up import FollowUp
from surveillance_platform.records.levels import Levels
from surveillance_platform.records.looks import (
    Look,
    first_compared_day,
    first_day,
    first_usable_day,
    plan_looks,
)
from surveillance_platform.records.progress import Progress
from surveillance_platform.records.sources.catalogue import outcomes_of_interest
from surveillance_platform.records.sources.intake import Intake, dose_key
from surveillance_platform.records.sources.loader import Loaded
from surveillance_platform.records.workspace import Workspace
from surveillance_platform.study.analysis_settings import Analysis
from surveillance_platform.study.folder import SETTINGS_FILE
from surveillance_platform.study.records_settings import OLDEST, RecordsSettings
from surveillance_platform.study.settings import MonitorSettings

Result = TypeVar("Result")
_MOST_AT_ONCE = 3  # analyses, each of which holds its own windows of a batch


def run_analyses(
    workspace: Workspace,
    intake: Intake,
    loaded: Loaded,
    source: str,
    progress: Progress,
    shown: int | None = None,
) -> tuple[list[Look], dict[str | None, Found], pl.DataFrame]:
    """The study's looks, each analysis' results by its name, and `StudyData.diagnoses`.

    The results have the `cases` of the outcome `shown`, or else of the outcomes that were reviewed.
    """
    designs, issues = intake.settings.designs, intake.issues
    coverage = coverage_of(workspace, intake, loaded.exposures, loaded.outcomes)
    looks = plan_looks(min(designs.values(), key=first_day), coverage, source, issues)
    cohorts: dict[Rules, Cohort] = {}
    analyses: dict[str | None, _Analysis] = {}
    for name, settings in designs.items():
        rules = Rules.of(
            settings, first_usable_day(settings, coverage, len(loaded.outcomes.ids), source, issues)
        )
        if rules not in cohorts:
            cohorts[rules] = Cohort(workspace, rules, looks, loaded.outcomes)
        analyses[name] = _Analysis(settings, cohorts[rules], intake, loaded, coverage, source, shown)

    scan = None
    if intake.settings.scan and shown is None:
        name, settings = scanned_design(intake.settings)
        scan = Diagnoses(analyses[name].cohort, settings, intake, loaded)
        _prepare(scan.workspace, settings, intake, loaded, coverage, source, Issues())

    done, steps = count(1), (intake.spool.n_batches + 1) * len(analyses)

    def side_by_side(work: Callable[[_Analysis], Result], among: Iterable[_Analysis]) -> list[Result]:
        pool, results = ThreadPoolExecutor(min(pl.thread_pool_size(), _MOST_AT_ONCE)), []
        try:
            for result in pool.map(work, among):
                results.append(result)
                progress(next(done) / steps)
        finally:
            pool.shutdown(cancel_futures=True)
        return results

    for _ in batches(workspace, intake):
        for cohort in cohorts.values():
            with cohort.workspace.batch():
                cohort.add_batch()
                side_by_side(
                    _Analysis.add_batch, (each for each in analyses.values() if each.cohort is cohort)
                )
                if scan and scan.cohort is cohort:
                    scan.add_batch()
    intake.close()
    found = side_by_side(lambda each: each.finish(), analyses.values())
    diagnoses = scan.finish(source) if scan else DIAGNOSES.to_frame()
    return looks, dict(zip(analyses, found, strict=True)), diagnoses


class _Analysis:
    """One design, on the people whom it takes from its cohort."""

    def __init__(
        self,
        settings: RecordsSettings,
        cohort: Cohort,
        intake: Intake,
        loaded: Loaded,
        coverage: pl.DataFrame,
        source: str,
        shown: int | None,
    ) -> None:
        self.cohort, self._settings, self._intake, self._source = cohort, settings, intake, source
        self._workspace, self._issues = cohort.workspace.within(), Issues()
        self._shape = len(loaded.exposures.ids), len(loaded.outcomes.ids)
        levels = _prepare(self._workspace, settings, intake, loaded, coverage, source, self._issues)
        self._workspace.run("totals")
        self._comparison = Comparison(self._workspace, settings, np.array(cohort.counts_first_only))
        last = intake.settings.monitor.last_period
        self._look = max(0, sum(last is None or look.period_id <= last for look in cohort.looks) - 1)
        tested = _tested(settings, loaded, intake.settings.monitor)
        reviews = verdicts(settings, loaded, tested)
        self._workspace.create("reviews", reviews)
        self._is_reviewed = not reviews.is_empty()
        self._listed = reviews["outcome"].unique().to_list() if shown is None else [shown]
        self._cases: list[pl.DataFrame] = []
        self._follow_up = None
        if tested and shown is None:
            self._follow_up = FollowUp(self._workspace, settings, cohort, levels, tested, self._look)

    def add_batch(self) -> None:
        with self._workspace.batch():
            for name in ("refuted", "washouts") if self._is_reviewed else ():
                self._workspace.run(name)
            self._workspace.run("subgroup" if self._settings.people else "everyone")
            self._workspace.run("members")
            self._comparison.add_batch()
            if self._listed:
                self._cases.append(self._workspace.run("cases", listed=self._listed, look=self._look))
            if self._follow_up:
                self._follow_up.add_batch()

    def finish(self) -> Found:
        for table in ("attrition", "faults"):
            self._workspace.sql(f"INSERT INTO {table} FROM {self.cohort.workspace.name_of(table)}")
        self._comparison.add_up()
        report_faults(self._workspace, self._intake, self._issues)
        margins = margins_by_look(self._workspace, self.cohort.looks, self._shape)
        rows, diagnostics = self._comparison.rows(margins)
        known = Issues([*self._intake.issues.found, *self._issues.found])
        attrition = attrition_table(self._workspace, self._source, known)
        found = Found(
            rows, diagnostics, attrition, self._issues, pl.concat(self._cases) if self._cases else None
        )
        if self._follow_up:
            found = found._replace(
                onset=self._follow_up.onset(margins[self._look]),
                subgroups=self._follow_up.subgroups(self._shape[0], self._issues),
            )
        return found


def _prepare(
    workspace: Workspace,
    settings: RecordsSettings,
    intake: Intake,
    loaded: Loaded,
    coverage: pl.DataFrame,
    source: str,
    issues: Issues,
) -> Levels:
    """Give a workspace the tables and parameters from which the SQL lays out a design's windows."""
    numbered, bands = intake.codes("dose"), windows.age_bands(settings)
    if absent := [dose for dose in settings.doses or () if dose_key(dose) not in numbered]:
        issues.add("warning", source, None, f"no exposure has the dose {absent[0]}, which doses lists")
    levels = Levels(settings, numbered)
    tables = {
        "age_bands": bands,
        "subgroup_bands": levels.bands,
        "strata": _strata(settings, intake, issues),
        "window_settings": windows.dose_windows(settings),
        "common_windows": windows.common_windows(settings),
    }
    for name, rows in tables.items():
        workspace.create(name, rows)
    (youngest, oldest), (days_before, days_after) = settings.ages, windows.reach(settings)
    workspace.parameters.update(
        levels.sizes,
        n_exposures=len(loaded.exposures.ids),
        n_bands=bands.height,
        start=first_day(settings),
        compared_from=first_compared_day(settings, coverage),
        baseline=windows.BASELINE,
        own_baseline=windows.OWN_BASELINE,
        dose_day=windows.DOSE_DAY,
        after=windows.kind_after_dose(settings),
        chosen_doses=settings.doses and [numbered.get(dose_key(each), -1) for each in settings.doses],
        is_case_series=settings.design == "sccs",
        youngest=youngest or None,
        oldest=oldest if oldest < OLDEST else None,
        days_before=days_before,
        days_after=days_after,
    )
    workspace.run("ledger")
    return levels


def _tested(settings: RecordsSettings, loaded: Loaded, monitor: MonitorSettings) -> list[int]:
    """The numbers of the outcomes of interest that an analysis tests."""
    ids, own = loaded.outcomes.ids, settings.outcomes if isinstance(settings, Analysis) else None
    chosen = outcomes_of_interest(ids, monitor, loaded.lists)
    return [number for number, each in enumerate(ids) if each in chosen and (own is None or each in own)]


def _strata(settings: RecordsSettings, intake: Intake, issues: Issues) -> pl.DataFrame:
    """The records' strata that the analysis takes, each with the number of its `own` stratum."""
    strata = intake.strata()

    def value(column: str) -> pl.Expr:
        return pl.col("values").list.get(intake.needs.columns.index(column))

    for column, values in settings.chosen.items():
        met = {*strata.select(value(column)).to_series()}
        written = zip((settings.people or {})[column], values, strict=True)
        absent = [str(each) for each, key in written if key not in met]
        said = f"people asks for {column} {listed(absent)}, which nobody has"
        if len(absent) == len(values):
            raise SettingsError(f"{said}; write it as the records do")
        if absent:
            issues.add("warning", SETTINGS_FILE, None, said)
    own = pl.concat_list(pl.col("values").list.head(0), *map(value, settings.stratum_columns))
    kept = strata.filter(True, *(value(column).is_in(values) for column, values in settings.chosen.items()))
    return kept.select("stratum", own=pl.col("stratum").min().over(own))
