"""Validation of settings, with errors that name the key and the nearest valid one.

A password can be typed under any key, or as a key, so an error never repeats text that may be one.
"""

import json
import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from surveillance_platform.errors import SettingsError
from surveillance_platform.study.analysis_settings import Analysis
from surveillance_platform.study.definitions import Definition
from surveillance_platform.study.section import Section
from surveillance_platform.study.settings import ScanSettings, Settings
from surveillance_platform.study.signal_settings import Amendment

_AS_IN_AN_ADDRESS = re.compile(r"[=@;]|://|[^\W\d]\w+:[^\s\\/]|\w:\w*[^\W\dZ]")


def may_hold_a_secret(value: Any) -> bool:
    """Whether it is a table, or has text that is shaped like an address or a connection string."""
    if isinstance(value, list | tuple):
        return any(map(may_hold_a_secret, value))
    return isinstance(value, dict) or (isinstance(value, str) and bool(_AS_IN_AN_ADDRESS.search(value)))


SECTIONS: dict[str, type[Section]] = {
    name: type(field.default)
    for name, field in Settings.model_fields.items()
    if isinstance(field.default, Section)
} | {"scan": ScanSettings}
REPEATED: dict[str, type[Section]] = {"analyses": Analysis, "amendments": Amendment}
"""The sections that a study may have several of."""
NAMED: dict[str, type[Section]] = {"outcomes": Definition, "exposures": Definition}
"""The sections that are written with a name, like `[outcomes.myocarditis]`."""
_INHERITS = {"analyses": "records", "amendments": "signal"}
_PLAIN_WORDS = {
    "Input should be": "it must be",
    "a valid tuple": "a list",
    "a valid integer": "a whole number",
    "a valid number": "a number",
    "a valid string": "text in quotes",
    "a valid boolean": "true or false",
    "a valid dictionary": "a table",
    "Value error, ": "",
    "'": '"',
}


def parse_settings(values: Mapping[str, Any], source: str = "study.toml") -> Settings:
    """Validate nested values, as `tomllib` gives them. `source` starts the message of any error."""
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        by_key: dict[tuple[str, ...], list[ErrorDetails]] = {}
        for detail in error.errors():
            top = detail["loc"][0] if detail["loc"] else None
            depth = 3 if top in REPEATED | NAMED else 2 if top in SECTIONS else 1
            by_key.setdefault(tuple(map(str, detail["loc"][:depth])), []).append(detail)
        faulty = {key[0] for key in by_key if key}
        problems = [
            _describe(key, details)
            for key, details in by_key.items()
            if not key or _INHERITS.get(key[0]) not in faulty  # it would repeat the fault that it inherits
        ]
        raise SettingsError(f"{source}: " + "\n  and ".join(problems)) from None


def stored_settings(values: Mapping[str, Any], source: str) -> Settings:
    """Settings that a run stored. The first release stored no preset, and had only `"original"`."""
    return parse_settings({"preset": "original", **values}, source)


def nearest(word: str, valid: Iterable[str]) -> str:
    """The valid word that is most like `word`."""
    return get_close_matches(word.lower(), list(valid), n=1, cutoff=0)[0]


def near_miss(word: str, found: Iterable[str]) -> str:
    """A hint such as ` (nearest: dose)`, if one of the words `found` in a file is very like `word`."""
    spellings = {each.lower(): each for each in sorted(found)}
    close = get_close_matches(word.lower(), spellings, n=1)
    return f" (nearest: {spellings[close[0]]})" if close else ""


def _label(key: tuple[str, ...]) -> str:
    if key[0] in REPEATED:
        return " ".join([f"[[{key[0]}]]", *(f"number {int(place) + 1}" for place in key[1:2]), *key[2:]])
    if key[0] in NAMED and len(key) > 1:
        return " ".join([f"[{key[0]}.{'NAME' if may_hold_a_secret(key[1]) else key[1]}]", *key[2:]])
    return " ".join([f"[{key[0]}]", *key[1:]]) if key[0] in SECTIONS else key[0]


def _describe(key: tuple[str, ...], details: list[ErrorDetails]) -> str:
    first = details[0]
    if not key:
        return _in_plain_words(first["msg"])
    if first["type"] == "missing":
        return f"{_label(key[:-1])} needs {key[-1]}"
    if key[0] in REPEATED and len(key) < 3 and first["type"] != "value_error":
        return f"each of {key[0]} must be a section, written {_label(key[:1])} with two pairs of brackets"
    if key[0] in NAMED and (len(key) < 3 or key[2] == "[key]"):
        return (
            f"{key[0]} to monitor are listed under [monitor]; did you mean [monitor] {key[0]}? A definition "
            f'is a section with a name, like [{key[0]}.NAME], and then codes = ["A", "B"]'
        )
    if first["type"] == "extra_forbidden":
        if may_hold_a_secret(key[-1]) or (key[0] == "notify" and not _is_near_a_key(key[-1])):
            where = _label(key[:1]) if len(key) > 1 else "the top level"
            return (
                f"{where} has an unknown key, which is not shown as it may be a secret; addresses are "
                'written under [notify], like urls = ["${SLACK_URL}"]'
            )
        return f"unknown key {_label(key)}; did you mean {_label(_nearest_key(key))}?"
    if first["type"] == "model_type":
        return f"{key[0]} must be a section, written {_label(key)}"
    # A union gives an error for each branch. The most useful is from a branch whose type matched.
    telling = [d for d in details if not d["type"].endswith("_type") and d["type"] != "literal_error"]
    reasons = dict.fromkeys(_in_plain_words(d["msg"]) for d in telling[:1] or details)
    reason = ", or ".join(reasons).replace("or it must be ", "or ")
    if (len(key) == 1 and key[0] in SECTIONS) or (len(key) < 3 and key[0] in REPEATED):
        return f"{_label(key)}: {reason}"
    value = (telling or details)[0]["input"]
    if key[0] == "notify" or key[-1] in ("source", "scheduler") or may_hold_a_secret(value):
        return f"{_label(key)} is wrong: {reason}"
    choices = [word for d in details for word in re.findall("'(.+?)'", d.get("ctx", {}).get("expected", ""))]
    hint = f'; did you mean "{nearest(value, choices)}"?' if choices and isinstance(value, str) else ""
    return f"{_label(key)} cannot hold {json.dumps(value, default=str, skipkeys=True)}: {reason}{hint}"


def _is_near_a_key(word: str) -> bool:
    keys = [name for section in SECTIONS.values() for name in section.model_fields]
    return bool(get_close_matches(word.lower(), keys, n=1, cutoff=0.7))


def _in_plain_words(message: str) -> str:
    for jargon, plain in _PLAIN_WORDS.items():
        message = message.replace(jargon, plain)
    return message


def _nearest_key(key: tuple[str, ...]) -> tuple[str, ...]:
    homes = {name: section for section in reversed(SECTIONS) for name in SECTIONS[section].model_fields}
    if key[-1] in homes and key[0] not in NAMED:
        return homes[key[-1]], key[-1]
    siblings = (SECTIONS | REPEATED | NAMED)[key[0]] if len(key) > 1 else Settings
    return (*key[:-1], nearest(key[-1], siblings.model_fields))
