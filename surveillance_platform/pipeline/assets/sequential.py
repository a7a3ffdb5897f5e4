"""The calibrated sequential test and MaxSPRT: each period's scores, then the verdicts over all periods."""

from surveillance_platform.analysis.decisions.protocol import large_errors, past_the_plan
from surveillance_platform.pipeline.declaring import Check, table_assets
from surveillance_platform.refresh.plan import PeriodPlan
from surveillance_platform.refresh.steps import Computed, Frames, Overview, Task, fingerprint
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import LIKELIHOODS, MONITORED_SET
from surveillance_platform.tables.sequential import (
    CALIBRATED_SCORES,
    LARGE_ERROR,
    SEQUENTIAL_TESTS,
    SYSTEMATIC_ERROR,
)


@table_assets(
    outs=[CALIBRATED_SCORES, SYSTEMATIC_ERROR],
    deps=[LIKELIHOODS, MONITORED_SET],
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
    read = settings.monitor.min_controls, settings.signal.min_rate_ratio
    return [
        Task("scores", fingerprint(period.likelihoods_hash, period.monitored_hash, read), _score, (settings,))
    ]


def _score(frames: Frames, settings: Settings) -> Computed:
    from surveillance_platform.analysis.sequential.scores import score_period

    scores, errors = score_period(frames["likelihoods"], frames["monitored_set"], settings)
    return Computed({"calibrated_scores": scores, "systematic_error": errors})


@table_assets(
    outs=[SEQUENTIAL_TESTS],
    deps=[CALIBRATED_SCORES],
    checks=[
        Check(
            SEQUENTIAL_TESTS,
            "within_planned_looks",
            "If the calibrated test raises the signals, no exposure has had more periods than `looks`.",
            lambda rows, store: past_the_plan(rows, store.plan.settings),
        )
    ],
    recorded=False,
)
def sequential_tests(overview: Overview) -> list[Task]:
    settings = overview.plan.settings
    return [
        Task("tests", fingerprint(overview.versions(CALIBRATED_SCORES), settings.signal), _test, (settings,))
    ]


def _test(frames: Frames, settings: Settings) -> Computed:
    from surveillance_platform.analysis.sequential.verdicts import sequential_tests

    return Computed({"sequential_tests": sequential_tests(frames["calibrated_scores"], settings.signal)})
