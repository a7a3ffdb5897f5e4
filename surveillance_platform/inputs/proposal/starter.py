"""A `study.toml` for a new study: its commented text, and settings that fit a given set of files."""

import json
import textwrap
from collections.abc import Mapping, Sequence

from pydantic.fields import FieldInfo

from surveillance_platform.study.parsing import SECTIONS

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
