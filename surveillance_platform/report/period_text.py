"""Periods in words."""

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
