"""Settings that fit a set of files, for `surveil init --from`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.assembly.comparisons import MONITORED_APART
from surveillance_platform.inputs.assembly.merging import LEFT_OUT_BY_WHERE
from surveillance_platform.inputs.assembly.usage import UsualStrata
from surveillance_platform.inputs.ids import id_order
from surveillance_platform.inputs.issues import AmbiguousInput, listed
from surveillance_platform.inputs.ohdsi.r_lists import UnknownControls
from surveillance_platform.inputs.proposal.starter import comment, one_line
from surveillance_platform.inputs.reading import read_files
from surveillance_platform.inputs.rows.selection import RivalAnalyses, toml_text, toml_value, where_line
from surveillance_platform.inputs.study_data import StudyData
from surveillance_platform.study import parse_settings
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST


@dataclass
class Proposal:
    """The lines of `study.toml` for each setting, and the choices among them that the user should review."""

    lines: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def ask(self, question: AmbiguousInput) -> None:
        for line in question.lines:
            self.lines.setdefault(line.split()[0], []).append(f"# {line}")
        self.notes.append(f"One thing only you can settle, before the files can be read: {question}")


def propose(files: Mapping[str, Path]) -> Proposal:
    proposal = Proposal()
    try:
        data = _read_with_guesses(files, proposal)
    except AmbiguousInput as question:
        proposal.ask(question)
        return proposal
    if data.likelihoods.is_empty():
        reasons = "".join(f"\n  {file}: {why}" for file, why in data.issues["file", "message"].head().rows())
        raise InputError(f"no likelihood that can be fitted is in {listed(list(files)) or 'them'}{reasons}")
    told = data.issues.filter(pl.col("message").str.contains_any([LEFT_OUT_BY_WHERE, MONITORED_APART]))
    proposal.notes += [f"Note: {message}." for message in told["message"]]
    propose_roles(data.likelihoods["outcome_id"].unique(), data.outcome_names, data.roles, proposal)
    propose_exposures(data.likelihoods["exposure_id"], data.exposure_names, proposal)
    for key, period in zip(
        ("first_period", "last_period"), data.likelihoods["period_id"][[0, -1]], strict=True
    ):
        proposal.lines[key] = [f"# {key} = {period}"]
    return proposal


def _read_with_guesses(files: Mapping[str, Path], proposal: Proposal) -> StudyData:
    """Read the files. On each ambiguity, choose a likely setting, record it, and try again."""
    where: dict[str, str | list[str]] = {}
    values: dict[str, Any] = {"input": {"where": where}}
    others: list[str] = []
    while True:
        try:
            return read_files(files, parse_settings(values))
        except RivalAnalyses as rivals:
            if name := next((name for name in rivals.choices if name != "database_id"), None):
                if name in where:
                    raise
                choice = rivals.choices[name]
                where[name] = choice.kept
                others += comment(f"{name} takes: {listed(choice.values, 100)}")
                proposal.lines["where"] = [*others, where_line(where)]
                kept = choice.kept if isinstance(choice.kept, str) else listed(choice.kept)
                lost = f" That leaves out {choice.lost}." if choice.lost else ""
                proposal.notes.append(f"The files hold several values of {name}; `where` keeps {kept}.{lost}")
            else:
                values["model"] = {"databases": "pool"}
                proposal.lines["databases"] = ['databases = "pool"']
                proposal.notes.append("The files hold several databases, which will be pooled.")
        except UsualStrata as found:
            values["input"]["strata"] = found.strata
            proposal.lines["strata"] = [f"strata = {toml_text(found.strata)}"]
            proposal.notes.append(f"Counts will be added up over the strata {listed(found.strata)}.")
        except UnknownControls as lists:
            # A study has many more controls than outcomes of interest.
            largest = max(lists.sizes, key=lists.sizes.__getitem__)
            values["input"]["controls_file"] = largest
            proposal.lines["controls_file"] = [f"controls_file = {toml_text(largest)}"]
            proposal.notes.append(f"{largest} has the most profiles, so is taken to hold the controls.")


def propose_roles(outcomes: pl.Series, names: pl.DataFrame, roles: pl.DataFrame, proposal: Proposal) -> None:
    controls = roles.filter(role=CONTROL)["outcome_id"]
    if controls.is_empty():
        proposal.lines["negative_controls"] = ['negative_controls = "rest"']
    else:
        proposal.lines["negative_controls"] = ['# negative_controls = "rest"  # the input flags its own']
    choices = _menu(outcomes, names, controls=set(controls))
    if OF_INTEREST in roles["role"] or (len(controls) and set(outcomes) - set(controls)):
        flagged = "# The input flags them. To choose others, list them:"
        proposal.lines["outcomes"] = [flagged, "# outcomes = [", *choices, "# ]"]
    else:
        proposal.lines["outcomes"] = [
            "outcomes = [  # remove the # before each one to monitor",
            *choices,
            "]",
        ]
        proposal.notes.append(
            f"Choose the outcomes of interest from the {len(choices):,} listed in study.toml."
        )


def propose_exposures(ids: pl.Series, names: pl.DataFrame, proposal: Proposal) -> None:
    proposal.lines["exposures"] = ["# exposures = [", *_menu(ids, names), "# ]"]


def _menu(ids: pl.Series, names: pl.DataFrame, controls: set[str] | None = None) -> list[str]:
    name_of = dict(names.iter_rows())
    lines = []
    for value in sorted(ids.unique(), key=id_order):
        remark = f"{name_of.get(value, '')}{' (flagged as a control)' if value in (controls or ()) else ''}"
        lines.append(f"#   {toml_value(value)},{f'  # {one_line(remark).strip()}' if remark else ''}")
    return lines
