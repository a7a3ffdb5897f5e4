"""Each exposure under each analysis is a comparison, which has an id, a name and a bias of its own."""

from collections.abc import Sequence

import polars as pl

from surveillance_platform.records.windows import describe_design, window_text
from surveillance_platform.study import Settings
from surveillance_platform.study.analysis_settings import wider_analysis
from surveillance_platform.tables.inputs import COMPARISONS, EXPOSURE_NAMES, INPUT_ROLES


def comparison_id(exposure: str, analysis: str | None) -> str:
    """It is the id that a table of counts would give, with the analysis in a column `analysis_id`."""
    return exposure if analysis is None else f"{exposure} analysis {analysis}"


def comparisons_of(exposures: Sequence[str], settings: Settings) -> pl.DataFrame:
    wider = {each.name: wider_analysis(each, settings.analyses) for each in settings.analyses}
    rows = [
        {
            "exposure_id": comparison_id(exposure, name),
            "target_id": exposure,
            "pair_exposure_id": exposure,
            "wider_exposure_id": comparison_id(exposure, wide.name)
            if (wide := wider.get(name or ""))
            else None,
            "analysis_id": name,
            "method": design.design,
            "risk_window": window_text(*design.windows[0][1:]),
            "description": (f"{name}. " if name else "") + describe_design(design),
        }
        for name, design in settings.designs.items()
        for exposure in exposures
    ]
    return COMPARISONS.complete(pl.DataFrame(rows, infer_schema_length=None))


def for_each_analysis(flags: pl.DataFrame, comparisons: pl.DataFrame) -> pl.DataFrame:
    """Rows of `input_roles`, with those about one exposure repeated for each of its comparisons."""
    own_ids = comparisons.select(exposure_id="target_id", own_id="exposure_id")
    rows = flags.join(own_ids, on="exposure_id", how="left", maintain_order="left")
    return INPUT_ROLES.conform(rows.with_columns(exposure_id=pl.coalesce("own_id", "exposure_id")))


def with_analysis_names(names: pl.DataFrame, comparisons: pl.DataFrame) -> pl.DataFrame:
    """The table `exposure_names`, with a name such as `Vaccine A (young men)` for each comparison."""
    of_target = pl.col("target_id").replace(dict(names.rows()))
    own = comparisons.drop_nulls("analysis_id").select(
        "exposure_id", exposure_name=pl.format("{} ({})", of_target, "analysis_id")
    )
    return EXPOSURE_NAMES.conform(pl.concat([names, own]))
