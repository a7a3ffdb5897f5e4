"""Periods in words, and which of many to show."""

import re
from collections.abc import Mapping, Sequence

import polars as pl

from surveillance_platform.escapes import one_line
from surveillance_platform.tables import fits


def period_labels(periods: pl.DataFrame) -> dict[int, str]:
    """Each period's label, or its last day if the label is only a number. Empty if any two are the same."""
    found = {}
    for period, label, end in periods["period_id", "label", "end_date"].rows():
        is_number = not label or re.fullmatch(r"[+-]?[\d.]+", label)
        if text := (end and end.isoformat()) if is_number else one_line(label):
            found[period] = text
    return found if len(set(found.values())) == len(found) else {}


def period_warnings(periods: pl.DataFrame) -> list[str]:
    """Warnings on the rows of the table `periods` that are stale or not yet fitted."""
    sentences = {
        fits.STALE: "Not refitted since the input or the settings changed, so out of date: {}.",
        fits.MISSING: "In the inbox but not yet fitted: {}.",
    }
    found = {status: periods.filter(status=status)["period_id"].to_list() for status in sentences}
    labels = period_labels(periods)
    return [sentences[status].format(name_periods(ids, labels)) for status, ids in found.items() if ids]


def name_periods(periods: list[int], labels: Mapping[int, str] | None = None) -> str:
    """`period 3`, or `periods 1-4, 7`; or with the study's `period_labels`, `periods 2025-01 to 2025-04`."""
    labels = labels if labels and labels.keys() >= set(periods) else {}
    names = [labels[period] for period in sorted(labels)]
    places = {sorted(labels).index(period) for period in periods} if labels else set(periods)
    name, to = (names.__getitem__, " to ") if labels else (str, "-")
    spans = (name(a) if a == b else f"{name(a)}{to}{name(b)}" for a, b in consecutive_runs(places))
    return f"period{'s' if len(periods) > 1 else ''} {', '.join(spans)}"


def consecutive_runs(numbers: set[int]) -> list[tuple[int, int]]:
    """The first and last of each run of consecutive numbers: 1, 2, 3, 7 gives (1, 3) and (7, 7)."""
    firsts, lasts = (sorted(each for each in numbers if each + step not in numbers) for step in (-1, 1))
    return list(zip(firsts, lasts, strict=True))


def spaced(periods: Sequence[int], most: int) -> list[int]:
    """At most `most` periods, evenly spaced, with the first and the last: 1, 4, 8 and 12 of twelve."""
    if len(periods) <= most:
        return list(periods)
    return sorted({periods[max(round(step * len(periods) / (most - 1)) - 1, 0)] for step in range(most)})


def chosen_periods(periods: Sequence[int], most: int) -> list[int]:
    """At most `most` periods: about a quarter are the latest, and the rest are evenly spaced."""
    latest = most // 4 - 1
    return [*spaced(periods[:-latest], most - latest), *periods[-latest:]]
