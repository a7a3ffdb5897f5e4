"""What has changed in a study since its signals were last judged, and so what withdrew one."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any

import polars as pl

from surveillance_platform.errors import SettingsError
from surveillance_platform.inputs.issues import shortened
from surveillance_platform.study import Settings
from surveillance_platform.study.validation import stored_settings
from surveillance_platform.tables.fits import CLASS, FILE, RELEASE, SETTING

_CHANGE = dict.fromkeys(("kind", "subject", "old_value", "new_value"), pl.String)
_NO_BEARING = r"^(name|description)$|^\[(schedule|compute|evaluate|scan)\]"
_MOST_NAMED = 5
_NEW_DEFAULTS = {
    ("[signal] test", '"probability"', '"calibrated"'): (
        "The calibrated test now raises the signals, and not the probability rule.",
        'preset = "original"',
    ),
    ("[signal] looks", "12", None): (
        "The plan is now open-ended, and not of 12 looks.",
        "[signal] looks = 12",
    ),
    ("[signal] looks", "12", "1"): ("The plan is now of one look, and not of 12.", "[signal] looks = 12"),
}
"""The changes that a study which does not write these keys undergoes, each with the line that undoes it."""


def changes_between(before: pl.DataFrame, after: pl.DataFrame) -> pl.DataFrame:
    """From two states of the table `study_settings`. A study's first run has none."""
    rows = []
    if len(before):
        old, new = before.row(0, named=True), after.row(0, named=True)
        states: dict[str, list[dict[str, Any]]] = {
            SETTING: [dict(_keys(each["settings"])) for each in (old, new)],
            CLASS: _published_classes(old, new),
            FILE: [json.loads(each["files"]) for each in (old, new)],
            RELEASE: [{"surveillance-platform": each["version"]} for each in (old, new)],
        }
        for kind, (was, now) in states.items():
            rows += [
                (kind, key, was.get(key), now.get(key)) for key in was | now if was.get(key) != now.get(key)
            ]
    return pl.DataFrame(rows, _CHANGE, orient="row")


def class_record(classes: pl.DataFrame) -> str:
    """For `study_settings`, from rows of exposure, period and class, sorted by the first two."""
    record: dict[str, list[tuple[int, str | None]]] = {}
    for exposure, period, name in classes.iter_rows():
        if exposure not in record or record[exposure][-1][1] != name:
            record.setdefault(exposure, []).append((period, name))
    return json.dumps(record, ensure_ascii=False)


def _published_classes(*states: Mapping[str, Any]) -> list[dict[str, str | None]]:
    """In words, for the exposures and periods of both states. A class of a new period changes nothing."""
    old, new = (json.loads(each.get("classes") or "{}") for each in states)
    exposures = sorted(new.keys() & (old or new).keys())  # an earlier release stored none
    last = min(each.get("study_period_id") or math.inf for each in states)

    def in_words(spells: list[tuple[int, str | None]]) -> str | None:
        said = (
            f"{name} from period {period}" if place else name
            for place, (period, name) in enumerate(spells)
            if name and period <= last
        )
        return ", then ".join(said) or None

    return [{f"the class of {e}": in_words(record.get(e, [])) for e in exposures} for record in (old, new)]


def change_of_rule(changes: pl.DataFrame, settings: Settings) -> str | None:
    """What to tell a study whose rule these `changes` have moved to the defaults."""
    keys = changes["subject", "old_value", "new_value"].rows()
    if not (found := [_NEW_DEFAULTS[key] for key in keys if key in _NEW_DEFAULTS]) or not settings.tested:
        return None
    return (
        f"The study's rule has changed. {' '.join(said for said, _ in found)} Every period is judged "
        f"afresh, so signals may be raised or withdrawn. To keep the old rule, set {found[0][1]}."
    )


def cause_of_withdrawal(changes: pl.DataFrame, record: pl.DataFrame) -> str:
    """With no fresh change, the last on `record` is named: its periods may have been fitted only now."""
    if len(fresh := _telling(changes)):
        return _describe(fresh)
    earlier = _telling(record).filter(pl.col("recorded_at") == pl.col("recorded_at").max())
    last = f"; the last change on record was that {_describe(earlier)}" if len(earlier) else ""
    return f"a new fit or an upgrade{last}"


def _telling(changes: pl.DataFrame) -> pl.DataFrame:
    """A file that was only added seldom undoes a signal, so it comes last."""
    telling = changes.filter((pl.col("kind") != SETTING) | ~pl.col("subject").str.contains(_NO_BEARING))
    return telling.sort((pl.col("kind") == FILE) & pl.col("old_value").is_null(), maintain_order=True)


def _describe(changes: pl.DataFrame) -> str:
    said = [describe_change(*row) for row in changes.select(*_CHANGE).rows()]
    more = [f"{len(said) - _MOST_NAMED:,} more, in study_changes"] if len(said) > _MOST_NAMED else []
    return "; ".join([*said[:_MOST_NAMED], *more])


def describe_change(kind: str, subject: str, old: str | None, new: str | None) -> str:
    if kind == FILE:
        return f"{subject} was {'added' if old is None else 'removed' if new is None else 'changed'}"
    return f"{subject} changed from {shortened(old or 'unset')} to {shortened(new or 'unset')}"


def _keys(settings: str) -> Iterator[tuple[str, str]]:
    """Read afresh, so that a key which an earlier release lacked has its default, and is no change."""
    values = json.loads(settings)
    with suppress(SettingsError):
        values = stored_settings(values, "study_settings").model_dump(mode="json")
    return ((f"{section} {key}".strip(), value) for section, key, value in written_keys(values))


def written_keys(values: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Each setting that has a value: its section, its key, and that value as JSON.

    An analysis or an amendment has only the keys in which it differs from what it inherits.
    """
    sections = {"": {key: each for key, each in values.items() if not isinstance(each, dict | list)}}
    sections |= {f"[{name}]": keys for name, keys in values.items() if isinstance(keys, dict)}
    for name in ("outcomes", "exposures"):
        sections |= {f"[{name}.{each}]": keys for each, keys in sections.pop(f"[{name}]", {}).items()}
    for each in values.get("analyses", ()):
        sections[f"[[analyses]] {each['name']}:"] = _own_keys(each, values["records"])
    for before, each in pairwise([values.get("signal", {}), *values.get("amendments", ())]):
        sections[f"[[amendments]] from {each['from_period']}:"] = _own_keys(each, before)
    for section, keys in sections.items():
        written = ((key, each) for key, each in keys.items() if each not in (None, {}))
        yield from ((section, key, json.dumps(each, ensure_ascii=False)) for key, each in written)


def _own_keys(keys: Mapping[str, Any], inherited: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value != inherited.get(key)}
