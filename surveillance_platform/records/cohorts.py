"""Runs the SQL that turns loaded rows into people, doses and events, once for all analyses that agree."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

import polars as pl

from surveillance_platform.records.attrition import RULES
from surveillance_platform.records.looks import Look, calendar
from surveillance_platform.records.sources.catalogue import Catalogue
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.workspace import Workspace
from surveillance_platform.study.records_settings import RecordsSettings

_FOR_EVER = 200_000  # days


def coverage_of(
    workspace: Workspace, intake: Intake, exposures: Catalogue, outcomes: Catalogue
) -> pl.DataFrame:
    """The daily totals of `coverage.sql`. Also numbers the exposures and outcomes in the workspace."""
    dates, first_dose, last_day = intake.finish()
    tables = {
        "dates": dates,
        "exposure_codes": _codes(exposures, intake.codes("doses"), "exposure"),
        "outcome_codes": _codes(outcomes, intake.codes("events"), "outcome"),
        "outcomes": pl.DataFrame({"outcome": range(len(outcomes.ids))}, {"outcome": pl.Int32}),
        "rules": pl.DataFrame({"name": list(RULES)}).with_row_index("step"),
    }
    for name, rows in tables.items():
        workspace.create(name, rows)
    workspace.run("common")
    span = {"first_dose": first_dose, "last_sound_day": last_day, "today": date.today()}
    days = [
        workspace.run("coverage", **span) for _ in batches(workspace, intake, ("doses", "events", "traits"))
    ]
    coverage = pl.concat(days).group_by("what", "date").sum()
    firsts = dict(coverage.group_by("what").agg(pl.col("date").min()).rows())
    workspace.parameters.update(
        intake.parameters,
        first_event=firsts.get("event", date.min),
        first_recorded=firsts.get("recorded", date.max),
    )
    return coverage


def batches(workspace: Workspace, intake: Intake, anonymous: Sequence[str] = ()) -> Iterator[None]:
    """Yield once for each batch of whole people, while the workspace holds its rows."""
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


class Rules(NamedTuple):
    """All that decides which people, doses and events count. No day before `first_day` is used."""

    needs_age: bool
    needs_end_date: bool
    run_in_days: int
    gap_days: int
    washout_days: int
    lag_days: int
    first_day: date

    @classmethod
    def of(cls, settings: RecordsSettings, first_day: date) -> "Rules":
        return cls(
            settings.needs_age,
            settings.needs_end_date,
            settings.run_in_days,
            settings.gap_days,
            _FOR_EVER if settings.washout_days is None else settings.washout_days,
            settings.lag_days,
            first_day,
        )


class Cohort:
    """The people, doses and events that count under one set of `Rules`, in a workspace of their own."""

    def __init__(self, outer: Workspace, rules: Rules, looks: Sequence[Look], outcomes: Catalogue) -> None:
        self.workspace, self._n_people = outer.within(), 0
        self.looks = [replace(look, cutoff=look.last_day - timedelta(rules.lag_days)) for look in looks]
        self.washouts = [outcomes.washouts.get(each, rules.washout_days) for each in outcomes.ids]
        cutoffs = [look.cutoff for look in self.looks]
        tables = {
            "looks": pl.DataFrame({"cutoff": cutoffs}).with_row_index("look").cast({"look": pl.Int32}),
            "calendar": calendar(self.looks),
            "washouts": pl.DataFrame({"washout_days": self.washouts})
            .with_row_index("outcome")
            .cast(pl.Int32),
        }
        for name, rows in tables.items():
            self.workspace.create(name, rows)
        self.workspace.parameters.update(
            rules._asdict(),
            n_looks=len(looks),
            cutoffs=cutoffs,
            last_day=cutoffs[-1],
            last_recorded=looks[-1].last_day,
            first_look_end=looks[0].last_day,
        )
        self.workspace.run("ledger")

    @property
    def counts_first_only(self) -> list[bool]:
        """By outcome: whether only a person's first event counts."""
        return [days == _FOR_EVER for days in self.washouts]

    def add_batch(self) -> None:
        for name in ("people", "traits", "doses", "events", "washouts"):
            self.workspace.run(name, first_person=self._n_people)
        self.workspace.sql("CREATE VIEW events_as_recorded AS FROM all_counted_events")
        self._n_people += self.workspace.sql("SELECT count(*) FROM people").item()
