"""Updating `sequential_tests` from where it stopped, so that a new period costs only its own tests.

The test's state after the last stored period is in a cache file, under the stored rows' fingerprint.
It is not a table, since a network's runs to hundreds of megabytes and would be copied into every snapshot.
If the file is lost, or an earlier period has changed, the tests start again from the first period.
"""

from dataclasses import replace
from functools import partial

import polars as pl

from surveillance_platform.analysis.sequential.alpha_shares import share_alpha
from surveillance_platform.analysis.sequential.live_maxsprt import SIZES
from surveillance_platform.analysis.sequential.verdicts import Past, sequential_tests
from surveillance_platform.inputs.cache import load_frames, save_frames
from surveillance_platform.store.connection import batches
from surveillance_platform.store.steps import Output, Step, sequential_fingerprints
from surveillance_platform.store.warehouse import Warehouse
from surveillance_platform.study import Settings
from surveillance_platform.tables.sequential import (
    CALIBRATED_SCORES,
    CONTROL_SCORES,
    RELATED_EXPOSURES,
    SEQUENTIAL_TESTS,
)

_ROWS_AT_ONCE = 20_000
_EARLIER_COUNTS = f"""
    SELECT pair, period_id, observed, {", ".join(SIZES)}
    FROM calibrated_scores JOIN pairs USING (exposure_id, outcome_id) WHERE period_id < ?
"""


def update_sequential_tests(warehouse: Warehouse, step: Step, settings: Settings) -> None:
    """Test the periods that follow those already tested, and commit them a batch at a time."""
    path, catalog = warehouse.study.private / "sequential-state", warehouse.catalog()
    fingerprints, stored = sequential_fingerprints(catalog, settings), catalog.get(None, {}).get(step.name)
    done = next((period for period, each in fingerprints.items() if each == stored), None)
    if done is not None and (saved := load_frames(path, fingerprints[done])):
        past = Past.from_frames(saved[1])
        del saved  # so that each block of the state is freed as it is replaced
    else:
        past, done = Past(), None
    sizes = dict(warehouse.query("SELECT period_id, count(*) FROM calibrated_scores GROUP BY ALL").rows())
    due = {period: sizes.get(period, 0) for period in fingerprints if done is None or period > done}
    if not due:  # no period is stored
        warehouse.write([Output(step, {table: table.empty() for table in step.tables})])
    for periods in batches(due, _ROWS_AT_ONCE):
        scores, controls = (
            table.conform(warehouse.query(f"FROM {table.name} WHERE period_id IN ?", [periods]))
            for table in (CALIBRATED_SCORES, CONTROL_SCORES)
        )
        scores, related = share_alpha(scores, controls, past.lenders)
        earlier = partial(_earlier_counts, warehouse, periods[0])
        rows = sequential_tests(scores, settings.signal, past, earlier, settings.amendments)
        so_far = replace(step, fingerprint=fingerprints[periods[-1]])
        weighted = pl.col("period_id").is_in([each for each in periods if settings.at(each).corrected])
        frames = {SEQUENTIAL_TESTS: rows, RELATED_EXPOSURES: related.filter(weighted)}
        warehouse.write([Output(so_far, frames)], appends=done is not None)
        done = periods[-1]
    save_frames(path, step.fingerprint, {}, past.frames())


def _earlier_counts(warehouse: Warehouse, period: int, pairs: pl.DataFrame) -> pl.DataFrame:
    return warehouse.query(_EARLIER_COUNTS, [period], pairs=pairs)
