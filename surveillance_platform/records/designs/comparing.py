"""Each design's SQL and its likelihood, to one row for each pair and look."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import timedelta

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

# The files to run on each batch of people, and then those to run on the totals.
_SQL = {
    "historical": (
        ("given", "unused_events", "history", "at_risk", "delays", "baseline", "window_totals"),
        ("merged", "historical"),
    ),
    "concurrent": (
        ("given", "unused_events", "at_risk", "delays", "window_totals"),
        ("merged", "concurrent"),
    ),
    "scri": (
        ("unused_events", "scri_doses", "self_controlled", "delays", "baseline", "window_totals"),
        ("scri",),
    ),
    "sccs": (("given", "sccs_cases", "self_controlled", "delays", "baseline", "window_totals"), ()),
}
_DOSES = """
    SELECT look, exposure, sum(n)::DOUBLE AS doses, sum(given_together)::DOUBLE AS same_day_doses
    FROM daily_doses JOIN looks ON enters_on <= cutoff GROUP BY ALL
"""
_FLAT = {"point": [GRID[0], 0.0, GRID[-1]], "value": [0.0] * 3, "gradient": [0.0] * 3}


def compare(
    workspace: Workspace, staging: Staging, looks: Sequence[Look], shape: tuple[int, int]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The pairs of so many exposures and outcomes, with their profiles and counts; and their diagnostics.

    An exposure has a pair with every outcome from its first dose on. One with no events has a flat profile.
    """
    settings, series = staging.settings.records, None
    if settings.design == "sccs":
        from surveillance_platform.records.designs.case_series import CaseSeries  # which loads Numba

        series = CaseSeries(settings)
    of_batch, of_totals = _SQL[settings.design or ""]
    for _ in cleaned_batches(workspace, staging):
        for name in of_batch:
            workspace.run(name, horizon=HORIZON)
        if series:
            series.collect(workspace)
    staging.close()
    for name in of_totals:
        workspace.run(name)
    report_faults(workspace, staging, staging.issues)

    finished = []
    with np.errstate(
        divide="ignore", invalid="ignore"
    ):  # a ratio with nothing behind it is NaN, and then null
        all_margins = margins_by_look(workspace, looks, shape)
        of_series: dict[int, list[Profile]] = defaultdict(list)
        for profile in series.profiles(all_margins) if series else ():
            of_series[profile.look].append(profile)
        for margins in all_margins:
            profiles = of_series.pop(margins.number, []) if series else _of_sets(workspace, margins, staging)
            days = None
            if settings.design in ("historical", "concurrent"):
                query = (
                    "SELECT exposure, outcome, COLUMNS('_days')::DOUBLE FROM compared_days($look, $cutoff)"
                )
                days = workspace.sql(query, look=margins.number, cutoff=margins.look.cutoff)
            finished.append(finish_look(margins, settings, profiles, days))
    doses = workspace.sql(_DOSES)
    rows, diagnostics = (pl.concat(frames) for frames in zip(*finished, strict=True))
    rows = rows.join(doses, on=["look", "exposure"]).with_columns(
        pl.col("observed", "expected", "comparator_observed").fill_null(0.0),
        *(pl.col(name).fill_null(pl.lit(values, pl.List(pl.Float64))) for name, values in _FLAT.items()),
        compared_doses=(pl.col("doses") * pl.col("compared_share")).round(7),
    )
    return rows, diagnostics.join(doses, on=["look", "exposure"], how="semi")


def _of_sets(workspace: Workspace, margins: Margins, staging: Staging) -> Iterable[Profile]:
    late, design = margins.completeness, staging.settings.records.design
    outcomes, days = np.indices(late.shares.shape).reshape(2, -1)
    unrecorded = {
        "outcome": outcomes.astype(np.int32),
        "day": pl.Series(late.oldest + days).cast(pl.Date),
        "missed": late.missed(outcomes, late.oldest + days),
    }
    workspace.create("unrecorded", pl.DataFrame(unrecorded))
    oldest = EPOCH + timedelta(late.oldest)
    sets = workspace.run("sets", look=margins.number, cutoff=margins.look.cutoff, oldest=oldest)
    return set_profiles(margins.number, sets, by_background=design == "historical")
