"""Writes the reference part of docs/tables.md from the declarations.

python -m surveillance_platform_tests.tables.dictionary
"""

from pathlib import Path

from surveillance_platform.store.schema import sql_type
from surveillance_platform.tables import TABLES
from surveillance_platform.tables.views import VIEWS

PAGE = Path(__file__).parents[2] / "docs" / "tables.md"
MARK = f"<!-- The rest is written by `python -m {__spec__.name}`. -->\n"


def page():
    tables = [*(view.table for view in VIEWS.values()), *TABLES.values()]
    lines = ["## Index", "", "| Table | One row per |", "| --- | --- |"]
    lines += [f"| [`{t.name}`](#{t.name}) | {', '.join(f'`{c.name}`' for c in t.key)} |" for t in tables]
    lines += ["", "## Columns", "", "Key columns are in bold."]
    for table in tables:
        kind = " A view." if table.name in VIEWS else " Partitioned by period." if table.partitioned else ""
        lines += ["", f"### {table.name}", "", table.description + kind, ""]
        lines += ["| Column | Type | Meaning |", "| --- | --- | --- |"]
        for column in table.columns:
            name = f"**`{column.name}`**" if column in table.key else f"`{column.name}`"
            lines.append(f"| {name} | `{sql_type(column.dtype)}` | {column.description} |")
    introduction = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return introduction + MARK + "\n" + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
