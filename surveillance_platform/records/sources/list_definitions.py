"""The catalogues of line lists, with their definitions."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import polars as pl

from surveillance_platform.errors import SettingsError
from surveillance_platform.inputs.codes import CodeMatcher
from surveillance_platform.inputs.columns import FILE
from surveillance_platform.inputs.issues import listed
from surveillance_platform.records.sources.catalogue import (
    RECORDED,
    Catalogue,
    Wanted,
    catalogue_of,
    with_subcodes,
)
from surveillance_platform.records.sources.definitions import Definitions, Hit, code_in
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.study.folder import SETTINGS_FILE


def exposures_of(rows: pl.DataFrame, definitions: Definitions, wanted: Wanted, intake: Intake) -> Catalogue:
    _match(rows, "exposure_id", definitions, "plain")
    plain = catalogue_of(rows, "exposure_id", wanted.without(definitions.named))
    if definitions.named and intake.settings.monitor.exposures is None:
        defined = {hit.code for each in definitions.named.values() for hit in each.listed}
        if others := sorted({*rows[RECORDED]} - defined):
            message = f"exposure {listed(others)} is in no definition, so is not monitored"
            intake.issues.add("warning", SETTINGS_FILE, None, f"{message}; [monitor] exposures may list it")
    return definitions.added_to(plain, wanted)


def outcomes_of(
    rows: pl.DataFrame, definitions: Definitions, wanted: Wanted, named: Collection[str], intake: Intake
) -> Catalogue:
    """A code that a definition lists is monitored on its own only if the study names it."""
    own, issues = wanted.without(definitions.named), intake.issues
    of_interest, near = _match(rows, "outcome_id", definitions, intake.settings.input.codes, own.of_interest)
    spelled, defined, watched, related = dict(rows[RECORDED, "outcome_id"].rows()), set(), set(), set()
    for name, each in definitions.named.items():
        ids = {spelled[hit.code] for hit in each.listed}
        defined |= ids
        if name in wanted.of_interest:
            watched |= ids
            related |= ids | {spelled[hit.code] for hit in each.relatives}
    if doubtful := sorted(related & own.ids - own.of_interest):
        message = f"negative control {listed(doubtful)} is related to an outcome of interest; is it null?"
        issues.add("warning", SETTINGS_FILE, None, message)
    if wanted.takes_rest and (unused := sorted(related - defined - own.ids)):
        message = (
            f'outcome {listed(unused)} is in a category of an outcome of interest, so "rest" leaves it out'
        )
        issues.add("info", SETTINGS_FILE, None, message)
    plain = with_subcodes(catalogue_of(rows, "outcome_id", own, named), own, watched, intake.settings, issues)
    taken = (defined | related) - own.ids
    members = {each: keys for each, keys in plain.members.items() if each not in taken}
    first_rows = plain.first_rows.filter(~pl.col("outcome_id").is_in(taken))
    return definitions.added_to(
        replace(plain, members=members, first_rows=first_rows), wanted, of_interest, near
    )


def _match(
    rows: pl.DataFrame, key: str, definitions: Definitions, setting: str | None, others: Collection[str] = ()
) -> tuple[set[Hit], set[Hit]]:
    """Give each definition its hits. Returns those of the ids `others`, and of their ICD categories."""
    if not definitions.named:
        return set(), set()
    hits = defaultdict(set)
    for staged, code in rows["code", RECORDED].rows():
        hits[code].add(Hit(code_in(staged), code))
    matcher = CodeMatcher(dict(rows[RECORDED, FILE].rows()), {*definitions.codes, *others}, setting)

    def of(ids: Collection[str]) -> set[Hit]:
        return {hit for each in ids for hit in hits[each]}

    for name, each in definitions.named.items():
        if each.written.vocabulary:
            raise SettingsError(
                f"{each.title} vocabulary is for a CDM; in line lists, choose rows with where"
            )
        each.hits = {code: of(matcher.matches(code)) for code in (*each.codes, *each.exclude)}
        each.relatives = of({other for code in each.codes for other in matcher.relatives(code)})
        if (namesakes := rows.filter(pl.col(key) == name)).height and of(
            {*namesakes[RECORDED]}
        ) - each.listed:
            raise SettingsError(
                f"{each.title} has the name of an id in {namesakes[FILE][0]} that is not among its codes. "
                "Add that id to its codes, or give the definition another name"
            )
    return of(set[str]().union(*map(matcher.matches, others))), of(
        set[str]().union(*map(matcher.relatives, others))
    )
