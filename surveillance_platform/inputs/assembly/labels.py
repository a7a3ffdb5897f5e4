"""The names and roles that the input gives to exposures and outcomes."""

import polars as pl

from surveillance_platform.inputs.columns import FILE, ROW
from surveillance_platform.inputs.issues import Issues, listed, refuse
from surveillance_platform.inputs.parts import Part
from surveillance_platform.study import Settings
from surveillance_platform.tables import Table
from surveillance_platform.tables.inputs import CONTROL, INPUT_ROLES

# OHDSI's own tables, which name an id only if nothing else does.
_FALLBACKS = {
    "exposure_id": (("cohort_definition_id", "cohort_name"), ("era_id", "era_name")),
    "outcome_id": (("cohort_definition_id", "cohort_name"),),
}


def build_names(table: Table, parts: list[Part], likelihoods: pl.DataFrame, issues: Issues) -> pl.DataFrame:
    """`exposure_names` or `outcome_names`, from every table that has such a column."""
    key, name = table.schema.names()
    found = []
    for rank, (ids, names) in enumerate([(key, name), *_FALLBACKS[key]]):
        for part in parts:
            if ids in part.rows.columns and names in part.rows.columns:
                text = pl.col(names).cast(pl.String).str.normalize("NFC").str.strip_chars().alias(name)
                rows = part.rows.select(pl.col(ids).alias(key), text, FILE, ROW, rank=pl.lit(rank))
                found.append(rows.join(likelihoods.select(key), on=key, how="semi") if rank else rows)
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


def build_roles(parts: list[Part], tables: list[pl.DataFrame]) -> pl.DataFrame:
    """`input_roles`, from lists of controls and from the rows of data that have a role."""
    columns = [*INPUT_ROLES.schema, FILE, ROW]
    found = [table.select(columns) for table in tables if "role" in table.columns]
    for part in parts:
        if part.kind == "negative_control_outcome":
            rows = part.rows.with_columns(role=pl.lit(CONTROL))
            if "exposure_id" not in rows.columns:
                rows = rows.with_columns(exposure_id=pl.lit(None, pl.String))
            found.append(rows.select(columns))
    if not found:
        return INPUT_ROLES.empty()
    rows = pl.concat(found).drop_nulls(["outcome_id", "role"]).sort(FILE, ROW)
    rows = rows.unique(columns[:3], keep="first", maintain_order=True)
    refuse(
        rows,
        rows.select(columns[:2]).is_duplicated(),
        "exposure {exposure_id}, outcome {outcome_id} is flagged both as a control and as of interest",
    )
    return INPUT_ROLES.conform(rows)


def warn_of_false_controls(
    parts: list[Part], tables: list[pl.DataFrame], settings: Settings, issues: Issues
) -> None:
    """`negative_controls = "rest"` also takes in outcomes that the export says are no negative controls."""
    if settings.monitor.negative_controls != "rest":
        return
    positive = [part.rows["outcome_id"] for part in parts if part.kind == "positive_control_outcome"]
    for rows in tables:
        if "true_effect_size" in rows.columns:
            rows = rows.filter(pl.col("role").ne_missing(CONTROL))
        elif positive:
            rows = rows.filter(pl.col("outcome_id").is_in(pl.concat(positive).implode()))
        else:
            continue
        if outcomes := sorted(set(rows["outcome_id"].unique()) - set(settings.monitor.outcomes or ())):
            message = (
                f'the export does not count outcome {listed(outcomes)} as a control, but "rest" may; '
                "leave negative_controls out to use the export's own"
            )
            issues.add("warning", rows[FILE][0], None, message)
