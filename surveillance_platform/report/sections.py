"""Which figures and tables a report has, and in what order."""

from collections.abc import Sequence
from dataclasses import replace

from surveillance_platform.report.bias_tables import bias_table, outlier_table
from surveillance_platform.report.evaluation import evaluation_section
from surveillance_platform.report.figures import forests, model_choice
from surveillance_platform.report.figures.bias_density import bias_density
from surveillance_platform.report.figures.heatmap import heatmap_figures
from surveillance_platform.report.figures.precision import endpoint_precision
from surveillance_platform.report.figures.violins import violin_figures
from surveillance_platform.report.pair_text import latest_table
from surveillance_platform.report.parts import Figure, Section
from surveillance_platform.report.results import Results
from surveillance_platform.report.sequential import sequential_table


def figure_sections(results: Results, bias_looks: Sequence[int] | None = None) -> list[Section]:
    """The sections of the methods part before the record, less those with nothing to show."""

    def of_pairs(*figures: Figure) -> list[Figure]:
        """An exported figure too must say what it lacks."""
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
                endpoint_precision(results),
                *of_pairs(forests.rank_sensitivity(results)),
                model_choice.rank_posterior(results),
            ],
        ),
    ]
    return [section for section in sections if section.shown] + [evaluation_section(results)]
