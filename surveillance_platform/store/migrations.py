"""Bringing a database that an earlier release wrote to today's format."""

import json
from pathlib import Path

from surveillance_platform.store import schema
from surveillance_platform.store.connection import Connection, insert, select
from surveillance_platform.store.pair_history import find_findings
from surveillance_platform.study.validation import stored_settings
from surveillance_platform.tables.findings import PAIR_FINDINGS, SIGNAL_REVIEWS

MIGRATIONS: dict[int, str] = {
    # Fingerprints were kept by table. They now match no step, but still say which rows of `fits` are in use.
    1: f"""
        {schema.CREATE_CATALOG};
        INSERT INTO meta.steps
        SELECT DISTINCT period_id, step.key, CASE step.key WHEN 'input' THEN '' ELSE step.value ->> '$' END
        FROM meta.entries, json_each(fingerprints) AS step WHERE period_id IS NOT NULL;
        DROP TABLE meta.entries;
    """,
}
"""For each older format, the SQL that takes it to the next.

New tables, columns, views and descriptions need none. Anything else raises `FORMAT_VERSION` and adds one.
"""


def upgrade(connection: Connection, path: Path) -> None:
    """Bring the database to this release's format and declarations, in one transaction."""
    version = schema.check_format(connection, path)
    if schema.is_current(connection):
        return
    connection.begin()
    for older in range(version, schema.FORMAT_VERSION):
        connection.execute(MIGRATIONS[older])
    schema.declare(connection)
    if version == 1:
        _complete_first_release(connection)
    connection.commit()


def _complete_first_release(connection: Connection) -> None:
    """Fill in what the first release did not store, and every reader now relies on."""
    for (text,) in connection.execute("SELECT settings FROM study_settings WHERE files IS NULL").fetchall():
        files = dict(connection.execute("SELECT file, sha256 FROM input_files").fetchall())
        connection.execute("UPDATE study_settings SET files = ?", [json.dumps(files)])
        settings = stored_settings(json.loads(text), "study_settings")
        connection.execute("DELETE FROM pair_findings")
        insert(
            connection, PAIR_FINDINGS, find_findings(connection, settings, select(connection, SIGNAL_REVIEWS))
        )
