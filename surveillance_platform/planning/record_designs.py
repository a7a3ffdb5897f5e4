"""What a design of patient records adds to a plan: its window, its comparison, and its delay."""

import numpy as np
import polars as pl

from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.inputs.columns import DAYS_IN_YEAR
from surveillance_platform.inputs.issues import listed
from surveillance_platform.study import Settings
from surveillance_platform.study.analysis_settings import Analysis
from surveillance_platform.study.records_settings import RecordsSettings, Window

_PERIOD_DAYS = {"month": DAYS_IN_YEAR / 12, "week": 7.0}
_CAVEATS = {
    "historical": "The background rates are taken as exact; a thin history gives less power.",
    "scri": "Every dose is taken to be followed through both of its windows.",
    "concurrent": "The concurrent design is taken to compare every day at risk, as it does when doses are "
    "given at a steady pace; a short campaign gives less power.",
    "sccs": "In the case series, each dose is taken to have a year of observation.",
}


def _days(window: Window) -> int | None:
    return window.last.days - window.first.days + 1 if window.first.from_end == window.last.from_end else None


def window_days(records: RecordsSettings) -> int | None:
    """The length of the risk window, unless it runs to the end of the exposure."""
    return _days(records.windows[0]) if records.design else None


def comparison(records: RecordsSettings, given: float | None) -> tuple[float | None, list[str]]:
    """The comparison's time over the time at risk, or None for Poisson counts; and what that assumes."""
    if records.design is None:
        return given, []
    notes = ["Doses are counted only once their days at risk can be compared and recorded."]
    if given is not None or records.design == "historical":
        return given, notes if given is not None else [_CAVEATS[records.design], *notes]
    risk, *others = (_days(window) or np.nan for window in records.windows)
    compared = DAYS_IN_YEAR - risk - sum(others) if records.design == "sccs" else others[0]
    if not compared / risk > 0:
        raise SettingsError(
            "the windows do not say how long the comparison is; give its time over the time at risk, like "
            "--comparator-ratio 2"
        )
    return compared / risk, [_CAVEATS[records.design], *notes]


def check_periods(periods: pl.DataFrame, records: RecordsSettings) -> None:
    """Refuse dated periods that are not the study's own, since each is taken as a look."""
    if records.design and records.every in _PERIOD_DAYS:
        gaps = periods["end_date"].drop_nulls().diff().dt.total_days().drop_nulls()
        if ((gaps / _PERIOD_DAYS[records.every] - 1).abs() > 0.15).any():
            raise InputError(
                f'[records] has every = "{records.every}", so the projection needs each {records.every} in '
                f"turn. Its periods are {listed(periods['label'].to_list(), 6)}"
            )


def as_seen(looks: pl.DataFrame, records: RecordsSettings) -> pl.DataFrame:
    """The expected counts that each look sees, if a period's doses are given evenly through it.

    `scri` waits for both windows to end, and `concurrent` for the first people to reach the control window.
    Otherwise events are spread over the risk window. A lone look waits for them all.
    """
    expected = looks["expected"].to_numpy()
    if records.design and records.every in _PERIOD_DAYS and len(looks) > 1 and not looks["doses"].has_nulls():
        risk, days = records.windows[0], np.arange(len(looks) + 1) * _PERIOD_DAYS[records.every]
        is_scri = records.design == "scri"
        delays = np.arange(risk.first.days, max(risk.first.days, risk.last.days) + 1)
        delays = np.array([max(window.last.days for window in records.windows)]) if is_scri else delays
        seen_to = days[1:] - records.lag_days
        expected = np.interp(seen_to[:, None] - delays, days, [0, *expected]).mean(axis=1)
        if records.design == "concurrent" and (wait := records.windows[1].first.days) > 0:
            before = np.interp(wait - delays, days, [0, *looks["expected"]]).mean()
            expected = (expected - before).clip(0)
    if isinstance(records, Analysis) and records.from_period is not None:
        expected = expected * ~(looks["period_id"].to_numpy() < records.from_period)
    return looks.with_columns(expected=expected)


def of_analysis(counts: pl.DataFrame, name: str, settings: Settings, warnings: list[str]) -> pl.DataFrame:
    """An analysis's own rows of the projection; or those of no analysis, if it covers the same doses."""
    if unknown := sorted({*counts["analysis_id"].drop_nulls()} - {*settings.designs}):
        raise InputError(
            f"the projection has the analysis {listed(unknown)}, which [[analyses]] does not name"
        )
    if len(own := counts.filter(analysis_id=name)):
        return own
    analysis, whole = settings.designs[name], settings.records
    is_narrower = (analysis.people, analysis.doses) != (whole.people, whole.doses)
    shared = counts.filter(pl.col("analysis_id").is_null())
    if is_narrower or whole.start not in (None, analysis.start) or shared.is_empty():
        warnings.append(
            f"The analysis {name} is not planned, as it needs rows of its own, under a column analysis_id."
        )
        return own
    if len({window_days(each) for each in settings.designs.values()}) > 1 and shared["doses"].has_nulls():
        warnings.append(
            "The analyses have different windows, but share one projection of expected events. Give doses "
            "and rates, or a column analysis_id."
        )
    return shared
