"""The page in headless Chromium, for shapes of study that are awkward to draw."""

from pathlib import Path

import polars as pl
import pytest

from surveillance_platform.report.page import render_report
from surveillance_platform.report.results import REPORT_TABLES, Results
from surveillance_platform.study import Settings, Study
from surveillance_platform.tables import TABLES
from surveillance_platform_tests.report.made_up import made_up, named, status_where

HOSTILE = [
    "</script><script>alert(1)</script>",
    '<img src=x onerror="alert(2)"><!--',
    "'); DROP TABLE x; {{ 7 * 7 }} \\ & \u2028 \x07",
    "constructor",
    "__proto__",
]


def page(tables, settings, **more):
    return render_report(Results(tables, settings), Study(Path("study"), settings), **more)


def test_an_empty_study_says_so(read):
    report = read(page({name: TABLES[name].empty() for name in REPORT_TABLES}, Settings()))
    assert report.page.inner_text("#verdict").startswith("No results yet")
    assert (report.figures, report.errors) == ([], [])


@pytest.mark.parametrize(
    "shape",
    [
        {"exposures": 1, "outcomes": 1, "periods": 1},
        {"status": pl.lit("no_data")},
        {"controls": 0, "status": pl.lit("few_controls")},
        {
            "periods": 40,
            "status": status_where("not_converged", period_id=40),
            "signal": {"min_rate_ratio": 2},
        },
    ],
    ids=["one period of one pair", "no data", "no controls", "many periods"],
)
def test_awkward_studies_are_drawn(read, shape):
    report = read(page(*made_up(**shape)))
    assert {"latest_forest", "heatmap_theta", "theta_over_looks", "bias_density"} <= set(report.figures)
    report.assert_sound()


def test_a_pooled_study_with_a_learned_rank_and_robust_bias_has_its_figures(read):
    report = read(page(*made_up(databases=3, model={"rank": "auto", "bias": "mixture"})))
    report.assert_sound()
    assert report.marks("database_forest", "symbol") == 3 * 2 + 2
    assert report.marks("rank_posterior", "rect") == 4
    assert report.marks("bias_density", "line") == 2 * 3 * 4
    assert report.marks("control_influence", "symbol") == 3 * 8
    assert report.marks("bias_family_scores", "symbol") == 2 * 3 * 2


def test_names_stay_text(read):
    tables, settings = made_up(outcomes=5, name=HOSTILE[0], description=HOSTILE[1])
    issue = {"file": [HOSTILE[0]], "row": [2], "message": [HOSTILE[1]], "severity": ["warning"]}
    tables = named(tables, [HOSTILE[1], HOSTILE[3]], HOSTILE) | {"input_issues": pl.DataFrame(issue)}
    report = read(page(tables, settings, warnings=HOSTILE))
    assert report.page.inner_text("h1") == HOSTILE[0]
    assert report.page.locator("tbody tr").first.locator("td").all_inner_texts()[:2] == HOSTILE[1::-1]
    assert report.marks("latest_forest", "rule") == 2 * (5 * 3 + 1)
    report.page.locator("#latest_forest .mark-symbol.role-mark > *").first.hover(force=True)
    assert "Rate ratio" in report.page.inner_text("#vg-tooltip-element")
    report.choose("theta_over_looks", "Outcome", HOSTILE[1])
    assert HOSTILE[1] in "".join(report.texts("theta_over_looks"))
    assert (report.page.locator("img").count(), report.page.locator("script").count()) == (0, 3)
    report.assert_sound()


def test_twenty_exposures_by_two_hundred_outcomes_stay_small_and_usable(read):
    text = page(
        *made_up(exposures=20, outcomes=200, periods=12, controls=50, model={"sensitivity_ranks": [3]})
    )
    assert len(text.encode()) < 20e6
    report = read(text)
    assert report.marks("latest_forest", "rule") == 25 * 3 + 1
    report.choose("heatmap_theta", "Exposure", "E17")
    report.choose("heatmap_theta", "Outcomes", "Outcomes 176 to 200 of 200")
    assert report.marks("heatmap_theta", "text") == 25 * 12
    report.choose("theta_over_looks", "Outcome", "O200")
    assert report.marks("theta_over_looks", "area") == 2 * 12
    every_pair = report.page.locator("details", has_text="Every pair at its latest period")
    every_pair.locator("summary").click()
    every_pair.locator("input").fill("e17 o200")
    assert every_pair.locator("tbody tr:not([hidden])").count() == 1
    report.page.locator("#brief-100 figure").first.scroll_into_view_if_needed()
    report.page.locator("#brief-100 figure[data-state=drawn]").first.wait_for()
    report.settle()
    report.assert_sound()
