"""The windows that the SQL lays out for a design and its diagnostics, and their description in words."""

from datetime import date

import polars as pl

from surveillance_platform.study.records_settings import Bound, RecordsSettings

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
    return f"{_TITLES[settings.design or '']}: {'; '.join(parts)}"
