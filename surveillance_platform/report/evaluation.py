"""The report's section on false alarms and power."""

from surveillance_platform.evaluation import wording
from surveillance_platform.evaluation.provenance import changes_since
from surveillance_platform.report.figures import evaluation as figures
from surveillance_platform.report.parts import Figure, Section, TextTable
from surveillance_platform.report.results import Results
from surveillance_platform.tables.evaluation import SCATTERED, SHARED

TITLE = "False alarms and power"


def evaluation_section(results: Results) -> Section:
    """What the latest `surveil evaluate` found, or how to run one."""
    design = results["evaluation_design"]
    if design.is_empty():
        return Section(TITLE, ["Not measured yet: surveil evaluate tests the rule on this study's controls."])
    paragraphs = [" ".join(wording.describe_design(design))]
    if changes := changes_since(design, results["input_files"], results.settings):
        paragraphs.insert(0, f"Out of date: run surveil evaluate again. Changed since: {', '.join(changes)}.")
    items: list[Figure | TextTable] = [
        TextTable(*wording.signal_rates(results.tables, SCATTERED)),
        figures.power_against_false_alarms(results),
        TextTable(*wording.matched_power(results.tables)),
        figures.time_to_signal(results),
        figures.control_calibration(results),
        TextTable(*wording.signal_rates(results.tables, SHARED), folded=True),
        TextTable(*wording.estimation_error(results.tables), folded=True),
    ]
    return Section(TITLE, paragraphs, items)
