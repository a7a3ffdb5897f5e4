"""Periods in words, and which of many to show."""

from collections.abc import Sequence

import polars as pl

from surveillance_platform.tables import fits


def period_warnings(periods: pl.DataFrame) -> list[str]:
    """Sentences on whatever in the table `periods` is not current."""
    sentences = {
        fits.STALE: "Not refitted since the input or the settings changed, so out of date: {}.",
        fits.MISSING: "In the inbox but not yet fitted: {}.",
    }
    found = {status: periods.filter(status=status)["period_id"].to_list() for status in sentences}
    return [sentences[status].format(name_periods(ids)) for status, ids in found.items() if ids]


def name_periods(periods: list[int]) -> str:
    """`period 3`, or `periods 1-4, 7`."""
    firsts = sorted(period for period in periods if period - 1 not in periods)
    lasts = sorted(period for period in periods if period + 1 not in periods)
    spans = (str(a) if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True))
    return f"period{'s' if len(periods) > 1 else ''} {', '.join(spans)}"


def spaced(periods: Sequence[int], most: int) -> list[int]:
    """At most so many of the periods, evenly spaced, with the first and the last: 1, 4, 8, 12 of twelve."""
    if len(periods) <= most:
        return list(periods)
    return sorted({periods[max(round(step * len(periods) / (most - 1)) - 1, 0)] for step in range(most)})


def chosen_periods(periods: Sequence[int], most: int) -> list[int]:
    """At most so many: a quarter of them the latest, and the rest spaced out from the first."""
    latest = most // 4 - 1
    return [*spaced(periods[:-latest], most - latest), *periods[-latest:]]
