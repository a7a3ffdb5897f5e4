"""The days behind each pair's counts at one look: those compared, those left out, and those planned."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from surveillance_platform.records import windows
from surveillance_platform.records.designs.diagnostics import crowded_dose_days
from surveillance_platform.records.designs.margins import ALONE, EXPOSED, KEPT, ON_DOSE_DAY, Margins
from surveillance_platform.records.designs.profiles import Profile, Sets, set_profile
from surveillance_platform.records.workspace import day_number
from surveillance_platform.study.records_settings import RecordsSettings


@dataclass(frozen=True)
class WindowDays:
    """`risk` and `other` have the days of both windows by exposure and slot. The rest are by pair.

    `columns` are those of `pair_counts`. `sizes` are the two windows' compared days before any washout, so
    they reveal nothing about the events and can be shared.
    """

    risk: np.ndarray
    other: np.ndarray
    columns: dict[str, np.ndarray]
    sizes: tuple[np.ndarray, np.ndarray]

    @property
    def all_at_risk(self) -> np.ndarray:
        """The days of the risk windows of the doses that count, whether or not they are compared."""
        return self.risk.sum(axis=1, keepdims=True) + self.columns["risk_days_left_out"]


def window_days(margins: Margins, settings: RecordsSettings, of_strata: pl.DataFrame | None) -> WindowDays:
    """`of_strata` has the rows of the SQL's `compared_days`, in the designs that match by stratum."""
    elapsed, is_series = settings.design == "scri", settings.design == "sccs"
    kinds = windows.RISK, windows.OWN_BASELINE if is_series else windows.CONTROL

    def by_pair(by_slot: np.ndarray) -> np.ndarray:
        return np.repeat(by_slot.sum(axis=1, keepdims=True), margins.shape[1], axis=1)

    risk, other = (margins.days(kind, [KEPT], elapsed) for kind in kinds)
    risk_out, other_out = (by_pair(margins.days(kind, [ON_DOSE_DAY, EXPOSED], elapsed)) for kind in kinds)
    days = {"person_days": by_pair(risk), "risk_days": by_pair(risk), "comparator_days": by_pair(other)}
    if is_series:
        dose_days = by_pair(margins.days(windows.DOSE_DAY)) * ~crowded_dose_days(margins)
        days["comparator_days"] += dose_days
        other_out = (other_out - days["risk_days"] - dose_days).clip(0)  # its own days are not left out
    sizes = days["risk_days"], days["comparator_days"]
    if of_strata is not None:

        def spread(name: str) -> np.ndarray:
            values = np.zeros(margins.shape)
            values[of_strata["exposure"], of_strata["outcome"]] = of_strata[name]
            return values

        days = {name: spread(name) for name in days}
        sizes = spread("crude_risk_days"), spread("crude_comparator_days")
    days |= {"risk_days_left_out": risk_out, "comparator_days_left_out": other_out}
    return WindowDays(risk, other, days, sizes)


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
