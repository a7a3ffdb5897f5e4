"""Ids that are not what they seem: one id spelled two ways, and totals that pose as an outcome."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from functools import lru_cache

import polars as pl

from surveillance_platform.inputs.codes import SUBCODE, read_codes, relatives, second_spellings, whole_numbers
from surveillance_platform.inputs.columns import FILE, ROW
from surveillance_platform.inputs.ids import is_total
from surveillance_platform.inputs.issues import Issues, listed
from surveillance_platform.inputs.parts import Part
from surveillance_platform.inputs.study_data import CONTROL_OF_OTHERS, NO_OUTCOME
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import CONTROL, INPUT_ROLES

_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u2060]")
_NEAR = 0.88
_FEWEST_PARTS = 3


def with_one_spelling(parts: list[Part], settings: Settings, issues: Issues) -> list[Part]:
    """Merge ids that differ only in spaces or invisible characters, and spellings of one ICD code."""
    monitor, setting = settings.monitor, settings.input.codes
    controls = monitor.negative_controls if isinstance(monitor.negative_controls, tuple) else ()
    outcomes = {*(monitor.outcomes or ()), *controls}
    chosen = {*outcomes, *(monitor.exposures or ())}
    for name in ("database_id", "exposure_id", "outcome_id"):
        found = _first_rows([part.rows for part in parts], name)
        spellings = defaultdict(list)
        for value in sorted(
            found.keys() | chosen, key=lambda v: (v not in chosen, not v.isascii(), len(v), v)
        ):
            spellings[" ".join(_INVISIBLE.sub("", value).split())].append(value)
        merged = {v: alike[0] for alike in spellings.values() for v in alike[1:] if v in found}
        for value, usual in merged.items():
            issues.add("info", *found[value], f"read {name} {value!a} as {usual}")
        parts = _respelled(parts, name, merged)
    found = _first_rows([part.rows for part in parts], "outcome_id")
    if wholes := whole_numbers(found, outcomes, setting):
        parts = _respelled(parts, "outcome_id", wholes)
        found = _first_rows([part.rows for part in parts], "outcome_id")
    flagged = _first_rows([p.rows for p in parts if p.has("role")], "outcome_id")
    merged = second_spellings({value: file for value, (file, _) in found.items()}, outcomes, flagged, setting)
    if merged:
        shown = [
            f"{value} as {merged[value]}"
            for value in sorted(merged, key=lambda v: (merged[v] not in outcomes, v))
        ]
        issues.add("info", *found[min(merged)], f"read outcome_id {listed(shown, 5)}: they are one code")
    return _respelled(parts, "outcome_id", merged)


def _respelled(parts: list[Part], name: str, spellings: Mapping[str, str]) -> list[Part]:
    respelled = {name: pl.col(name).replace(spellings)}
    return [part.with_columns(**respelled) if spellings and part.has(name) else part for part in parts]


def _first_rows(tables: list[pl.DataFrame], name: str) -> dict[str, tuple[str, int]]:
    """The file and row in which each value of a column first appears."""
    having = [rows for rows in tables if name in rows.columns and rows[name].count()]
    if not having:
        return {}
    rows = pl.DataFrame([pl.concat(each[column] for each in having) for column in (name, FILE, ROW)])
    firsts = rows.filter(rows[name].is_first_distinct()).drop_nulls(name)
    return {value: (file, row) for value, file, row in firsts.iter_rows()}


@lru_cache(maxsize=2**14)
def _skeleton(value: str) -> str:
    """An id without case, accents, leading zeros or punctuation, except punctuation between digits."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", value.casefold()) if not unicodedata.combining(c))
    return re.sub(r"[^\w.+<>-]|_|(?<!\d)[.-](?!\d)|(?<=[^\W\d])[.-]|[.-](?=[^\W\d])", "", bare).lstrip("0")


def warn_of_lookalikes(tables: list[pl.DataFrame], issues: Issues) -> None:
    """Ids that differ only in case, accents, punctuation or leading zeros are probably one."""
    for name in ("database_id", "exposure_id", "outcome_id"):
        found, spellings = _first_rows(tables, name), defaultdict(list)
        for value in sorted(found):
            spellings[_skeleton(value)].append(value)
        for alike in spellings.values():
            if len(alike) > 1:
                issues.add(
                    "warning", *found[alike[0]], f"{name} {listed(alike)} look alike, but are kept apart"
                )


def note_idle_classes(
    classes: pl.DataFrame, exposures: Collection[str], names: pl.DataFrame, issues: Issues
) -> None:
    """Report classes of ids that are no exposure. Warn of one that looks like an exposure with no class."""
    if (idle := classes.filter(~pl.col("exposure_id").is_in([*exposures]))).is_empty():
        return
    named, lacking = dict(names.rows()), sorted({*exposures} - {*classes["exposure_id"]})
    originals = {_skeleton(text): each for each in lacking for text in (named.get(each, each), each)}
    wordy = [text for text in originals if not re.search(r"\d", text)]
    for value, file, row in idle["exposure_id", FILE, ROW].iter_rows():
        own = _skeleton(value)
        for twin in [own] if own in originals else get_close_matches(own, wordy, 1, _NEAR):
            message = f"exposure {value} has a class and no data; if it is {originals[twin]}, write it so"
            issues.add("warning", file, row, message)
    message = f"the class of exposure {listed(idle['exposure_id'].to_list(), 5)} is not used: it has no data"
    issues.add("info", idle[FILE][0], None, message)


