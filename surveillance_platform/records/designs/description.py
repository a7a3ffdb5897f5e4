"""A design and its windows in words."""

from surveillance_platform.study.records_settings import Bound, RecordsSettings

_TITLES = {
    "historical": "Historical comparator",
    "scri": "Self-controlled risk interval",
    "concurrent": "Vaccinated concurrent comparator",
    "sccs": "Self-controlled case series",
}


def window_text(first: Bound, last: Bound) -> str:
    def day(bound: Bound) -> str:
        return f"end+{bound.days}".removesuffix("+0") if bound.from_end else str(bound.days)

    return f"{day(first)} to {day(last)}"


def describe_design(settings: RecordsSettings) -> str:
    """The design in words."""
    parts = [f"{each.kind} days {window_text(each.first, each.last)}" for each in settings.windows]
    if settings.design == "historical" and settings.history:
        parts.append(f"history {settings.history[0]} to {settings.history[1]}")
    held = [*(["age"] if settings.needs_age else []), *settings.stratum_columns]
    held += ["season"] if settings.design == "sccs" and settings.season else []
    parts += [f"by {' and '.join(held)}"] if held else []
    return f"{_TITLES[settings.design or '']}: {'; '.join(parts)}"
