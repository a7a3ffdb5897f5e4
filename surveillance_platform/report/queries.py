"""Reading what a study has published, in memory that does not grow with its periods.

A run with nothing to do uses this, so it loads nothing that fits.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from surveillance_platform.report.results import BIAS_DRAWS_DRAWN, FITS, Results
from surveillance_platform.store import open_results, published_settings, query_frame, read_table
from surveillance_platform.store.connection import ROWS_AT_ONCE, Connection, select
from surveillance_platform.tables import PAIR, TABLES
from surveillance_platform.tables.declaration import PERIOD


def _last(table: str, kinds: str, *values: str) -> str:
    """Each pair's last row of each kind."""
    last = "".join(f", arg_max({value}, period_id) AS {value}" for value in values)
    pair = ", ".join(PAIR)
    return f"SELECT max(period_id) AS period_id, {pair}, {kinds}{last} FROM {table} GROUP BY ALL"


_SHORTENED = {
    "factor_posterior": _last("factor_posterior", "status"),
    "pairwise_posterior": _last("pairwise_posterior", "status"),
    "sequential_tests": _last("sequential_tests", "status", "look", "alpha_spent"),
    "monitored_set": _last("monitored_set", "database_id, role, included, reason", "reported_period_id"),
    "related_exposures": """
        FROM related_exposures SEMI JOIN (
            SELECT exposure_id, max(period_id) AS period_id FROM related_exposures GROUP BY ALL
        ) USING (exposure_id, period_id)
    """,
    # Every node that has alerted, and each exposure's strongest at its last period.
    "scan_alerts": """
        FROM scan_alerts SEMI JOIN (
            SELECT exposure_id, node_id FROM scan_alerts WHERE alert UNION
            SELECT exposure_id, arg_max(node_id, (period_id, -p_value, llr, node_id))
            FROM scan_alerts GROUP BY ALL
        ) USING (exposure_id, node_id)
    """,
    "fits": "SELECT period_id, min(computed_at) AS computed_at FROM fits GROUP BY ALL",
}
"""All that the counts and cautions of a whole study need of the tables that grow with every period."""

_SAMPLING = """
    SELECT
        period_id, '{fit}' AS fit, max(rhat) AS rhat, min(ess_bulk) AS ess_bulk, min(ess_tail) AS ess_tail,
        count(*) FILTER (status = 'not_converged') AS not_converged, min({rank})::BIGINT AS fitted_rank
    FROM {fit}_posterior GROUP BY ALL
"""
_AT_LOOKS = "FROM {name} SEMI JOIN looks USING ({key}) WHERE period_id IN ({periods})"
_ROWS = {
    "effect_quantiles": f"SELECT * EXCLUDE (beta) {_AT_LOOKS}",
    "bias_draws": f"""
        SELECT period_id, database_id, exposure_id, chain, draw, mu, tau, wild_share, wild_ratio
        FROM ({_AT_LOOKS}) JOIN (
            SELECT period_id, greatest(1, (max(chain) + 1) * (max(draw) + 1) // {BIAS_DRAWS_DRAWN}) AS step
            FROM bias_draws WHERE period_id IN ({{periods}}) GROUP BY ALL
        ) USING (period_id)
        WHERE draw % step = 0
    """,
}
_POOLED_ESTIMATES = """
    FROM pair_estimates AS own SEMI JOIN (
        SELECT database_id, exposure_id, outcome_id, max(e.period_id) AS period_id
        FROM pair_estimates AS e JOIN looks USING (exposure_id, outcome_id)
        WHERE e.period_id <= looks.period_id
        GROUP BY database_id, exposure_id, outcome_id, looks.period_id
    ) AS last
    ON (own.period_id, own.exposure_id, own.outcome_id) = (last.period_id, last.exposure_id, last.outcome_id)
    AND own.database_id IS NOT DISTINCT FROM last.database_id
"""
_TOLD_OF = """
    WITH findings AS NOT MATERIALIZED (
        SELECT *, coalesce(pair_exposure_id, exposure_id) AS pair FROM pair_findings
    ),
    told AS (
        SELECT pair, outcome_id FROM findings WHERE first_period_id IS NOT NULL OR doubt IS NOT NULL
        UNION SELECT pair, outcome_id FROM findings SEMI JOIN signal_history USING (exposure_id, outcome_id)
        UNION SELECT exposure_id, outcome_id FROM signal_history
    )
    FROM findings SEMI JOIN told USING (pair, outcome_id)
"""


