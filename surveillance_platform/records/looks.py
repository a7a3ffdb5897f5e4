"""The periods of a study of records, and how far its data reaches."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import polars as pl

from surveillance_platform.errors import NoDataError, SettingsError
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.study.records_settings import RecordsSettings

MOST_LOOKS = 1_000
_DAY = timedelta(days=1)
# Events have stopped if none comes for `_SILENT_GAPS` times their usual gap, and for over `_SILENT_DAYS`.
# That is judged only on enough events. The last few may be mistyped, so do not count towards the usual gap.
_SILENT_GAPS, _SILENT_DAYS, _ENOUGH_EVENTS, _STRAYS = 20, 7, 100, 10


@dataclass(frozen=True)
class Look:
    """One period's analysis. It uses the days up to `cutoff`, and the events recorded by `last_day`."""

    period_id: int
    label: str
    last_day: date
    cutoff: date


def first_day(settings: RecordsSettings) -> date:
    """The day from which exposures count."""
    if settings.start is None and settings.design == "historical" and settings.history:
        return settings.history[1] + _DAY
    return settings.start or date.min


def plan_looks(settings: RecordsSettings, coverage: pl.DataFrame, source: str, issues: Issues) -> list[Look]:
    """The study's looks. `coverage` has the daily totals of `coverage.sql`."""
    start = first_day(settings)
    doses = coverage.filter(pl.col("date") >= start, what="dose")["date"].sort()
    if doses.is_empty():
        since = f" on or after {start}" if start > date.min else ""
        raise NoDataError(f"{source} has no dose of a monitored exposure{since}")
    end = _last_day(settings, coverage, start, source, issues)
    looks, day = [], end if settings.every == "once" else max(settings.start or start, doses[0])
    while day <= end:
        period_id, label, last = _period(day, settings.every)
        if last <= end or end == settings.end:
            last = min(last, end)
            looks.append(Look(period_id, label, last, last - settings.lag_days * _DAY))
        day = last + _DAY
    if len(looks) > MOST_LOOKS:
        raise SettingsError(
            f"[records] gives {len(looks):,} periods, and the most is {MOST_LOOKS:,}; set a later start, or "
            'every = "once"'
        )
    if not looks:
        raise NoDataError(
            f"{source} covers no whole {settings.every} with a dose: its data ends on {end}. To use what "
            'there is, set [records] end, or every = "once"'
        )
    return looks


def _period(day: date, every: str) -> tuple[int, str, date]:
    if every == "week":
        year, week, weekday = day.isocalendar()
        return year * 100 + week, f"{year}-W{week:02}", day + (7 - weekday) * _DAY
    if every == "month":
        following = (day.replace(day=1) + 31 * _DAY).replace(day=1)
        return day.year * 100 + day.month, f"{day:%Y-%m}", following - _DAY
    return day.year * 10_000 + day.month * 100 + day.day, day.isoformat(), day


def _last_day(
    settings: RecordsSettings, coverage: pl.DataFrame, start: date, source: str, issues: Issues
) -> date:
    """The last usable day. Days after the events end would count as event-free, and so hide a risk."""
    today = date.today()
    past = coverage.filter(pl.col("date") <= today)
    latest = max(past["date"], default=today)
    end = min(settings.end or latest, today)
    observed_to = (
        end if settings.end else min(end, max(coverage.filter(what="spell end")["date"], default=end))
    )
    events = past.filter(pl.col("date") >= start, what="event").sort("date")
    reaches_end = events.filter(pl.col("date") >= observed_to)["n"].sum() >= _strays(events)
    if not reaches_end and (silent_from := _last_before_silence(events, observed_to)) is not None:
        message = (
            f"the events stop on {silent_from}, so no later day is used, though "
            f"{'[records] end is' if settings.end else 'the records run to'} {settings.end or end}"
        )
        issues.add("info" if settings.end and latest <= silent_from else "warning", source, None, message)
        return silent_from
    if end > latest + 31 * _DAY:
        message = f"nothing is dated after {latest}, yet the days up to [records] end are taken as observed"
        issues.add("warning", source, None, message)
    return end


def first_compared_day(settings: RecordsSettings, coverage: pl.DataFrame) -> date:
    """The first day that any of the design's windows can reach."""
    if settings.design == "sccs":
        return date.min
    if settings.design == "historical" and settings.history:
        return settings.history[0]
    reach = min(0, *(window.first.days for window in settings.windows)) * _DAY
    return max(first_day(settings), min(coverage.filter(what="dose")["date"])) + reach


def first_usable_day(
    settings: RecordsSettings, coverage: pl.DataFrame, n_outcomes: int, source: str, issues: Issues
) -> date:
    """The first usable day. Days before the events begin would count as event-free.

    A single outcome may truly start late, as at a certain age, so is left to the diagnostics of calendar
    time.
    """
    starts = coverage.filter(what="spell start")["date"]
    if starts.is_empty() or n_outcomes < 2:
        return date.min
    first = max(min(starts) + settings.run_in_days * _DAY, first_compared_day(settings, coverage))
    events = coverage.filter(pl.col("date") >= first, what="event").sort("date", descending=True)
    day = _last_before_silence(events, first)
    if day is None or (day - first).days <= 31:
        return date.min
    message = f"the events start on {day}, so no earlier day is used, though people are observed from {first}"
    issues.add("warning", source, None, message)
    return day


def _last_before_silence(events: pl.DataFrame, end: date) -> date | None:
    """The last day with events, if they stop well before `end`.

    `events` has each day's count `n`, sorted towards `end`, which may be forwards or backwards in time.
    """
    if events["n"].sum() < _ENOUGH_EVENTS:
        return None
    strays, later = _strays(events), events["n"].cum_sum(reverse=True)
    recent, earlier = (events["date"].filter(later >= count)[-1] for count in (strays, 10 * strays))
    longest = max(_SILENT_DAYS, _SILENT_GAPS * abs(recent - earlier).days / (9 * strays))
    days = [day for day in events["date"] if min(recent, end) <= day <= max(recent, end)]
    gaps = zip(days, [*days[1:], end], strict=False)
    return next((day for day, following in gaps if abs(following - day).days > longest), None)


def _strays(events: pl.DataFrame) -> int:
    return max(_STRAYS, int(events["n"].sum()) // 10_000)


def calendar(looks: Sequence[Look]) -> pl.DataFrame:
    """Each day after the first look's cutoff, with the first look that takes it in.

    `look` is the first that knows of what was recorded that day, and `previous_cutoff` the cutoff before.
    """
    cutoffs, last_days = (
        pl.Series([getattr(look, name) for look in looks]) for name in ("cutoff", "last_day")
    )
    days = pl.date_range(looks[0].cutoff + _DAY, looks[-1].last_day, eager=True)
    recording = last_days.search_sorted(days).cast(pl.Int32)
    return pl.DataFrame(
        {
            "date": days,
            "look_with_day": cutoffs.search_sorted(days).cast(pl.Int32),
            "look": recording,
            "previous_cutoff": cutoffs.shift().gather(recording),
        }
    )
