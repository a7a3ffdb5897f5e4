"""The sections of the report's methods part: which figures and tables each has, and in what order."""

from collections.abc import Sequence
from dataclasses import replace

from surveillance_platform.evaluation import text_tables
from surveillance_platform.evaluation.provenance import changes_since
from surveillance_platform.report.figures import evaluation as figures
from surveillance_platform.report.figures import forests, model_choice
from surveillance_platform.report.figures.bias_density import bias_density
from surveillance_platform.report.figures.heatmap import heatmap_figures
from surveillance_platform.report.figures.structure import structure_figures
from surveillance_platform.report.figures.violins import violin_figures
from surveillance_platform.report.method_tables import (
    bias_table,
    latest_table,
    outlier_table,
    sequential_table,
)
from surveillance_platform.report.parts import Figure, Section, TextTable
from surveillance_platform.report.results import Results

TITLE = "False alarms and power"


def evaluation_section(results: Results) -> Section:
    """What the latest `surveil evaluate` found, or how to run one."""
    design = results["evaluation_design"]
    if design.is_empty():
        return Section(TITLE, ["Not measured yet: surveil evaluate tests the rule on this study's controls."])
    paragraphs = [" ".join(text_tables.describe_design(design))]
    if changes := changes_since(design, results["input_files"], results.written):
        paragraphs.insert(0, f"Out of date: run surveil evaluate again. Changed since: {', '.join(changes)}.")
    scattered, *shared = text_tables.signal_rates(results.tables)
    items: list[Figure | TextTable] = [
        TextTable(*scattered),
        figures.power_against_false_alarms(results),
        TextTable(*text_tables.matched_power(results.tables)),
        figures.time_to_signal(results),
        figures.control_calibration(results),
        *(TextTable(*each, folded=True) for each in shared),
        TextTable(*text_tables.estimation_error(results.tables), folded=True),
    ]
    return Section(TITLE, paragraphs, items)


def figure_sections(results: Results, bias_looks: Sequence[int] | None = None) -> list[Section]:
    """The sections that come before the record. Those with nothing to show are left out."""

    def of_pairs(*figures: Figure) -> list[Figure]:
        """Add a note to figures that lack some pairs. It stays with them when they are exported."""
        note = f"Of {len(results.findings):,} chosen pairs; the study has {len(results.whole.findings):,}."
        return [
            replace(each, note=f"{each.note}\n{note}".strip()) if results.is_partial else each
            for each in figures
        ]

    pair, exposure = violin_figures(results)
    sections = [
        Section(
            "Latest period",
            items=[
                *of_pairs(forests.latest_forest(results)),
                forests.database_forest(results),
                latest_table(results),
                sequential_table(results),
                *structure_figures(results),
            ],
        ),
        Section("Evidence over time", items=[*of_pairs(*heatmap_figures(results)), pair]),
        Section(
            "Bias",
            items=[
                bias_density(results, bias_looks),
                bias_table(results),
                model_choice.family_scores(results),
                model_choice.control_influence(results),
                outlier_table(results),
            ],
        ),
        Section(
            "Models compared",
            items=[
                *of_pairs(exposure),
                model_choice.endpoint_precision(results),
                *of_pairs(forests.rank_sensitivity(results)),
                model_choice.rank_posterior(results),
            ],
        ),
    ]
    return [section for section in sections if section.shown] + [evaluation_section(results)]
