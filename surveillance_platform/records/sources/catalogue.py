"""Which exposures and outcomes a study monitors, and which ids in the records stand for each."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import polars as pl

from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.codes import CodeMatcher, looks_like_code, read_codes
from surveillance_platform.inputs.columns import CLASS, FILE, ROW
from surveillance_platform.inputs.issues import Issues, listed
from surveillance_platform.inputs.parts import Part
from surveillance_platform.inputs.study_data import LINKS, MATCHES, NO_CONTROL
from surveillance_platform.study import Settings
from surveillance_platform.study.settings import MonitorSettings
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST

# The column of a line list's codes that keeps each id as the records spell it.
RECORDED = "recorded"
# The ancestors that may be an exposure's class, best first by `levels` and `code`. One that `is_sole` is its
# only ATC subgroup, and need not be shared with another exposure.
ANCESTORS = pl.Schema(
    dict.fromkeys(("exposure_id", CLASS, "ancestor_id"), pl.String())
    | {"levels": pl.Int64(), "code": pl.String(), "is_sole": pl.Boolean()}
)


@dataclass
class Catalogue:
    """`members` has, for each id that is monitored, the ids in the records that count as it."""

    members: Mapping[str, Collection[str]]
    names: Mapping[str, str] = field(default_factory=dict)
    # Ids that the records know of and the study does not monitor, to suggest in place of a mistyped one.
    others: Collection[str] = ()
    # Where each id of a line list was first met.
    first_rows: pl.DataFrame = field(default_factory=pl.DataFrame)
    # The ids that have a washout of their own, in days.
    washouts: Mapping[str, int] = field(default_factory=dict)
    # What each code of each definition matched.
    matches: pl.DataFrame = field(default_factory=MATCHES.to_frame)
    ancestors: pl.DataFrame = field(default_factory=ANCESTORS.to_frame)
    # For the scan: the `outcome_id` of every staged `code`, monitored or not; and their names and ancestors.
    diagnoses: pl.DataFrame = field(default_factory=pl.DataFrame)
    links: pl.DataFrame = field(default_factory=LINKS.to_frame)

    @cached_property
    def ids(self) -> list[str]:
        return sorted(self.members)


@dataclass(frozen=True)
class Wanted:
    """The ids that the settings and lists name, and whether all others are monitored too."""

    ids: frozenset[str]
    takes_rest: bool
    of_interest: frozenset[str] = frozenset()

    def without(self, ids: Collection[str]) -> "Wanted":
        return Wanted(self.ids.difference(ids), self.takes_rest, self.of_interest.difference(ids))


def wanted_exposures(settings: Settings) -> Wanted:
    """Those that are listed; or else those that are defined; or else all."""
    ids = frozenset(settings.monitor.exposures or settings.exposures)
    return Wanted(ids, not ids)


def wanted_outcomes(monitor: MonitorSettings, lists: StudyData) -> Wanted:
    flagged = {role: {*lists.roles.filter(role=role)["outcome_id"]} for role in (CONTROL, OF_INTEREST)}
    of_interest = flagged[OF_INTEREST] if monitor.outcomes is None else {*monitor.outcomes}
    said = monitor.negative_controls
    controls = {*said} if isinstance(said, tuple) else flagged[CONTROL]
    is_open = (monitor.outcomes is None and not of_interest) or (said is None and not controls)
    return Wanted(frozenset(of_interest | controls), said == "rest" or is_open, frozenset(of_interest))


def outcomes_of_interest(ids: Collection[str], monitor: MonitorSettings, lists: StudyData) -> Collection[str]:
    """Those that are listed or flagged. Failing that, the outcomes that are no controls."""
    wanted, controls = wanted_outcomes(monitor, lists), monitor.negative_controls
    if wanted.of_interest or monitor.outcomes is not None:
        return wanted.of_interest
    if controls == () or (controls != "rest" and CONTROL in lists.flags["role"]):
        return {*ids} - wanted.ids
    return {*lists.flags.filter(role=NO_CONTROL)["outcome_id"]} - wanted.ids


def with_cells_split(events: Part, defined: Collection[str], settings: Settings) -> Part:
    """Split a cell such as `I40.9; R07.9` into an event for each code."""
    several = events.rows.filter(pl.col("outcome_id").str.contains("[;|]"))["outcome_id", FILE].rows()
    parts = {part.strip(): file for cell, file in several for part in re.split("[;|]", cell)}
    chosen = {*(settings.monitor.outcomes or ()), *defined}
    matcher = CodeMatcher(parts, chosen if defined else (), settings.input.codes)
    chosen |= {each for code in defined for each in matcher.matches(code)}

    def ids_in(cell: str) -> list[str]:
        codes, words = (re.split(marks, cell.strip(";,| ")) for marks in (r"[;,|\s]+", r"\s*[;|]\s*"))
        if cell in chosen:
            return [cell]
        return codes if all(map(looks_like_code, codes)) else words if chosen & {*words} else [cell]

    ids = pl.Series("outcome_id", [ids_in(cell) for cell in events.rows["outcome_id"]], pl.List(pl.String))
    name = pl.when(pl.col("outcome_id").list.len() == 1).then("name")
    return replace(events, rows=events.rows.with_columns(ids).with_columns(name).explode("outcome_id"))


def catalogue_of(rows: pl.DataFrame, key: str, wanted: Wanted, named: Collection[str] = ()) -> Catalogue:
    """The monitored ids of a line list. An id with no rows is included only if a list has `named` it."""
    met = {each: {*codes} for each, codes in rows.group_by(key).agg("code").rows()}
    ids = {each for each in met if wanted.takes_rest or each in wanted.ids} | (wanted.ids & {*named})
    given = rows.filter(pl.col("name") != pl.col(RECORDED)).select(key, "name").reverse()
    names = {each: name for each, name in given.rows() if each in ids}
    return Catalogue({each: met.get(each, set()) for each in ids}, names, met.keys() - ids, rows)


def with_subcodes(
    outcomes: Catalogue, wanted: Wanted, watched: Collection[str], settings: Settings, issues: Issues
) -> Catalogue:
    """A code that the study names stands for its subcodes too, as a concept does for its descendants.

    `watched` are the codes of the definitions that are of interest.
    """
    rows = outcomes.first_rows
    met = {each: {*codes} for each, codes in rows.group_by("outcome_id").agg("code").rows()}
    codes = read_codes({*met, *wanted.ids}, settings.input.codes)
    by_category = defaultdict(list)
    for each in sorted(codes.keys() & met.keys()):
        by_category[codes[each].partition(".")[0]].append(each)
    members, counted, of_interest = dict(outcomes.members), set[str](), {*watched}
    for parent in sorted(codes.keys() & wanted.ids, key=lambda each: (each not in wanted.of_interest, each)):
        kin = by_category[codes[parent].partition(".")[0]]
        below = [each for each in kin if each != parent and codes[each].startswith(codes[parent])]
        if parent in wanted.of_interest:
            of_interest |= {parent, *below}
        else:  # a control must not share the events of an outcome of interest
            below = [each for each in below if each not in of_interest]
        if below:
            members[parent] = {code for each in (parent, *below) for code in met.get(each, ())}
            counted |= {*below}
            message = f"outcome {parent} is counted with its subcodes {listed(below)}"
            file, row = rows.filter(outcome_id=below[0])[FILE, ROW].row(0)
            issues.add("info", file, row, message)
    counted -= wanted.ids
    members = {each: own for each, own in members.items() if each not in counted}
    return replace(outcomes, members=members, first_rows=rows.filter(~pl.col("outcome_id").is_in(counted)))
