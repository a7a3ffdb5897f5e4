from xml.etree import ElementTree

import polars as pl
import pytest

from surveillance_platform.evaluation.run import evaluate
from surveillance_platform.report.methods import evaluation_section
from surveillance_platform.report.page import render_report
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import Results
from surveillance_platform.report.vega import render
from surveillance_platform.study import Settings, Study
from surveillance_platform.tables.evaluation import METHODS
from surveillance_platform.tables.inputs import INPUT_FILES
from surveillance_platform_tests.evaluation.studies import counts, in_shape, study


@pytest.fixture(scope="module")
def results():
    data, settings = study(in_shape(counts(periods=1), "estimate"))
    return Results(evaluate(data, settings), settings)


def test_each_figure_draws_the_methods_that_were_run_and_the_text_says_why_others_were_not(results):
    section = evaluation_section(results)
    assert "are left out" in section.paragraphs[0]
    drawn = {}
    for figure in (item for item in section.shown if isinstance(item, Figure)):
        for choice in figure.choices():
            words = set(ElementTree.fromstring(render(figure.spec(choice), "svg")).itertext())
            drawn[figure.name] = [method for method in METHODS if method in words]
    assert drawn == {
        "power_against_false_alarms": [*METHODS[:4], "calibrated_p"],
        "time_to_signal": [*METHODS[:4], "calibrated_p"],
        "control_calibration": [*METHODS[1:4], "calibrated_p"],
    }


def test_a_changed_inbox_puts_the_section_out_of_date(results):
    files = INPUT_FILES.complete(pl.DataFrame({"file": ["new.csv"], "sha256": ["0"]}))
    section = evaluation_section(Results({**results.tables, "input_files": files}, results.settings))
    assert section.paragraphs[0].endswith("Changed since: the inbox.")


def test_a_page_with_no_evaluation_names_the_command(tmp_path):
    assert "Not measured yet: surveil evaluate" in render_report(
        Results({}, Settings()), Study(tmp_path, Settings())
    )
