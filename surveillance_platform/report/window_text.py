"""For a brief from patient records: what was compared, what was left out, and which diagnostics failed."""

from collections.abc import Iterator

import polars as pl

from surveillance_platform.report.pair_text import counted, ratio
from surveillance_platform.report.signal_text import Finding
from surveillance_platform.study.records_settings import RecordsSettings
from surveillance_platform.tables.inputs import DIAGNOSTICS

_COMPARISONS = {"historical": "history", "sccs": "the other days of the exposed"}
_SHARES = ("fatal_share", "days_compared", "rare_outcome")


def describe_windows(row: Finding, diagnostics: pl.DataFrame, settings: RecordsSettings) -> Iterator[str]:
    """`row` has the pair's columns of `pair_counts`, and `diagnostics` its rows of `pair_diagnostics`."""
    if row["risk_days"] is None:
        return
    failed = dict(diagnostics.filter(~pl.col("passed"))["diagnostic", "value"].rows())
    is_planned = "fatal_share" in failed
    other = (
        "the days after it" if is_planned else _COMPARISONS.get(settings.design or "", "the control window")
    )
    said = [
        f"The risk window has {_events(row['observed'], row['risk_days'])}, and {other} "
        f"{_events(row['comparator_observed'], row['comparator_days'])}."
    ]
    if row["risk_days_left_out"] or row["comparator_days_left_out"]:
        said.append(
            f"Left out, as another dose's own day or risk window: {_days(row['risk_days_left_out'])} at risk "
            f"and {_days(row['comparator_days_left_out'])} of comparison."
        )
    if row["same_day_doses"]:
        said.append(
            f"Of its {counted(int(row['doses']), 'dose')}, {row['same_day_doses']:,.0f} "
            f"({row['same_day_doses'] / row['doses']:.1%}) came on the same day as another monitored "
            "exposure, whose effect cannot be told from this one's."
        )
    yield " ".join(said)
    if failed:
        values = (f"{name} ({_value(name, failed[name])})" for name in DIAGNOSTICS if name in failed)
        yield f"Diagnostics of the design that fail: {', '.join(values)}."


def _events(events: float, days: float) -> str:
    return f"{counted(int(events), 'event')} in {_days(days)}"


def _days(days: float) -> str:
    return counted(round(days), "day")


def _value(name: str, value: float) -> str:
    return f"{value:.0%}" if name in _SHARES else ratio(value)
