"""The decisions: which pairs signal, which need attention, and the record of both."""

from datetime import UTC, datetime

import polars as pl

from surveillance_platform.analysis.decisions import signals as rule
from surveillance_platform.pipeline.assets.effects import POSTERIORS
from surveillance_platform.pipeline.declaring import Check, table_assets
from surveillance_platform.refresh.steps import Computed, Frames, Overview, Task, fingerprint
from surveillance_platform.refresh.store import Store
from surveillance_platform.study import Settings
from surveillance_platform.tables.effects import EFFECT_QUANTILES
from surveillance_platform.tables.fits import PERIODS
from surveillance_platform.tables.sequential import SEQUENTIAL_TESTS
from surveillance_platform.tables.signals import NEEDS_ATTENTION, SIGNAL_HISTORY, SIGNALS

_EVIDENCE = (*POSTERIORS, EFFECT_QUANTILES, SEQUENTIAL_TESTS, PERIODS)


def _new(rows: pl.DataFrame, store: Store) -> pl.DataFrame:
    stored = store.read([SIGNAL_HISTORY, PERIODS])
    return rule.new_signals(rows, stored["signal_history"], rule.latest_fitted_period(stored["periods"]))


@table_assets(
    outs=[SIGNALS, NEEDS_ATTENTION],
    deps=[*_EVIDENCE, SIGNAL_HISTORY],
    byproducts={SIGNAL_HISTORY: [SIGNALS]},
    checks=[
        Check(SIGNALS, "no_new_signals", "No signal was raised since the latest period landed.", _new),
        Check(
            NEEDS_ATTENTION,
            "none_need_attention",
            "No pair is above the threshold with a status that bars it from signalling.",
            lambda rows, store: rows.filter("active"),
        ),
    ],
    recorded=False,
)
def signals(overview: Overview) -> list[Task]:
    settings = overview.plan.settings
    return [
        Task("signals", fingerprint(overview.versions(*_EVIDENCE), settings.signal), _decide, (settings,))
    ]


def _decide(frames: Frames, settings: Settings) -> Computed:
    evidence = (
        frames["factor_posterior"],
        frames["pairwise_posterior"],
        frames["effect_quantiles"],
        settings,
        frames["sequential_tests"],
    )
    found, latest = rule.find_signals(*evidence), rule.latest_fitted_period(frames["periods"])
    return Computed(
        {
            "signals": found,
            "needs_attention": rule.find_needing_attention(*evidence),
            "signal_history": rule.update_history(frames["signal_history"], found, latest, datetime.now(UTC)),
        }
    )
