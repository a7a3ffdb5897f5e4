"""Reading what a study has published. A run with nothing to do uses this, so it loads nothing that fits."""

from collections.abc import Iterable
from pathlib import Path

from surveillance_platform.report.results import UNREAD_COLUMNS, Results
from surveillance_platform.tables import TABLES
from surveillance_platform.warehouse import open_results, published_settings
from surveillance_platform.warehouse.connection import select


def published_results(folder: Path, names: Iterable[str]) -> Results:
    """These tables of the snapshot, under the settings that it was published with."""
    with open_results(folder) as connection:
        tables = {name: select(connection, TABLES[name], without=UNREAD_COLUMNS) for name in names}
        return Results(tables, published_settings(connection))
