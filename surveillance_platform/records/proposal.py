"""A `[records]` section that fits a set of files, for `surveil init --from`."""

from collections.abc import Mapping
from contextlib import closing
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from surveillance_platform.errors import NoDataError, SettingsError
from surveillance_platform.inputs.issues import AmbiguousInput, Issues
from surveillance_platform.inputs.proposal import Proposal, propose_exposures, propose_roles
from surveillance_platform.records.cohorts import coverage_of
from surveillance_platform.records.looks import plan_looks
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.loader import Loaded, load
from surveillance_platform.records.summary import names_of
from surveillance_platform.records.workspace import open_workspace
from surveillance_platform.study import parse_settings
from surveillance_platform.tables.inputs import EXPOSURE_NAMES, OUTCOME_NAMES

_LONGEST_CAMPAIGN = 3 * 366  # days of doses, past which they are taken as one look back
_EVENTS_FOR_SEASONS = 10_000
_SHORT_SPELL = 2 * 365


def propose_records(files: Mapping[str, Path]) -> Proposal:
    proposal = Proposal({"design": ['design = "sccs"'], "risk_window": ["risk_window = [1, 28]"]})
    proposal.notes.append(
        "These are patient records. [records] proposes a self-controlled case series over days 1 to 28; set "
        "the design and its windows from your protocol."
    )
    settings = parse_settings({"records": {"design": "sccs"}, "monitor": {"negative_controls": "rest"}})
    with closing(Intake(settings, Issues())) as intake, open_workspace() as workspace:
        try:
            loaded = load(files, intake)
            coverage = coverage_of(workspace, intake, loaded.exposures, loaded.outcomes)
        except AmbiguousInput as question:
            proposal.ask(question)
            for key in [key for key in proposal.lines if key.startswith("tables.")]:
                proposal.lines.setdefault("tables", []).extend(proposal.lines.pop(key))
            return proposal
        except SettingsError as error:
            proposal.notes.append(f"Before the records can be read: {error}.")
            return proposal
    _propose_design(loaded, coverage, proposal)
    names = names_of(OUTCOME_NAMES, loaded.outcomes, loaded.lists.outcome_names)
    propose_roles(pl.Series(loaded.outcomes.ids), names, loaded.lists.roles, proposal)
    names = names_of(EXPOSURE_NAMES, loaded.exposures, loaded.lists.exposure_names)
    exposures = loaded.exposures.ids
    propose_exposures(pl.Series(exposures), names, proposal)
    if intake.is_cdm:
        proposal.notes.append(f"List the exposures to monitor, or all {len(exposures):,} concepts will be.")
    return proposal


def _propose_design(loaded: Loaded, coverage: pl.DataFrame, proposal: Proposal) -> None:
    doses = coverage.filter(what="dose")["date"].sort()
    chosen: dict[str, Any] = {"every": "once"}
    if len(doses) and (doses[-1] - doses[0]).days <= _LONGEST_CAMPAIGN:
        chosen = {"start": doses[0].replace(day=1), "every": "month"}
    try:
        plan_looks(parse_settings({"records": {"design": "sccs", **chosen}}).records, coverage, "", Issues())
    except (NoDataError, SettingsError):
        chosen = {"every": "once"}
    if any(table.has("birth_date") or table.has("birth_year") for table in loaded.tables):
        chosen["age_cuts"] = [18, 40, 65]
    if coverage.filter(what="event")["n"].sum() >= _EVENTS_FOR_SEASONS:
        chosen["season"] = "month"
    if _mean_spell(coverage) < _SHORT_SPELL:
        chosen["run_in_days"] = 0
        proposal.notes.append("People are observed for under two years on average, so there is no run-in.")
    for key, value in chosen.items():
        proposal.lines[key] = [f'{key} = "{value}"' if isinstance(value, str) else f"{key} = {value}"]


def _mean_spell(coverage: pl.DataFrame) -> float:
    """The mean length of a spell in days, counted up to the last dose or event."""
    last = max(coverage.filter(pl.col("what").is_in(["dose", "event"]))["date"], default=date.today())
    day = pl.col("date").clip(upper_bound=last).cast(pl.Int64)
    start, end = (
        coverage.filter(what=what).select((day * pl.col("n")).sum() / pl.col("n").sum()).item()
        for what in ("spell start", "spell end")
    )
    return end - start
