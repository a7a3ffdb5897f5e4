"""The calibrated sequential test and MaxSPRT: each period's scores, then the verdicts over all periods."""

import polars as pl

from surveillance_platform.analysis.decisions.protocol import past_the_plan
from surveillance_platform.pipeline.table_asset import Check, table_asset
from surveillance_platform.store.steps import Rows, Step
from surveillance_platform.store.study_store import Store
from surveillance_platform.study import Settings
from surveillance_platform.tables.fits import PERIODS
from surveillance_platform.tables.sequential import (
    CALIBRATED_SCORES,
    CONTROL_SCORES,
    LARGE_ERROR,
    RELATED_EXPOSURES,
    SEQUENTIAL_TESTS,
    SYSTEMATIC_ERROR,
)

_LAST_LOOKS = """
    SELECT exposure_id, status, max(look) AS look, max(alpha_spent) AS alpha_spent
    FROM sequential_tests GROUP BY ALL
"""


@table_asset(
    outs=[CALIBRATED_SCORES, SYSTEMATIC_ERROR, CONTROL_SCORES],
    checks=[
        Check(
            SYSTEMATIC_ERROR,
            "small_systematic_error",
            f"No exposure's expected absolute systematic error is over {LARGE_ERROR}.",
            f"status = 'ok' AND expected_absolute_error > {LARGE_ERROR}",
        )
    ],
)
def calibrated_scores(
    likelihoods: pl.DataFrame, monitored_set: pl.DataFrame, pair_counts: pl.DataFrame, settings: Settings
) -> Rows:
    from surveillance_platform.analysis.sequential.scores import score_period

    scores, errors, controls = score_period(likelihoods, monitored_set, pair_counts, settings)
    return Rows({CALIBRATED_SCORES: scores, SYSTEMATIC_ERROR: errors, CONTROL_SCORES: controls})


@table_asset(
    outs=[SEQUENTIAL_TESTS, RELATED_EXPOSURES],
    deps=[CALIBRATED_SCORES, CONTROL_SCORES, PERIODS],
    checks=[
        Check(
            SEQUENTIAL_TESTS,
            "within_planned_looks",
            "If a test raises the signals, no exposure has gone past `looks` or overspent alpha.",
            lambda store: past_the_plan(
                store.warehouse.query(_LAST_LOOKS), store.settings.at(max(store.periods()["period_id"]))
            ),
        )
    ],
)
def sequential_tests(store: Store, settings: Settings, step: Step) -> None:
    from surveillance_platform.store.sequential_state import update_sequential_tests

    update_sequential_tests(store.warehouse, step, settings)
