"""The truth that a simulated study keeps beside its inbox."""

from pathlib import Path

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.study import Study
from surveillance_platform.tables import Table
from surveillance_platform.tables.truth import TRUE_BIAS, TRUE_EFFECTS

EFFECTS_FILE = "truth/effects.csv"
BIAS_FILE = "truth/bias.csv"


def read_truth(study: Study) -> dict[str, pl.DataFrame]:
    """The tables `true_effects` and `true_bias`, by name. They are empty for a study with no truth."""
    return {
        TRUE_EFFECTS.name: _read(study.folder / EFFECTS_FILE, TRUE_EFFECTS),
        TRUE_BIAS.name: _read(study.folder / BIAS_FILE, TRUE_BIAS),
    }


def _read(path: Path, table: Table) -> pl.DataFrame:
    if not path.exists():
        return table.empty()
    try:
        text = pl.read_csv(path.read_bytes(), infer_schema=False)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{path} cannot be read as CSV: {str(error).splitlines()[0]}") from None
    # With simulated patients, the bias comes of the design, and is not known.
    values = [c.name for c in table.values if c.name != "beta" or c.name in text.columns]
    key = [column.name for column in table.key]
    if absent := [name for name in (*key, *values) if name not in text.columns]:
        raise InputError(f"{path} lacks the column {', '.join(absent)}")
    rows = text.select(
        pl.col(n).str.strip_chars().cast(table.schema[n], strict=False) for n in (*key, *values)
    )
    faults = {f"{name} is blank": pl.col(name).is_null() for name in key}
    faults |= {f"{name} is not a number": ~pl.col(name).is_finite().fill_null(False) for name in values}
    faults[f"an earlier row has the same {' and '.join(key)}"] = ~pl.struct(key).is_first_distinct()
    if table is TRUE_BIAS:
        faults["tau is negative"] = pl.col("tau") < 0
    for fault, is_faulty in faults.items():
        if len(found := rows.select(is_faulty).to_series().arg_true()):
            raise InputError(f"{path}, row {found[0] + 2}: {fault}")
    return table.complete(rows)
