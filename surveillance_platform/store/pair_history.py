"""Signals and findings, from the stored results of every period. Runs, reviews and migrations all call these.

A pair's verdict depends only on its own exposure's rows, so a few exposures are read at a time, and memory
does not grow with the study.
"""

from collections.abc import Collection, Iterator

import polars as pl

from surveillance_platform.analysis.decisions import findings, signals
from surveillance_platform.store.connection import Connection, batches, query_frame
from surveillance_platform.study import Settings
from surveillance_platform.tables import LOOK, TABLES
from surveillance_platform.tables.findings import PAIR_FINDINGS
from surveillance_platform.tables.signals import NEEDS_ATTENTION, SIGNALS

_EXPOSURE_SIZES = """
    SELECT coalesce(pair_exposure_id, exposure_id) AS id, list(exposure_id), sum(n)::BIGINT
    FROM (SELECT exposure_id, count(*) AS n FROM pairwise_posterior GROUP BY ALL)
    LEFT JOIN comparisons USING (exposure_id) GROUP BY id ORDER BY id
"""


def find_signals(connection: Connection, settings: Settings) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The tables `signals` and `needs_attention`."""
    raised, doubted = [SIGNALS.empty()], [NEEDS_ATTENTION.empty()]
    for tables in _by_exposure(connection, signals.columns_read(settings)):
        factor, pairwise, quantiles, tests, _ = (tables.get(n, TABLES[n].empty()) for n in findings.READS)
        looks = signals.judged_looks(factor, pairwise, quantiles, tests, settings)
        raised.append(signals.signals_in(looks, settings))
        doubted.append(signals.attention_in(looks))
    return SIGNALS.conform(pl.concat(raised)), NEEDS_ATTENTION.conform(pl.concat(doubted))


def find_findings(
    connection: Connection,
    settings: Settings,
    decisions: pl.DataFrame,
    exposures: Collection[str] | None = None,
) -> pl.DataFrame:
    """The table `pair_findings` under these `decisions`, for some exposures or for all."""
    columns = signals.columns_read(settings)
    columns["sequential_tests"] = list(dict.fromkeys([*columns["sequential_tests"], *findings.TESTED]))
    columns["pair_counts"] = [*LOOK, *findings.COUNTED]
    rows = (
        findings.pair_findings(findings.evidence_by_look(tables, settings), decisions, settings)
        for tables in _by_exposure(connection, columns, exposures)
    )
    return PAIR_FINDINGS.conform(pl.concat([PAIR_FINDINGS.empty(), *rows]))


def _by_exposure(
    connection: Connection, columns: dict[str, list[str]], exposures: Collection[str] | None = None
) -> Iterator[dict[str, pl.DataFrame]]:
    """These columns of each table, for one batch of exposures after another, each with all its analyses."""
    found = connection.execute(_EXPOSURE_SIZES).fetchall()
    analyses = {name: own for name, own, _ in found}
    for batch in batches({name: size for name, _, size in found if exposures is None or name in exposures}):
        among = pl.DataFrame({"exposure_id": [each for name in batch for each in analyses[name]]})
        query = "SELECT {} FROM {} SEMI JOIN among USING (exposure_id)"
        yield {
            name: query_frame(connection, query.format(", ".join(own), name), among=among)
            for name, own in columns.items()
        }
