import re

import pytest

from surveillance_platform.store import open_results, read_table
from surveillance_platform.tables import TABLES
from surveillance_platform_tests.small_study import query
from surveillance_platform_tests.tables import dictionary

EXAMPLES = re.findall(r"```sql\n(.+?)```", dictionary.PAGE.read_text(encoding="utf-8"), re.DOTALL)


def test_the_page_is_current():
    is_current = dictionary.PAGE.read_text(encoding="utf-8") == dictionary.page()
    assert is_current, f"run python -m {dictionary.__name__}"
    assert len(EXAMPLES) >= 5


@pytest.mark.parametrize("sql", EXAMPLES, ids=range(len(EXAMPLES)))
def test_each_example_finds_rows_in_the_demo(demo_study, sql):
    assert query(demo_study, sql).height > 0


def test_no_table_of_the_demo_repeats_its_key(demo_study):
    with open_results(demo_study) as connection:
        for name, table in TABLES.items():
            assert not read_table(connection, name).select(c.name for c in table.key).is_duplicated().any(), (
                name
            )
