"""A `study.toml` for a new study: its commented text, and settings that fit a given set of files."""

import json
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl
from pydantic.fields import FieldInfo

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.assembly.assembler import LEFT_OUT_BY_WHERE
from surveillance_platform.inputs.assembly.comparisons import MONITORED_APART
from surveillance_platform.inputs.assembly.usage import UsualStrata
from surveillance_platform.inputs.ids import id_order
from surveillance_platform.inputs.issues import AmbiguousInput, listed
from surveillance_platform.inputs.ohdsi import UnknownControls
from surveillance_platform.inputs.reading import read_files
from surveillance_platform.inputs.rows.selection import RivalAnalyses, toml_text, toml_value, where_line
from surveillance_platform.inputs.study_data import StudyData
from surveillance_platform.study import parse_settings
from surveillance_platform.study.validation import SECTIONS
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST

_OPENING = """\
# What to monitor, and how. `surveil check` validates this file and the inbox; `surveil run` fits them.
# A line that starts with # is not read. Where it shows a setting, that is its default or an example.

# The calibrated test, and models that suit real data. "original" gives the paper's model and priors.
preset = "robust"
"""
# The settings that most studies touch, with an example for those that have no default to show.
_SHOWN: dict[str, dict[str, str | None]] = {
    "input": {
        "where": '{ method = "HistoricalComparator", analysis_id = 1 }',
        "columns": '{ exposure_id = "Product code", observed = "N" }',
        "strata": '["sex", "age_group"]',
        "cumulative": None,
    },
    "records": {
        "design": None,
        "source": '"/data/extract"',
        "start": "2021-01-01",
        "end": "2021-12-31",
        "every": None,
        "risk_window": None,
        "control_window": None,
        "other_windows": "[[-30, -1]]",
        "history": "[2019-01-01, 2019-12-31]",
        "strata": '["age", "sex"]',
        "age_cuts": "[18, 40, 65]",
        "season": '"month"',
        "run_in_days": None,
        "washout_days": "365",
        "lag_days": None,
    },
    "monitor": {
        "outcomes": "[101, 102]",
        "negative_controls": '"rest"',
        "exposures": "[1, 2]",
        "first_period": "1",
        "last_period": "12",
        "rule": None,
        "min_controls": None,
    },
    "model": {
        "inference": None,
        "rank": None,
        "sensitivity_ranks": "[3, 4]",
        "bias": None,
        "databases": None,
    },
    "sampler": {"chains": None, "draws": "2000", "seed": None},
    "signal": {"test": None, "alpha": None, "looks": "12", "min_events": None, "min_rate_ratio": None},
    "notify": {"urls": '["${SAFETY_TEAM_URL}"]', "overdue_days": "40"},
}


def starter_toml(lines: Mapping[str, Sequence[str]]) -> str:
    """A commented file. `lines` gives, for some settings, the lines to write in place of the default."""
    blocks, sections = [_OPENING], dict(_SHOWN)
    if "design" in lines:
        sections["input"] = {"columns": '{ person_id = "Member no", event_date = "Onset" }'}
    else:
        del sections["records"]
    for section, shown in sections.items():
        entries = []
        for key, info in SECTIONS[section].model_fields.items():
            if key in lines or key in shown:
                setting = lines.get(key) or [f"# {key} = {shown[key] or json.dumps(info.default)}"]
                entries.append("\n".join([*comment(_meaning(info)), *setting, ""]))
        blocks.append(f"[{section}]\n" + "\n".join(entries))
    return "\n".join(blocks)


def _meaning(field: FieldInfo) -> str:
    choices = [choice for choice in getattr(field.annotation, "__args__", ()) if isinstance(choice, str)]
    text = (field.description or "").replace("`", "")
    is_said = all(json.dumps(choice) in text for choice in choices)
    return text if is_said else f"{text} One of {', '.join(map(json.dumps, choices))}."


def comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(one_line(text), 108)]


def one_line(text: str) -> str:
    """Replace line ends and control characters, which would break a TOML comment."""
    return "".join(character if character.isprintable() else " " for character in text)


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
