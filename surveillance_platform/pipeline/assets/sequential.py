"""The calibrated sequential test and MaxSPRT: each period's scores, then the verdicts over all periods."""

import polars as pl

from surveillance_platform.analysis.decisions.protocol import large_errors, past_the_plan
from surveillance_platform.pipeline.declaring import Check, table_assets
from surveillance_platform.refresh import over_periods
from surveillance_platform.refresh.plan import PeriodPlan
from surveillance_platform.refresh.steps import Computed, Frames, Overview, Task, fingerprint
from surveillance_platform.refresh.store import Store
from surveillance_platform.refresh.stored import Stored
from surveillance_platform.study import Settings
from surveillance_platform.study.settings import SignalSettings
from surveillance_platform.tables.inputs import LIKELIHOODS, MONITORED_SET, PAIR_COUNTS
from surveillance_platform.tables.sequential import (
    CALIBRATED_SCORES,
    LARGE_ERROR,
    SEQUENTIAL_TESTS,
    SYSTEMATIC_ERROR,
)


@table_assets(
    outs=[CALIBRATED_SCORES, SYSTEMATIC_ERROR],
    deps=[LIKELIHOODS, MONITORED_SET, PAIR_COUNTS],
    checks=[
        Check(
            SYSTEMATIC_ERROR,
            "small_systematic_error",
            f"No exposure's expected absolute systematic error is over {LARGE_ERROR}.",
            lambda rows, store: large_errors(rows),
        )
    ],
)
def calibrated_scores(period: PeriodPlan) -> list[Task]:
    settings = period.settings
    read = settings.monitor.min_controls, settings.signal.min_rate_ratio, settings.corrected
    inputs = period.likelihoods_hash, period.monitored_hash, period.counts_hash
    return [Task("scores", fingerprint(*inputs, read), _score, (settings,))]


def _score(frames: Frames, settings: Settings) -> Computed:
    from surveillance_platform.analysis.sequential.scores import score_period

    scores, errors = score_period(
        frames["likelihoods"], frames["monitored_set"], frames["pair_counts"], settings
    )
    return Computed({"calibrated_scores": scores, "systematic_error": errors})


def _past_the_plan(latest: pl.DataFrame, store: Store) -> pl.DataFrame:
    """An exposure may have ended before the latest period."""
    settings = store.plan.settings
    if not settings.tested or not settings.signal.looks:
        return past_the_plan(latest, settings)
    most = "max(look) AS look, max(alpha_spent) AS alpha_spent"
    late = f"SELECT exposure_id, status, {most} FROM sequential_tests WHERE look > ? GROUP BY ALL"
    return past_the_plan(store.warehouse.query(late, [settings.signal.looks]), settings)


@table_assets(
    outs=[SEQUENTIAL_TESTS],
    deps=[CALIBRATED_SCORES],
    checks=[
        Check(
            SEQUENTIAL_TESTS,
            "within_planned_looks",
            "If a test raises the signals and `looks` is set, no exposure has had more periods than that.",
            _past_the_plan,
        )
    ],
    recorded=False,
)
def sequential_tests(overview: Overview) -> list[Task]:
    signal = overview.plan.settings.signal
    version = fingerprint(overview.versions(CALIBRATED_SCORES), signal)
    return [Task("tests", version, _test, (signal, version))]


def _test(stored: Stored, signal: SignalSettings, version: str) -> Computed:
    return Computed({"sequential_tests": over_periods.sequential_tests(stored, signal, version)})
