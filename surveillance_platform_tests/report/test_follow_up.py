"""The exploratory part of a brief."""

import io

import polars as pl
import pypdf

from surveillance_platform.report.page import render_report
from surveillance_platform.report.results import Results
from surveillance_platform.study import Study
from surveillance_platform.tables import PAIR, follow_up
from surveillance_platform_tests.report.made_up import made_up, with_signals

LEVELS = [
    ("dose", "1", 10, 10, 1.0, 0.5, 2.0),
    ("dose", "2", 30, 10, 3.0, 1.5, 6.0),
    ("age", "5 to 11", 0, 0, None, None, None),
    ("age", "12 to 17", 25, 0, None, 7.0, None),
    ("age", "18 and over", 15, 20, 0.75, 0.4, 1.4),
    ("sex", "male", 40, 20, 2.0, 1.2, 3.0),
]


def test_a_brief_leads_to_the_days_and_the_people_and_prints_them_together(read, tmp_path):
    tables, settings = made_up(signal={"test": "calibrated", "alpha": 0.001})
    tables = with_signals(tables, settings)
    pair = Results(tables, settings).signalled.select(PAIR).head(1)
    names = [
        "variable",
        "level",
        "observed",
        "expected",
        "rate_ratio",
        "rate_ratio_lower",
        "rate_ratio_upper",
    ]
    cluster = {"first_day": 2, "last_day": 5, "observed": 32, "expected": 8.0, "p_value": 0.001}
    rows = {
        follow_up.ONSET_DAYS: pl.DataFrame(
            {"day": range(1, 29), "observed": [1, *[8] * 4, *[1] * 23], "expected": 2}
        ),
        follow_up.ONSET_CLUSTERS: pl.DataFrame(cluster),
        follow_up.SUBGROUP_ESTIMATES: pl.DataFrame(LEVELS, names, orient="row")
        .with_row_index("position")
        .with_columns(doses=1000),
    }
    tables |= {table.name: table.complete(pair.join(own, how="cross")) for table, own in rows.items()}
    page = read(render_report(Results(tables, settings), Study(tmp_path, settings))).page
    assert page.locator(".follow-up").count() == 1
    assert page.locator(".follow-up .mark-rect path[fill='#D55E00']").count() == 4
    sheets = [" ".join(each.extract_text().split()) for each in pypdf.PdfReader(io.BytesIO(page.pdf())).pages]
    [sheet] = (each for each in sheets if "Following it up (exploratory)" in each)
    assert "days 2 to 5, with 32 of the 56 events against 8 expected (p ≤ 0.001" in sheet
    assert (
        "for: dose 2; age 12 to 17." in sheet and "over 7.00" in sheet and "Not corrected for bias" in sheet
    )
    assert sheet.index("Age 5 to 11") < sheet.index("Age 12 to 17") and "Male" not in sheet