@dataclass(frozen=True)
class Published(Results):
    """Its long tables are shortened, and have no estimates: `rows` reads those that are to be shown."""

    connection: Connection

    def rows(self, name: str, looks: pl.DataFrame) -> pl.DataFrame:
        if looks.is_empty():
            return TABLES[name].empty()
        periods = ", ".join(map(str, looks["period_id"].unique()))
        is_pooled = name == "pair_estimates" and self.settings.pooled
        query = _POOLED_ESTIMATES if is_pooled else _ROWS.get(name, _AT_LOOKS)
        return _matching(self.connection, name, query, looks, periods=periods)

    @cached_property
    def periods(self) -> list[int]:
        tables = ("monitored_set", *(f"{fit}_posterior" for fit in FITS))
        query = " UNION ".join(f"SELECT DISTINCT period_id FROM {name}" for name in tables)
        return sorted(query_frame(self.connection, query)["period_id"])

    @cached_property
    def sampling(self) -> pl.DataFrame:
        ranks = {fit: "fitted_rank" if fit == "factor" else "NULL" for fit in FITS}
        queries = (_SAMPLING.format(fit=fit, rank=rank) for fit, rank in ranks.items())
        return pl.concat(query_frame(self.connection, query) for query in queries)


@contextmanager
def open_published(folder: Path, names: Iterable[str]) -> Iterator[Published]:
    """These tables of the snapshot, under the settings that it was published with."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch, open_results(folder) as connection:
        _limit_memory(connection, scratch)
        tables = {name: _read(connection, name) for name in names}
        yield Published(tables, published_settings(connection), connection)


def published_results(folder: Path, names: Iterable[str]) -> Results:
    """As `open_published`, for a reader that needs no more than these tables."""
    with open_results(folder) as connection:
        return Results({name: _read(connection, name) for name in names}, published_settings(connection))


def published_signals(folder: Path, names: Iterable[str]) -> Results:
    """As `published_results`, with the `pair_findings` of just the pairs that messages can be about."""
    with open_results(folder) as connection:
        tables = {name: _read(connection, name) for name in names}
        tables["pair_findings"] = TABLES["pair_findings"].conform(query_frame(connection, _TOLD_OF))
        return Results(tables, published_settings(connection))


def in_pieces(connection: Connection, name: str) -> Iterator[pl.DataFrame]:
    """A whole table or view, in the order of its key. A long one comes a period at a time."""
    if name in TABLES and TABLES[name].key[0] == PERIOD:
        sizes = query_frame(
            connection, f"SELECT period_id, count(*) AS n FROM {name} GROUP BY ALL ORDER BY ALL"
        )
        if sizes["n"].sum() > ROWS_AT_ONCE:
            return (select(connection, TABLES[name], period) for period in sizes["period_id"])
    return iter([read_table(connection, name)])


def _limit_memory(connection: Connection, scratch: str) -> None:
    """DuckDB keeps all that it has read until it meets its limit, so that is set by the number of pairs."""
    sizes = "SELECT count(*), least(current_setting('threads'), 4) FROM pair_findings"
    [(pairs, threads)] = connection.execute(sizes).fetchall()
    megabytes, folder = 32 * (threads + 1) + pairs // 1_500, scratch.replace("'", "''")
    connection.execute(
        f"SET threads = {threads}; SET temp_directory = '{folder}'; SET memory_limit = '{megabytes}MB'"
    )


def _read(connection: Connection, name: str) -> pl.DataFrame:
    if name in _SHORTENED and len(rows := query_frame(connection, _SHORTENED[name])):
        return rows
    return select(connection, TABLES[name])


def _matching(
    connection: Connection, name: str, query: str, looks: pl.DataFrame, **more: str
) -> pl.DataFrame:
    text = query.format(name=name, key=", ".join(looks.columns), **more)
    return TABLES[name].complete(query_frame(connection, text, looks=looks))
