"""The self-controlled designs' remedy for an outcome that ends observation, as a fatal one does.

Such a case's own days depend on its event, and it can take no later dose. So only the days after a dose are
compared, and a case is held against the days that its windows were planned to have. Those are taken as the
mean over all doses, with the days that cases lost put back. That allows for windows that other causes cut
short, such as the next dose, and in an extract of cases alone it gives each its full windows.
"""

from dataclasses import dataclass

import numpy as np

from surveillance_platform.records.designs.margins import ALONE, KEPT, Margins
from surveillance_platform.records.designs.profile import Profile
from surveillance_platform.records.designs.risk_sets import Sets, set_profile
from surveillance_platform.records.designs.sums import day_number


@dataclass(frozen=True)
class PlannedWindow:
    """`by_slot` is by exposure, and the rest by pair. `sizes` are `days` weighted by their completeness."""

    by_slot: np.ndarray
    events: np.ndarray
    days: np.ndarray
    sizes: np.ndarray


def planned_window(margins: Margins, kind: int) -> PlannedWindow:
    """A window's planned days and events, for an outcome that ends observation, as a fatal one does.

    Such a case's own days depend on its event, and it can take no later dose. So only the days after a dose
    are compared, and a case is held against the days that its windows were planned to have. Those are the
    mean over all doses, with the days that cases lost put back. That allows for windows that other causes cut
    short, such as the next dose, and in an extract of cases alone it gives each case its full windows.
    """
    chosen = kind, (KEPT, ALONE), True
    by_slot, lost = margins.days(*chosen), margins.known("lost_days")
    end = day_number(margins.look.cutoff) + 1
    lost = lost.where((lost["kind"] == kind) & (lost["first_day"] < end))
    first, stop = lost["first_day"], np.minimum(lost["last_day"] + 1, end)
    late = margins.completeness
    missed = late.missed(lost["outcome"], first) - late.missed(lost["outcome"], stop)
    days, sizes = (
        lost.tally(margins.shape, lost["exposure"], lost["outcome"], each=each)
        for each in (stop - first, stop - first - missed)
    )
    return PlannedWindow(
        by_slot,
        margins.events(*chosen),
        days + by_slot.sum(axis=1, keepdims=True),
        sizes + margins.complete_days(by_slot),
    )


def planned_profile(
    look: int, pair: tuple[int, int], risk: PlannedWindow, after: PlannedWindow
) -> Profile | None:
    """One pair's profile in its planned windows, or None if either window has no days."""
    if not (risk.days[pair] and after.days[pair]):
        return None
    ratio, control = risk.sizes[pair] / after.sizes[pair], after.events[pair]
    return set_profile(
        look, *pair, Sets(*np.array([[ratio], [risk.events[pair]], [control], [control * ratio]]))
    )
