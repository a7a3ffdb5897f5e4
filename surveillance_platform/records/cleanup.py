"""Runs the SQL that turns loaded rows into the people, doses, windows and events of every design."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date

import polars as pl

from surveillance_platform.records import windows
from surveillance_platform.records.attrition import RULES
from surveillance_platform.records.looks import Look, calendar, first_compared_day, first_day
from surveillance_platform.records.sources.catalogue import Catalogue
from surveillance_platform.records.sources.intake import Intake, dose_key
from surveillance_platform.records.workspace import Workspace
from surveillance_platform.study.records_settings import RecordsSettings

_FOR_EVER = 200_000  # days


def coverage_of(
    workspace: Workspace, intake: Intake, exposures: Catalogue, outcomes: Catalogue
) -> pl.DataFrame:
    """The daily totals of `coverage.sql`. Also numbers the exposures and outcomes in the workspace."""
    dates, first_dose, last_day = intake.finish()
    workspace.create("dates", dates)
    workspace.parameters |= intake.parameters
    workspace.create("exposure_codes", _codes(exposures, intake.codes("doses"), "exposure"))
    workspace.create("outcome_codes", _codes(outcomes, intake.codes("events"), "outcome"))
    workspace.create("outcomes", pl.DataFrame({"outcome": range(len(outcomes.ids))}, {"outcome": pl.Int32}))
    span = {"first_dose": first_dose, "last_sound_day": last_day, "today": date.today()}
    days = [workspace.run("coverage", **span) for _ in _batches(workspace, intake, ("doses", "events"))]
    return pl.concat(days).group_by("what", "date").sum()


def prepare(
    workspace: Workspace, intake: Intake, looks: Sequence[Look], coverage: pl.DataFrame, first_usable: date
) -> None:
    """Create the tables and parameters that the SQL needs. No day before `first_usable` is used."""
    settings = intake.settings.records
    bands = age_bands(settings)
    cutoffs = pl.DataFrame({"cutoff": [look.cutoff for look in looks]})
    tables = {
        "looks": cutoffs.with_row_index("look").cast({"look": pl.Int32}),
        "calendar": calendar(looks),
        "age_bands": bands,
        "window_settings": windows.dose_windows(settings),
        "common_windows": windows.common_windows(settings),
        "rules": pl.DataFrame({"name": list(RULES)}).with_row_index("step"),
    }
    for name, rows in tables.items():
        workspace.create(name, rows)
    numbered = intake.codes("dose")
    firsts = dict(coverage.group_by("what").agg(pl.col("date").min()).rows())
    workspace.parameters |= {
        "needs_age": settings.needs_age,
        "needs_end_date": settings.needs_end_date,
        "n_bands": bands.height,
        "n_looks": len(looks),
        "run_in_days": settings.run_in_days,
        "gap_days": settings.gap_days,
        "washout_days": _FOR_EVER if settings.washout_days is None else settings.washout_days,
        "start": first_day(settings),
        "cutoffs": cutoffs["cutoff"].to_list(),
        "last_day": looks[-1].cutoff,
        "last_recorded": looks[-1].last_day,
        "first_day": first_usable,
        "compared_from": first_compared_day(settings, coverage),
        "first_look_end": looks[0].last_day,
        "first_event": firsts.get("event", date.min),
        "first_recorded": firsts.get("recorded", date.max),
        "baseline": windows.BASELINE,
        "own_baseline": windows.OWN_BASELINE,
        "dose_day": windows.DOSE_DAY,
        "after": windows.kind_after_dose(settings),
        "chosen_doses": settings.doses and [numbered.get(dose_key(each), -1) for each in settings.doses],
        "is_case_series": settings.design == "sccs",
    }
    workspace.run("totals")


def cleaned_batches(workspace: Workspace, intake: Intake) -> Iterator[None]:
    """Yield once for each batch, while the workspace holds its people, doses, events and windows."""
    first_person = 0
    for _ in _batches(workspace, intake):
        for name in ("people", "doses", "events", "windows", "other_doses", "window_events"):
            workspace.run(name, first_person=first_person)
        first_person += workspace.sql("SELECT count(*) FROM people").item()
        yield


def _batches(workspace: Workspace, intake: Intake, anonymous: Sequence[str] = ()) -> Iterator[None]:
    for tables in intake.spool.batches(anonymous):
        with workspace.batch():
            for name in list(tables):
                workspace.create(f"staged_{name}", tables.pop(name))
            workspace.run("rows")
            yield


def _codes(catalogue: Catalogue, numbers: Mapping[str, int], name: str) -> pl.DataFrame:
    rows = [
        (numbers[code], place)
        for place, each in enumerate(catalogue.ids)
        for code in catalogue.members[each]
        if code in numbers
    ]
    return pl.DataFrame(rows, {"code": pl.Int32, name: pl.Int32}, orient="row")


def age_bands(settings: RecordsSettings) -> pl.DataFrame:
    """A band runs from one age up to another, in years and days. The outer ends are null."""
    cuts: Sequence[tuple[int | None, int | None]] = [
        *((years, 0) for years in settings.age_cuts),
        *((0, days) for days in settings.age_cuts_days),
    ]
    ends = [(None, None), *(cuts if settings.has_bands else ()), (None, None)]
    rows = [(band, *ends[band], *ends[band + 1]) for band in range(len(ends) - 1)]
    names = ("band", "from_years", "from_days", "to_years", "to_days")
    return pl.DataFrame(rows, dict.fromkeys(names, pl.Int32), orient="row")