def warn_of_total_exposures(tables: list[pl.DataFrame], issues: Issues) -> None:
    found = _first_rows(tables, "exposure_id")
    if len(found) <= 2:
        return
    ids = pl.Series(sorted(found), dtype=pl.String)
    for value in ids.filter(is_total(ids)):
        message = f"exposure {value} looks like a total of the others; see [monitor] exposures"
        issues.add("warning", *found[value], message)


def false_outcomes(
    tables: list[pl.DataFrame],
    likelihoods: pl.DataFrame,
    outcome_names: pl.DataFrame,
    flags: pl.DataFrame,
    settings: Settings,
    issues: Issues,
) -> pl.DataFrame:
    """Flag the outcomes that must not become controls by default.

    These are totals, and misspellings or ICD relatives of an outcome of interest, unless they have a role.
    """
    monitor, flags = settings.monitor, flags.filter(pl.col("role") != CONTROL_OF_OTHERS)
    names, controls = dict(outcome_names.rows()), monitor.negative_controls
    of_interest = {*(monitor.outcomes or ()), *flags.filter(pl.col("role") != CONTROL)["outcome_id"]}
    watched = {*(monitor.outcomes or flags.filter(pl.col("role") != CONTROL)["outcome_id"])}
    said = {*flags["outcome_id"], *(controls if isinstance(controls, tuple) else ())}
    found = _first_rows(tables, "outcome_id")
    others = sorted(found.keys() - {*of_interest, *said})
    ids = pl.Series(others, dtype=pl.String)
    totals = {*ids.filter(is_total(ids) | is_total(ids.replace(dict(names))))}
    reasons = dict.fromkeys(totals | (_sums(likelihoods) & {*others}), "is a total")
    reasons |= _second_spellings(likelihoods, names, of_interest, others)
    for value, reason in reasons.items():
        message = f"outcome {value} {reason}, so is no control unless [monitor] negative_controls lists it"
        issues.add("info" if value in totals else "warning", *found[value], message)
    codes = read_codes({*found, *of_interest}, settings.input.codes)
    settled = {*reasons, *of_interest}
    kin = {value: how for value, how in relatives(codes, watched).items() if value not in settled}
    related = _note_relatives(kin, found, {*others}, settings, issues)
    false = sorted({*reasons, *(related if controls == "rest" else ())})
    return INPUT_ROLES.complete(pl.DataFrame({"outcome_id": false}).with_columns(role=pl.lit(NO_OUTCOME)))


def _note_relatives(
    related: Mapping[str, tuple[str, str]],
    found: Mapping[str, tuple[str, int]],
    unsaid: Collection[str],
    settings: Settings,
    issues: Issues,
) -> list[str]:
    """Report ICD relatives of an outcome of interest, which may share its effect.

    Returns those that have no role.
    """
    groups = defaultdict(list)
    for value in sorted(related.keys() & found.keys()):
        groups[related[value], value in unsaid].append(value)
    for ((relation, own), is_unsaid), values in groups.items():
        place, fact = found[values[0]], f"outcome {listed(values)} is {relation} {own}"
        if not is_unsaid:
            issues.add("warning", *place, f"{fact}, and may share its effect; is it a negative control?")
        elif relation == SUBCODE:
            advice = f"to count it with {own}, add it up in the file, or list it under [monitor] outcomes"
            issues.add("warning", *place, f"{fact}, whose data it is not added to, and no control; {advice}")
        elif settings.monitor.negative_controls == "rest":
            advice = 'if these ids are no ICD codes, set codes = "plain" under [input]'
            issues.add("info", *place, f'{fact}, so "rest" leaves it out; {advice}')
    return [value for value in related if value in unsaid]


def _sums(likelihoods: pl.DataFrame) -> set[str]:
    """Outcomes whose observed and expected events are always those of all others together."""
    look, amounts = ["period_id", "database_id", "exposure_id"], ("observed", "expected")
    rows = likelihoods["outcome_id", "shape", *amounts].with_columns(look=likelihoods[look].hash_rows())
    halves = ((2 * pl.col(name)).is_close(pl.col(name).sum().over("look"), rel_tol=2e-3) for name in amounts)
    is_sum = pl.all_horizontal(*halves, pl.len().over("look") > _FEWEST_PARTS)
    rows = rows.filter(shape="counts").select("outcome_id", is_sum=is_sum)
    return {*rows["outcome_id"].unique()} - {*rows.filter(~pl.col("is_sum"))["outcome_id"].unique()}


def _second_spellings(
    likelihoods: pl.DataFrame, names: Mapping[str, str], of_interest: Collection[str], others: list[str]
) -> dict[str, str]:
    """Ids that look like an outcome of interest, with the reason.

    They match its id or name but for case and punctuation, or nearly match it and never share a period with
    it.
    """

    def looks(value: str) -> set[tuple[object, ...]]:
        return {*likelihoods.filter(outcome_id=value)["period_id", "database_id", "exposure_id"].rows()}

    originals = {_skeleton(text): v for v in sorted(of_interest) for text in (v, names.get(v, v))}
    wordy = [text for text in originals if not re.search(r"\d", text)]
    reasons = {}
    for value in others:
        own = [_skeleton(text) for text in (value, names.get(value, value))]
        twins = [originals[text] for text in own if text and text in originals]
        near = (
            (originals[text] for text in get_close_matches(own[0], wordy, cutoff=_NEAR))
            if wordy and not value.isdecimal()
            else ()
        )
        twins += [twin for twin in near if looks(twin).isdisjoint(looks(value))]
        if twins:
            reasons[value] = f"looks like a second spelling of {twins[0]}, whose data it is not added to"
    return reasons
