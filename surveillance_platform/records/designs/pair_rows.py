"""Runs a design, and gives one row for each pair and look.

Each row has the pair's profile and counts, with allowance for late claims and fatal outcomes, and any doubt
that its diagnostics raise.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.inputs.shapes.conditional import GRID
from surveillance_platform.records import windows
from surveillance_platform.records.designs import diagnostics
from surveillance_platform.records.designs.completeness import HORIZON, widened
from surveillance_platform.records.designs.margins import Margins
from surveillance_platform.records.designs.profiles import Profile, profile_frame, set_profiles
from surveillance_platform.records.designs.window_days import (
    WindowDays,
    planned_profile,
    planned_window,
    window_days,
)
from surveillance_platform.records.workspace import EPOCH, Workspace
from surveillance_platform.study.records_settings import RecordsSettings
from surveillance_platform.tables.inputs import DIAGNOSTICS

_KEY = ["look", "exposure", "outcome"]
_FIGURES = 11
_COMPARED_DAYS = "SELECT exposure, outcome, COLUMNS('_days')::DOUBLE FROM compared_days($look, $cutoff)"
_DOSES = """
    SELECT look, exposure, sum(n)::DOUBLE AS doses, sum(given_together)::DOUBLE AS same_day_doses
    FROM daily_doses JOIN looks ON enters_on <= cutoff GROUP BY ALL
"""
_FLAT = {"point": [GRID[0], 0.0, GRID[-1]], "value": [0.0] * 3, "gradient": [0.0] * 3}


def finish_look(
    margins: Margins,
    settings: RecordsSettings,
    profiles: Iterable[Profile],
    of_strata: pl.DataFrame | None,
    is_first_only: np.ndarray,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Every pair's profile and counts, and its diagnostics. `is_first_only` is by outcome."""
    days = window_days(margins, settings, of_strata)
    columns = days.columns | _allowance(margins, settings, days)
    by_pair: dict[tuple[int, int], Profile | None] = {
        (each.exposure, each.outcome): each for each in profiles
    }
    rate_ratios = _rough_rate_ratios(by_pair.values(), margins.shape)
    checks = [*diagnostics.of_days_left_out(margins, settings.design == "scri", rate_ratios)]
    if settings.design != "concurrent":
        checks += diagnostics.of_calendar_time(margins, settings, days.risk, days.other)
    if settings.design in windows.SELF_CONTROLLED:
        checks += diagnostics.of_own_days(margins, settings, is_first_only)
    found = _judged(margins, checks)
    if settings.design in windows.SELF_CONTROLLED:
        last_days, fatal = diagnostics.of_last_days(margins)
        if not fatal.passed.all():
            by_pair |= _in_planned_windows(margins, settings, ~fatal.passed, columns)
        # The others judge a comparison that a fatal outcome no longer has.
        found = found.filter(fatal.passed[found["outcome"]])
        found = pl.concat([_judged(margins, [last_days, fatal]), found])

    variances = columns.pop("variance")
    final = profile_frame(widened(each, variances[pair]) for pair, each in by_pair.items() if each)
    order = pl.col("diagnostic").cast(pl.Enum([*DIAGNOSTICS]))
    doubts = (
        found.filter(~pl.col("passed"))
        .group_by(_KEY)
        .agg(order.min().cast(pl.String).replace(DIAGNOSTICS).alias("doubt"))
    )
    rows = _frame(margins, columns).join(final, on=_KEY, how="left").join(doubts, on=_KEY, how="left")
    return rows, found


def _allowance(margins: Margins, settings: RecordsSettings, days: WindowDays) -> dict[str, np.ndarray]:
    """The columns that allow for late claims.

    They are the ratio of the windows' sizes, the variance of its log, and the share of the days at risk that
    the counted events represent.
    """
    risk, other = (
        size * margins.complete_days(by_slot) / by_slot.sum(axis=1, keepdims=True)
        for size, by_slot in zip(days.sizes, (days.risk, days.other), strict=True)
    )
    is_matched = settings.design == "concurrent"  # by day, so both windows are equally complete
    return {
        "time_ratio": days.sizes[0] / days.sizes[1] if is_matched else risk / other,
        "variance": np.zeros(margins.shape) if is_matched else _variances(margins, days.risk, days.other),
        "compared_share": risk / days.all_at_risk,
    }


