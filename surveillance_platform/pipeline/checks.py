"""Asset checks. Each finds the rows that someone should look at, and warns if there are any."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from surveillance_platform.analysis.decisions.signals import new_signals
from surveillance_platform.pipeline.computations import latest_fitted_period
from surveillance_platform.pipeline.store import Store
from surveillance_platform.tables import Table, bias, effects, fits, inputs, signals


@dataclass(frozen=True)
class Check:
    """`find(rows, store)` gives the rows of `table` that fail."""

    table: Table
    name: str
    description: str
    find: Callable[[pl.DataFrame, Store], pl.DataFrame]


def _with_status(status: str) -> Callable[[pl.DataFrame, Store], pl.DataFrame]:
    return lambda rows, store: rows.filter(status=status)


def _new(rows: pl.DataFrame, store: Store) -> pl.DataFrame:
    stored = store.read([signals.SIGNAL_HISTORY, fits.PERIODS])
    return new_signals(rows, stored["signal_history"], latest_fitted_period(stored["periods"]))


VALID_INPUT = Check(
    inputs.INPUT_ISSUES,
    "valid_input",
    "The settings and every file can be read (else an error), and nothing was left out or found suspect.",
    lambda rows, store: rows.filter(pl.col("severity") != "info"),
)

CHECKS = (
    VALID_INPUT,
    Check(
        bias.BIAS_POSTERIOR,
        "enough_controls",
        "Every exposure has at least `min_controls` negative controls.",
        _with_status("few_controls"),
    ),
    *(
        Check(table, "converged", "The sampler converged for every row.", _with_status("not_converged"))
        for table in (
            bias.BIAS_POSTERIOR,
            effects.FACTOR_POSTERIOR,
            effects.PAIRWISE_POSTERIOR,
            effects.RANK_SENSITIVITY,
        )
    ),
    Check(signals.SIGNALS, "no_new_signals", "No signal was raised since the latest period landed.", _new),
    Check(
        signals.NEEDS_ATTENTION,
        "none_need_attention",
        "No pair is above the threshold with a status that bars it from signalling.",
        lambda rows, store: rows.filter("active"),
    ),
)
