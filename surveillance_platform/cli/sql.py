"""`surveil sql`."""

import csv
import sys
from itertools import chain, islice
from pathlib import Path

import click

from surveillance_platform.errors import UsageError

ROWS_ON_A_TERMINAL = 200
LEAST_COLUMN_WIDTH = 14
"""On a narrow terminal DuckDB cuts long cells to this, before it leaves out whole columns."""


@click.command("sql")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.argument("query")
def command(folder: Path, query: str) -> None:
    """Query the published tables.

    Prints a table on a terminal, and CSV in a pipe. With - as QUERY, reads it from standard input.

    \b
      surveil sql my-study "FROM overview"
      surveil sql my-study "SHOW TABLES"
      surveil sql my-study "FROM latest_effects WHERE prob_theta_positive > 0.9"
    """
    import duckdb

    from surveillance_platform.store import open_results

    query = sys.stdin.read() if query == "-" else query
    with open_results(folder) as connection:
        try:
            if not connection.extract_statements(query):
                raise UsageError('the query is empty; "SHOW TABLES" lists what there is to ask for')
            result = connection.sql(query)
            if result is None:
                return
            if sys.stdout.isatty():
                result.show(max_rows=ROWS_ON_A_TERMINAL, max_col_width=LEAST_COLUMN_WIDTH)
                return
            rows = iter(result.select("CAST(COLUMNS(*) AS VARCHAR)").iter_rows())
            first = list(islice(rows, 1))  # so that a query that fails prints no header
            writer = csv.writer(sys.stdout, lineterminator="\n")
            writer.writerows(chain([result.columns], first, rows))
        except duckdb.Error as error:
            raise UsageError(str(error)) from None