def _variances(margins: Margins, risk: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.array([*map(margins.completeness.ratio_variance, risk, other)])


def _in_planned_windows(
    margins: Margins, settings: RecordsSettings, is_chosen: np.ndarray, columns: dict[str, np.ndarray]
) -> dict[tuple[int, int], Profile | None]:
    """The chosen outcomes' profiles in their planned windows. Also updates their `columns`."""
    risk, after = (
        planned_window(margins, kind) for kind in (windows.RISK, windows.kind_after_dose(settings))
    )
    planned = {
        "risk_days": risk.days,
        "comparator_days": after.days,
        "time_ratio": risk.sizes / after.sizes,
        "variance": _variances(margins, risk.by_slot, after.by_slot),
        "compared_share": risk.sizes / (columns["person_days"] + columns["risk_days_left_out"]),
    }
    columns |= {name: np.where(is_chosen, values, columns[name]) for name, values in planned.items()}
    pairs = ((exposure, outcome) for exposure, outcome in np.ndindex(margins.shape) if is_chosen[outcome])
    return {pair: planned_profile(margins.number, pair, risk, after) for pair in pairs}


def _rough_rate_ratios(profiles: Iterable[Profile | None], shape: tuple[int, int]) -> np.ndarray:
    """Observed over (expected + 1), so that a pair with almost no data gets no large ratio."""
    ratios = np.zeros(shape)
    for each in filter(None, profiles):
        ratios[each.exposure, each.outcome] = each.observed / (each.expected + 1)
    return ratios


def _judged(margins: Margins, checks: Iterable[diagnostics.Diagnostic]) -> pl.DataFrame:
    return pl.concat(
        _frame(margins, {"value": value, "passed": passed}).with_columns(diagnostic=pl.lit(name))
        for name, value, passed in checks
    )


def _frame(margins: Margins, by_pair: Mapping[str, np.ndarray]) -> pl.DataFrame:
    exposures, outcomes = np.indices(margins.shape, np.int32).reshape(2, -1)
    keys = {"look": np.full_like(exposures, margins.number), "exposure": exposures, "outcome": outcomes}
    values = {name: np.broadcast_to(each, margins.shape).ravel() for name, each in by_pair.items()}
    return pl.DataFrame(keys | values).with_columns(
        pl.col(pl.Float64).round_sig_figs(_FIGURES).fill_nan(None)
    )


class _Design(NamedTuple):
    """The SQL files to run on each batch of people and then on the totals, and how their sets are read."""

    batch_sql: tuple[str, ...]
    sums_sql: tuple[str, ...]  # the rest of each batch's, which the subgroups run again
    totals_sql: tuple[str, ...] = ()
    is_case_series: bool = False  # fitted from each case's days, not from sets
    matches_strata: bool = False  # its SQL defines `compared_days`
    by_background: bool = False  # see `set_profile`


_DESIGNS = {
    "historical": _Design(
        ("unused_events", "history", "delays", "baseline"),
        ("given", "at_risk", "window_totals"),
        ("merged", "historical"),
        matches_strata=True,
        by_background=True,
    ),
    "concurrent": _Design(
        ("unused_events", "delays"),
        ("given", "at_risk", "window_totals"),
        ("merged", "concurrent"),
        matches_strata=True,
    ),
    "scri": _Design(
        ("unused_events", "scri_doses", "self_controlled", "delays", "baseline"),
        ("scri_totals", "lost_days", "window_totals"),
        ("scri",),
    ),
    "sccs": _Design(
        ("sccs_cases", "self_controlled", "delays", "baseline"),
        ("given", "lost_days", "window_totals"),
        is_case_series=True,
    ),
}


class Comparison:
    """One analysis' design. It sums each batch of people, and then gives its rows."""

    def __init__(self, workspace: Workspace, settings: RecordsSettings, is_first_only: np.ndarray) -> None:
        self._workspace, self._settings, self._is_first_only = workspace, settings, is_first_only
        self._series = None
        self._design = _DESIGNS[settings.design or ""]
        if self._design.is_case_series:
            from surveillance_platform.records.designs.case_series import CaseSeries  # which loads Numba

            self._series = CaseSeries(settings)

    def add_batch(self) -> None:
        for name in ("windows", "other_doses", "window_events", *self._design.batch_sql):
            self._workspace.run(name, horizon=HORIZON)
        self.add_sums()

    def add_sums(self) -> None:
        for name in self._design.sums_sql:
            self._workspace.run(name)
        if self._series:
            self._series.collect(self._workspace)

    def add_up(self) -> None:
        for name in self._design.totals_sql:
            self._workspace.run(name)

    def rows(self, all_margins: Sequence[Margins]) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Every pair's profile and counts at each look, and its diagnostics. Call `add_up` first.

        An exposure has a pair with every outcome from its first dose on. A pair with no events has a flat
        profile.
        """
        workspace, settings, design, series = self._workspace, self._settings, self._design, self._series
        finished = []
        with np.errstate(divide="ignore", invalid="ignore"):  # a ratio with no data is NaN, and later null
            of_series: dict[int, list[Profile]] = defaultdict(list)
            for profile in series.profiles(all_margins) if series else ():
                of_series[profile.look].append(profile)
            for margins in all_margins:
                profiles = (
                    of_series.pop(margins.number, []) if series else _of_sets(workspace, margins, design)
                )
                days = None
                if design.matches_strata:
                    days = workspace.sql(_COMPARED_DAYS, look=margins.number, cutoff=margins.look.cutoff)
                finished.append(finish_look(margins, settings, profiles, days, self._is_first_only))
        doses = workspace.sql(_DOSES)
        rows, diagnostics = (pl.concat(frames) for frames in zip(*finished, strict=True))
        rows = rows.join(doses, on=["look", "exposure"]).with_columns(
            pl.col("observed", "expected", "comparator_observed").fill_null(0.0),
            *(pl.col(name).fill_null(pl.lit(values, pl.List(pl.Float64))) for name, values in _FLAT.items()),
            compared_doses=(pl.col("doses") * pl.col("compared_share")).round(7),
        )
        return rows, diagnostics.join(doses, on=["look", "exposure"], how="semi")


def _of_sets(workspace: Workspace, margins: Margins, design: _Design) -> Iterable[Profile]:
    late = margins.completeness
    outcomes, days = np.indices(late.shares.shape).reshape(2, -1)
    unrecorded = {
        "outcome": outcomes.astype(np.int32),
        "day": pl.Series(late.oldest + days).cast(pl.Date),
        "missed": late.missed(outcomes, late.oldest + days),
    }
    workspace.create("unrecorded", pl.DataFrame(unrecorded))
    oldest = EPOCH + timedelta(late.oldest)
    sets = workspace.run("sets", look=margins.number, cutoff=margins.look.cutoff, oldest=oldest)
    return set_profiles(margins.number, sets, design.by_background)
