"""The windows that the SQL lays out for a design and its diagnostics, and their description in words."""

from collections.abc import Sequence
from datetime import date

import polars as pl

from surveillance_platform.study.records_settings import AGE, Bound, RecordsSettings

# A window's `kind`. The design's own count up from the risk window.
RISK, CONTROL = 0, 1
BASELINE = -1  # in a case series, everyone's unexposed days
DOSE_DAY = -2  # day 0, where a case series has no window for it
BEFORE, EARLIER = -3, -4  # days -30 to -1, and the 30 before them
AFTER = -5  # the days that follow the design's windows, where it has no control window after the dose
OWN_BASELINE = -6  # the same, of those who have days at risk
SELF_CONTROLLED = ("scri", "sccs")

_LEAST_AFTER = 28  # days
_SCHEMA = {
    **{"kind": pl.Int8, "first_from_end": pl.Boolean, "first_days": pl.Int32},
    **{"last_from_end": pl.Boolean, "last_days": pl.Int32},
    **dict.fromkeys(("first_offset", "last_offset", "end_offset"), pl.Int32),
}
_TITLES = {
    "historical": "Historical comparator",
    "scri": "Self-controlled risk interval",
    "concurrent": "Vaccinated concurrent comparator",
    "sccs": "Self-controlled case series",
}


def compares_days_before_dose(settings: RecordsSettings) -> bool:
    """Whether a self-controlled design compares days before the dose.

    Such days mislead if an event changes the chance of getting a dose.
    """
    return settings.design == "sccs" or (settings.design == "scri" and settings.windows[1].first.days < 0)


def kind_after_dose(settings: RecordsSettings) -> int:
    """The window that an outcome which ends observation is compared with."""
    return AFTER if compares_days_before_dose(settings) else CONTROL


def dose_windows(settings: RecordsSettings) -> pl.DataFrame:
    """Each window relative to a dose, with the span of all the design's windows."""
    windows = {kind: (each.first, each.last) for kind, each in enumerate(settings.windows)}
    opens = min(first.days for first, _ in windows.values() if first.days >= 0 and not first.from_end)
    closes = max([0, opens - 1, *(last.days for _, last in windows.values() if not last.from_end)])
    end = max((last.days for _, last in windows.values() if last.from_end), default=None)
    has_day_0 = any(first <= Bound(False, 0) <= last for first, last in windows.values())
    if settings.design == "sccs" and not has_day_0:
        windows[DOSE_DAY] = Bound(False, 0), Bound(False, 0)
    if compares_days_before_dose(settings):
        from_end, last_day = (False, closes) if end is None else (True, end)
        length = max(_LEAST_AFTER, windows[RISK][1].days - windows[RISK][0].days + 1)
        windows[BEFORE] = Bound(False, -30), Bound(False, -1)
        windows[EARLIER] = Bound(False, -60), Bound(False, -31)
        windows[AFTER] = Bound(from_end, last_day + 1), Bound(from_end, last_day + length)
    rows = [(kind, *first, *last, opens, closes, end) for kind, (first, last) in windows.items()]
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def common_windows(settings: RecordsSettings) -> pl.DataFrame:
    """The windows that are the same calendar days for everyone."""
    rows = [(BASELINE, date.min, date.max)] if settings.design == "sccs" else []
    if settings.design == "historical" and settings.history:
        rows.append((CONTROL, *settings.history))
    return pl.DataFrame(rows, {"kind": pl.Int8, "first_day": pl.Date, "last_day": pl.Date}, orient="row")


def age_bands(settings: RecordsSettings) -> pl.DataFrame:
    return bands_at(settings.age_cuts, settings.age_cuts_days) if settings.has_bands else bands_at((), ())


def bands_at(in_years: Sequence[int], in_days: Sequence[int]) -> pl.DataFrame:
    """A band runs from one age up to another, in years and days. The outer ends are null."""
    ends = [(None, None), *((years, 0) for years in in_years), *((0, days) for days in in_days), (None, None)]
    rows = [(band, *ends[band], *ends[band + 1]) for band in range(len(ends) - 1)]
    names = ("band", "from_years", "from_days", "to_years", "to_days")
    return pl.DataFrame(rows, dict.fromkeys(names, pl.Int32), orient="row")


def reach(settings: RecordsSettings) -> tuple[int, int]:
    """How many days the windows reach before a dose, and after it. One to "end" is given a year more."""
    spans = dose_windows(settings).select(
        before=-pl.col("first_days").min(), after=(pl.col("last_days") + 365 * pl.col("last_from_end")).max()
    )
    return max(0, spans["before"].item()), max(0, spans["after"].item())


def onset_range(settings: RecordsSettings) -> range:
    """The days since a dose that are followed up: to the end of the windows, but 6 or 8 weeks at least."""
    has_control = settings.design != "historical" and not compares_days_before_dose(settings)
    last = max(42 if has_control else 56, *(each.last.days for each in settings.windows))
    return range(min(1, settings.windows[0].first.days), min(last, 365) + 1)


def window_text(first: Bound, last: Bound) -> str:
    def day(bound: Bound) -> str:
        return f"end+{bound.days}".removesuffix("+0") if bound.from_end else str(bound.days)

    return f"{day(first)} to {day(last)}"


def describe_design(settings: RecordsSettings) -> str:
    """The design in words."""
    parts = [f"{each.kind} days {window_text(each.first, each.last)}" for each in settings.windows]
    if settings.design == "historical" and settings.history:
        parts.append(f"history {settings.history[0]} to {settings.history[1]}")
    held = [*(["age"] if settings.has_bands else []), *settings.stratum_columns]
    held += ["season"] if settings.design == "sccs" and settings.season else []
    parts += [f"by {' and '.join(held)}"] if held else []
    parts += [f"dose {' or '.join(settings.doses)}"] if settings.doses else []
    parts += [_in_words(column, values) for column, values in (settings.people or {}).items()]
    parts += ["only confirmed cases of the outcomes reviewed"] if settings.confirmed else []
    return f"{_TITLES[settings.design or '']}: {'; '.join(parts)}"


def _in_words(column: str, values: Sequence[object]) -> str:
    return f"{column} {(' to ' if column == AGE else ' or ').join(map(str, values))}"
