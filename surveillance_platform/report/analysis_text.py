"""Which analysis was fitted, in words."""

from collections import defaultdict
from collections.abc import Mapping

import polars as pl


def analysis_lines(comparisons: pl.DataFrame, names: Mapping[str, str], most: int | None = 6) -> list[str]:
    """A line for each analysis in these rows of `comparisons`, with its exposures unless it has all."""
    exposures = defaultdict(list)
    for exposure, description in comparisons["exposure_id", "description"].drop_nulls().iter_rows():
        exposures[description].append(names.get(exposure, exposure))
    lines = [
        description if len(own) == comparisons.height else f"{_some(own)}: {description}"
        for description, own in exposures.items()
    ]
    more = len(lines) - (most or len(lines))
    return [*lines[:most], f"and {more:,} more, in the table comparisons"] if more > 0 else lines


def _some(names: list[str]) -> str:
    from surveillance_platform.inputs.issues import listed  # which loads the readers

    return listed(names, 4)
