"""The decisions: which pairs signal or need attention, what changed to make it so, and their review."""

import json
from collections.abc import Callable
from datetime import UTC, datetime

import polars as pl

from surveillance_platform.analysis.decisions import changes
from surveillance_platform.analysis.decisions import signals as rule
from surveillance_platform.analysis.fitting.fingerprints import frame_hash
from surveillance_platform.pipeline.assets.effects import POSTERIORS
from surveillance_platform.pipeline.declaring import STUDY_FOLDER, Check, table_assets
from surveillance_platform.refresh import over_periods
from surveillance_platform.refresh.steps import Computed, Overview, Task, fingerprint
from surveillance_platform.refresh.store import Store
from surveillance_platform.refresh.stored import Stored
from surveillance_platform.review.decisions import EVIDENCE, review_task
from surveillance_platform.study import Settings
from surveillance_platform.tables.effects import EFFECT_QUANTILES
from surveillance_platform.tables.findings import PAIR_FINDINGS, SIGNAL_REVIEWS
from surveillance_platform.tables.fits import PERIODS, STUDY_CHANGES, STUDY_SETTINGS
from surveillance_platform.tables.sequential import SEQUENTIAL_TESTS
from surveillance_platform.tables.signals import NEEDS_ATTENTION, SIGNAL_HISTORY, SIGNALS
from surveillance_platform.version import VERSION

_EVIDENCE = (*POSTERIORS, EFFECT_QUANTILES, SEQUENTIAL_TESTS, PERIODS)


def _new(rows: pl.DataFrame, store: Store) -> pl.DataFrame:
    stored = store.read([SIGNAL_HISTORY, PERIODS])
    return rule.new_signals(rows, stored["signal_history"], rule.latest_fitted_period(stored["periods"]))


@table_assets(
    outs=[SIGNALS, NEEDS_ATTENTION],
    deps=[*_EVIDENCE, STUDY_FOLDER, SIGNAL_HISTORY, STUDY_SETTINGS, STUDY_CHANGES],
    byproducts={SIGNAL_HISTORY: [SIGNALS], STUDY_SETTINGS: [STUDY_FOLDER], STUDY_CHANGES: [STUDY_SETTINGS]},
    checks=[
        Check(SIGNALS, "no_new_signals", "No signal was raised since the latest period landed.", _new),
        Check(
            NEEDS_ATTENTION,
            "none_need_attention",
            "No pair's data or fit is in doubt.",
            lambda rows, store: rows.filter("active"),
        ),
    ],
    recorded=False,
)
def signals(overview: Overview) -> list[Task]:
    """The settings are stored with the signals, so that each change is seen once, beside its effect."""
    study, files = overview.plan.study, dict(overview.plan.outline.files["file", "sha256"].rows())
    state = pl.DataFrame(
        {
            "name": [study.name],
            "settings": [study.settings.model_dump_json()],
            "version": [VERSION],
            "files": [json.dumps(files)],
        }
    )
    inputs = fingerprint(overview.versions(*_EVIDENCE), frame_hash(state))
    return [Task("signals", inputs, _decide, (study.settings, state, overview.say))]


def _decide(frames: Stored, settings: Settings, state: pl.DataFrame, say: Callable[[str], None]) -> Computed:
    looks = over_periods.judged_looks(frames, settings)
    found, latest = rule.signals_in(looks, settings), rule.latest_fitted_period(frames["periods"])
    changed, now = changes.changes_between(frames["study_settings"], state), datetime.now(UTC)
    cause = changes.cause_of_withdrawal(changed, frames["study_changes"])
    if text := changes.change_of_rule(changed, settings):
        say(f"Warning: {text}")
    return Computed(
        {
            "signals": found,
            "needs_attention": rule.attention_in(looks),
            "signal_history": rule.update_history(frames["signal_history"], found, latest, now, cause),
            "study_settings": state,
            "study_changes": rule.appended(STUDY_CHANGES, frames["study_changes"], changed, latest, now),
        }
    )


@table_assets(
    outs=[PAIR_FINDINGS],
    deps=[*EVIDENCE, STUDY_FOLDER],
    byproducts={SIGNAL_REVIEWS: [STUDY_FOLDER]},
    checks=[
        Check(
            PAIR_FINDINGS,
            "none_awaiting_review",
            "Someone has decided on every signal.",
            lambda rows, store: rows.filter("awaits_review"),
        )
    ],
    recorded=False,
)
def pair_findings(overview: Overview) -> list[Task]:
    return [review_task(overview.catalog, overview.plan.settings, overview.decisions)]
