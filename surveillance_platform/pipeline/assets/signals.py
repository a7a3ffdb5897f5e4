"""The decisions: which pairs signal or need attention, what changed to make it so, and their review."""

import json
from datetime import UTC, datetime

import polars as pl

from surveillance_platform.analysis.decisions import changes
from surveillance_platform.analysis.decisions import signals as rule
from surveillance_platform.analysis.decisions.retests import retest_warning
from surveillance_platform.pipeline.assets.effects import POSTERIORS
from surveillance_platform.pipeline.table_asset import STUDY_FOLDER, Check, table_asset
from surveillance_platform.store.pair_history import find_findings, find_signals
from surveillance_platform.store.steps import Rows
from surveillance_platform.store.study_store import Store
from surveillance_platform.study import Settings
from surveillance_platform.tables.effects import EFFECT_QUANTILES
from surveillance_platform.tables.findings import PAIR_FINDINGS, SIGNAL_REVIEWS
from surveillance_platform.tables.fits import PERIODS, STUDY_CHANGES, STUDY_SETTINGS
from surveillance_platform.tables.inputs import COMPARISONS, PAIR_COUNTS
from surveillance_platform.tables.sequential import SEQUENTIAL_TESTS
from surveillance_platform.tables.signals import NEEDS_ATTENTION, SIGNAL_HISTORY, SIGNALS
from surveillance_platform.version import VERSION

_CLASSES = """
    SELECT DISTINCT coalesce(target_id, exposure_id), period_id, exposure_class
    FROM monitored_set LEFT JOIN comparisons USING (exposure_id) ORDER BY ALL
"""


def new_signals(store: Store) -> pl.DataFrame:
    """The signals that were raised since the study's latest period landed."""
    raised, history, periods = map(store.warehouse.read, (SIGNALS, SIGNAL_HISTORY, PERIODS))
    return rule.new_signals(raised, history, rule.latest_fitted_period(periods))


@table_asset(
    outs=[SIGNALS, NEEDS_ATTENTION],
    deps=[*POSTERIORS, EFFECT_QUANTILES, SEQUENTIAL_TESTS],
    byproducts={
        SIGNAL_HISTORY: [SIGNALS],
        STUDY_SETTINGS: [STUDY_FOLDER, SIGNALS],
        STUDY_CHANGES: [STUDY_SETTINGS],
    },
    checks=[
        Check(SIGNALS, "no_new_signals", "No signal was raised since the latest period landed.", new_signals),
        Check(NEEDS_ATTENTION, "none_need_attention", "No pair's data or fit is in doubt.", "active"),
    ],
)
def signals(periods: pl.DataFrame, input_files: pl.DataFrame, store: Store, settings: Settings) -> Rows:
    """The settings are stored with the signals, so that each change is seen once, beside its effect."""
    with store.warehouse.connection() as connection:
        raised, doubted = find_signals(connection, settings)
    history, before, recorded = map(store.warehouse.read, (SIGNAL_HISTORY, STUDY_SETTINGS, STUDY_CHANGES))
    latest = rule.latest_fitted_period(periods)
    state = (
        store.study.name,
        settings.model_dump_json(),
        VERSION,
        json.dumps(dict(input_files["file", "sha256"].rows())),
        latest,
        changes.class_record(store.warehouse.query(_CLASSES)),
    )
    after = pl.DataFrame([state], STUDY_SETTINGS.schema, orient="row")
    changed, now = changes.changes_between(before, after), datetime.now(UTC)
    text = changes.change_of_rule(changed, settings)
    if not text and len(before):
        published = before["study_period_id"].fill_null(latest or 0).item()
        text = retest_warning(changed, store.warehouse.read(SIGNALS), raised, published, periods)
    if text:
        store.say(f"Warning: {text}")
    comparisons = store.warehouse.read(COMPARISONS)  # which are stored with `input_files`
    cause = changes.cause_of_withdrawal(changed, recorded)
    return Rows(
        {
            SIGNALS: raised,
            NEEDS_ATTENTION: doubted,
            SIGNAL_HISTORY: rule.update_history(history, raised, latest, now, cause, comparisons),
            STUDY_SETTINGS: after,
            STUDY_CHANGES: rule.appended(STUDY_CHANGES, recorded, changed, latest, now),
        }
    )


@table_asset(
    outs=[PAIR_FINDINGS],
    deps=[SIGNALS, SEQUENTIAL_TESTS, PAIR_COUNTS, STUDY_FOLDER],
    byproducts={SIGNAL_REVIEWS: [PAIR_FINDINGS]},
    checks=[
        Check(PAIR_FINDINGS, "none_awaiting_review", "Someone has decided on every signal.", "awaits_review")
    ],
)
def pair_findings(store: Store, settings: Settings) -> Rows:
    decisions = store.decisions
    with store.warehouse.connection() as connection:
        return Rows(
            {PAIR_FINDINGS: find_findings(connection, settings, decisions), SIGNAL_REVIEWS: decisions}
        )
