"""Which exposures and outcomes a study monitors, and which ids in the records stand for each."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import polars as pl

from surveillance_platform.inputs import StudyData
from surveillance_platform.study.settings import MonitorSettings
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST


@dataclass
class Catalogue:
    """`members` has, for each id that is monitored, the ids in the records that count as it."""

    members: Mapping[str, Collection[str]]
    names: Mapping[str, str] = field(default_factory=dict)
    # Ids that the records know of and the study does not monitor, to suggest in place of a mistyped one.
    others: Collection[str] = ()
    # Where each id of a line list was first met.
    first_rows: pl.DataFrame = field(default_factory=pl.DataFrame)

    @cached_property
    def ids(self) -> list[str]:
        return sorted(self.members)


@dataclass(frozen=True)
class Wanted:
    """The ids that the settings and lists name, and whether all others are monitored too."""

    ids: frozenset[str]
    takes_rest: bool
    of_interest: frozenset[str] = frozenset()


def wanted_exposures(monitor: MonitorSettings) -> Wanted:
    return Wanted(frozenset(monitor.exposures or ()), monitor.exposures is None)


def wanted_outcomes(monitor: MonitorSettings, lists: StudyData) -> Wanted:
    flagged = {role: {*lists.roles.filter(role=role)["outcome_id"]} for role in (CONTROL, OF_INTEREST)}
    of_interest = flagged[OF_INTEREST] if monitor.outcomes is None else {*monitor.outcomes}
    said = monitor.negative_controls
    controls = {*said} if isinstance(said, tuple) else flagged[CONTROL]
    is_open = (monitor.outcomes is None and not of_interest) or (said is None and not controls)
    return Wanted(frozenset(of_interest | controls), said == "rest" or is_open, frozenset(of_interest))
