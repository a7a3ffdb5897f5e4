"""Each design's SQL and its likelihood, to one row for each pair and look."""

from collections.abc import Sequence

import polars as pl

from surveillance_platform.inputs.shapes.conditional import GRID
from surveillance_platform.records.cleaning import cleaned_batches
from surveillance_platform.records.designs.profile import profile_frame
from surveillance_platform.records.designs.risk_sets import set_profiles
from surveillance_platform.records.faults import report_faults
from surveillance_platform.records.looks import Look
from surveillance_platform.records.sources.staging import Staging
from surveillance_platform.records.workspace import Workspace
from surveillance_platform.study.records_settings import Bound, RecordsSettings

# The files to run on each batch of people, and then those to run on the totals.
_SQL = {
    "historical": (("given", "history", "window_events", "at_risk"), ("days_at_risk", "historical")),
    "concurrent": (("given", "window_events", "at_risk"), ("days_at_risk", "concurrent")),
    "scri": (("window_events", "scri_doses"), ("scri",)),
    "sccs": (("given", "sccs_cases"), ("sccs",)),
}
_DOSES = """
    SELECT look, exposure, sum(n)::DOUBLE AS doses
    FROM daily_doses JOIN looks ON enters_on <= cutoff GROUP BY ALL
"""
_TITLES = {
    "historical": "Historical comparator",
    "scri": "Self-controlled risk interval",
    "concurrent": "Vaccinated concurrent comparator",
    "sccs": "Self-controlled case series",
}
_PAIR = ["look", "exposure", "outcome"]
_TIME_RATIOS = {"look": pl.Int32(), "exposure": pl.Int32(), "time_ratio": pl.Float64()}


def compare(workspace: Workspace, staging: Staging, looks: Sequence[Look]) -> pl.DataFrame:
    """The columns of `Profile`, with `doses`, `person_days` and `time_ratio`.

    An exposure has a pair with every outcome from its first dose on. One with no events has a flat profile.
    """
    settings, series = staging.settings.records, None
    if settings.design == "sccs":
        from surveillance_platform.records.designs.case_series import CaseSeries  # which loads Numba

        series = CaseSeries(settings)
    of_batch, of_totals = _SQL[settings.design or ""]
    for _ in cleaned_batches(workspace, staging):
        for name in of_batch:
            workspace.run(name)
        if series:
            series.collect(workspace)
    staging.close()
    for name in of_totals:
        workspace.run(name)
    report_faults(workspace, staging, staging.issues)
    query = "SELECT $look::INTEGER AS look, exposure, outcome, person_days::DOUBLE AS person_days"
    days = pl.concat(
        workspace.sql(f"{query} FROM person_days($look, $cutoff)", look=number, cutoff=look.cutoff)
        for number, look in enumerate(looks)
    )
    profiles = profile_frame(series.profiles(looks) if series else set_profiles(workspace, looks))
    if series:
        ratios = pl.DataFrame(series.time_ratios, _TIME_RATIOS, orient="row")
    else:
        query = "SELECT $look::INTEGER AS look, exposure, time_ratio FROM time_ratios($look, $cutoff)"
        ratios = pl.concat(workspace.sql(query, look=at, cutoff=look.cutoff) for at, look in enumerate(looks))
    pairs = workspace.sql(_DOSES).join(workspace.sql("FROM outcomes"), how="cross")
    flat = {"point": [GRID[0], 0.0, GRID[-1]], "value": [0.0] * 3, "gradient": [0.0] * 3}
    return (
        pairs.join(days, on=_PAIR, how="left")
        .join(profiles, on=_PAIR, how="left")
        .join(ratios, on=_PAIR[:2], how="left")
        .with_columns(
            pl.col("observed", "expected", "person_days", "comparator_observed").fill_null(0.0),
            *(pl.col(name).fill_null(pl.lit(values, pl.List(pl.Float64))) for name, values in flat.items()),
        )
    )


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
