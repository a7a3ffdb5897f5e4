"""From a design's profiles at one look to its rows, with late claims, fatal outcomes and diagnostics."""

from collections.abc import Iterable, Mapping

import numpy as np
import polars as pl

from surveillance_platform.records import windows
from surveillance_platform.records.designs import diagnostics
from surveillance_platform.records.designs.completeness import widened
from surveillance_platform.records.designs.margins import Margins
from surveillance_platform.records.designs.planned_windows import planned_profile, planned_window
from surveillance_platform.records.designs.profile import Profile, profile_frame
from surveillance_platform.records.designs.window_days import WindowDays, window_days
from surveillance_platform.study.records_settings import RecordsSettings
from surveillance_platform.tables.inputs import DIAGNOSTICS

_KEY = ["look", "exposure", "outcome"]
_FIGURES = 11


def finish_look(
    margins: Margins, settings: RecordsSettings, profiles: Iterable[Profile], of_strata: pl.DataFrame | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Every pair's profile and counts, and its diagnostics."""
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
        checks += diagnostics.of_own_days(margins, settings)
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
