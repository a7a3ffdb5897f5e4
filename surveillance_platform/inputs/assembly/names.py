"""The names that the input gives to exposures and outcomes."""

from collections.abc import Collection

import polars as pl

from surveillance_platform.inputs.columns import FILE, ROW
from surveillance_platform.inputs.formulas import MARKED
from surveillance_platform.inputs.issues import Issues, listed
from surveillance_platform.inputs.parts import Part
from surveillance_platform.tables import Table

# OHDSI's own tables, which name an id only if nothing else does.
_FALLBACKS = {
    "exposure_id": (("cohort_definition_id", "cohort_name"), ("era_id", "era_name")),
    "outcome_id": (("cohort_definition_id", "cohort_name"),),
}


def build_names(table: Table, parts: list[Part], wanted: Collection[str], issues: Issues) -> pl.DataFrame:
    """`exposure_names` or `outcome_names`, from every table that has such a column.

    Tables that name all kinds of cohort give only the ids that are `wanted`.
    """
    key, name = table.schema.names()
    found = []
    for rank, (ids, names) in enumerate([(key, name), *_FALLBACKS[key]]):
        for part in parts:
            if part.has(ids, names):
                text = pl.col(names).cast(pl.String).str.normalize("NFC").str.replace(MARKED.pattern, "$1")
                text = text.str.strip_chars().alias(name)
                rows = part.rows.select(pl.col(ids).alias(key), text, FILE, ROW, rank=pl.lit(rank))
                found.append(rows.filter(pl.col(key).is_in(list(wanted))) if rank else rows)
    if not found:
        return table.empty()
    rows = pl.concat(found).drop_nulls().filter(~pl.col(name).is_in(["", "NA"]))
    rows = rows.filter(pl.col("rank") == pl.col("rank").min().over(key)).sort(key, name, FILE, ROW)
    rows = rows.unique([key, name], keep="first", maintain_order=True)
    rivals = rows.filter(pl.len().over(key) > 1).group_by(key).agg(name, pl.col(FILE, ROW).last())
    for value, spellings, file, row in rivals.iter_rows():
        issues.add(
            "warning", file, row, f"{key} {value} has several names ({listed(spellings)}); the first is used"
        )
    return table.conform(rows.unique(key, keep="first"))
