"""Each design's SQL and its likelihood, to one row for each pair and look."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.inputs.shapes.conditional import GRID
from surveillance_platform.records.cleaning import cleaned_batches
from surveillance_platform.records.designs.completeness import HORIZON
from surveillance_platform.records.designs.margins import Margins, margins_by_look
from surveillance_platform.records.designs.one_look import finish_look
from surveillance_platform.records.designs.profile import Profile
from surveillance_platform.records.designs.risk_sets import set_profiles
from surveillance_platform.records.designs.sums import EPOCH
from surveillance_platform.records.faults import report_faults
from surveillance_platform.records.looks import Look
from surveillance_platform.records.sources.staging import Staging
from surveillance_platform.records.workspace import Workspace


class _Design(NamedTuple):
    """The SQL files to run on each batch of people and then on the totals, and how their sets are read."""

    batch_sql: tuple[str, ...]
    totals_sql: tuple[str, ...] = ()
    is_case_series: bool = False  # fitted from each case's days, not from sets
    matches_strata: bool = False  # its SQL defines `compared_days`
    by_background: bool = False  # see `set_profile`


_DESIGNS = {
    "historical": _Design(
        ("given", "unused_events", "history", "at_risk", "delays", "baseline", "window_totals"),
        ("merged", "historical"),
        matches_strata=True,
        by_background=True,
    ),
    "concurrent": _Design(
        ("given", "unused_events", "at_risk", "delays", "window_totals"),
        ("merged", "concurrent"),
        matches_strata=True,
    ),
    "scri": _Design(
        ("unused_events", "scri_doses", "self_controlled", "delays", "baseline", "window_totals"), ("scri",)
    ),
    "sccs": _Design(
        ("given", "sccs_cases", "self_controlled", "delays", "baseline", "window_totals"), is_case_series=True
    ),
}
_COMPARED_DAYS = "SELECT exposure, outcome, COLUMNS('_days')::DOUBLE FROM compared_days($look, $cutoff)"
_DOSES = """
    SELECT look, exposure, sum(n)::DOUBLE AS doses, sum(given_together)::DOUBLE AS same_day_doses
    FROM daily_doses JOIN looks ON enters_on <= cutoff GROUP BY ALL
"""
_FLAT = {"point": [GRID[0], 0.0, GRID[-1]], "value": [0.0] * 3, "gradient": [0.0] * 3}


def compare(
    workspace: Workspace, staging: Staging, looks: Sequence[Look], shape: tuple[int, int]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Every pair's profile and counts at each look, and its diagnostics.

    `shape` is the number of exposures and of outcomes. An exposure has a pair with every outcome from its
    first dose on. A pair with no events has a flat profile.
    """
    settings, series = staging.settings.records, None
    design = _DESIGNS[settings.design or ""]
    if design.is_case_series:
        from surveillance_platform.records.designs.case_series import CaseSeries  # which loads Numba

        series = CaseSeries(settings)
    for _ in cleaned_batches(workspace, staging):
        for name in design.batch_sql:
            workspace.run(name, horizon=HORIZON)
        if series:
            series.collect(workspace)
    staging.close()
    for name in design.totals_sql:
        workspace.run(name)
    report_faults(workspace, staging, staging.issues)

    finished = []
    with np.errstate(divide="ignore", invalid="ignore"):  # a ratio with no data is NaN, and later null
        all_margins = margins_by_look(workspace, looks, shape)
        of_series: dict[int, list[Profile]] = defaultdict(list)
        for profile in series.profiles(all_margins) if series else ():
            of_series[profile.look].append(profile)
        for margins in all_margins:
            profiles = of_series.pop(margins.number, []) if series else _of_sets(workspace, margins, design)
            days = None
            if design.matches_strata:
                days = workspace.sql(_COMPARED_DAYS, look=margins.number, cutoff=margins.look.cutoff)
            finished.append(finish_look(margins, settings, profiles, days))
    doses = workspace.sql(_DOSES)
    rows, diagnostics = (pl.concat(frames) for frames in zip(*finished, strict=True))
    rows = rows.join(doses, on=["look", "exposure"]).with_columns(
        pl.col("observed", "expected", "comparator_observed").fill_null(0.0),
        *(pl.col(name).fill_null(pl.lit(values, pl.List(pl.Float64))) for name, values in _FLAT.items()),
        compared_doses=(pl.col("doses") * pl.col("compared_share")).round(7),
    )
    return rows, diagnostics.join(doses, on=["look", "exposure"], how="semi")


def _of_sets(workspace: Workspace, margins: Margins, design: _Design) -> Iterable[Profile]:
    late = margins.completeness
    outcomes, days = np.indices(late.shares.shape).reshape(2, -1)
    unrecorded = {
        "outcome": outcomes.astype(np.int32),
        "day": pl.Series(late.oldest + days).cast(pl.Date),
        "missed": late.missed(outcomes, late.oldest + days),
    }
    workspace.create("unrecorded", pl.DataFrame(unrecorded))
    oldest = EPOCH + timedelta(late.oldest)
    sets = workspace.run("sets", look=margins.number, cutoff=margins.look.cutoff, oldest=oldest)
    return set_profiles(margins.number, sets, design.by_background)
