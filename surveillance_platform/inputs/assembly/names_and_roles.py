"""The names and roles that the input gives to ids, in lists of outcomes and in rows of data."""

from collections.abc import Collection

import polars as pl

from surveillance_platform.inputs.assembly.comparisons import COMPARISON
from surveillance_platform.inputs.columns import FILE, ROW
from surveillance_platform.inputs.ids import MARKED, id_order
from surveillance_platform.inputs.issues import Issues, listed, refuse
from surveillance_platform.inputs.parts import Part
from surveillance_platform.inputs.rows.flags import INJECTED, UNMARKED
from surveillance_platform.inputs.study_data import CONTROL_OF_OTHERS, NO_CONTROL
from surveillance_platform.study.settings import MonitorSettings
from surveillance_platform.tables import PAIR, Table
from surveillance_platform.tables.inputs import CONTROL, INPUT_ROLES, OF_INTEREST

_COLUMNS = [*PAIR, "role", "true_effect_size", FILE, ROW]
_ROLE = pl.col("role")
_FOR_ALL = pl.col("exposure_id").is_null()
# OHDSI's own tables, which name an id only if nothing else does.
_FALLBACKS = {
    "exposure_id": (("cohort_definition_id", "cohort_name"), ("era_id", "era_name")),
    "outcome_id": (("cohort_definition_id", "cohort_name"),),
}


def build_flags(parts: list[Part], comparisons: pl.DataFrame) -> pl.DataFrame:
    """The role of each flagged pair, and the row that gives it. A null exposure means all exposures."""
    found = []
    for part in (part for part in parts if part.has("role")):
        size = pl.col(INJECTED) if INJECTED in part.rows.columns else pl.lit(None, pl.Float64)
        rows = part.rows.with_columns(true_effect_size=size)
        if "exposure_id" not in rows.columns:
            rows = rows.with_columns(exposure_id=pl.lit(None, pl.String))
        found.append((rows if part.is_data else _for_each_comparison(rows, comparisons)).select(_COLUMNS))
    if not found:
        return INPUT_ROLES.empty().with_columns(pl.lit("").alias(FILE), pl.lit(0, pl.Int64).alias(ROW))
    rows = pl.concat(found).drop_nulls(["outcome_id", "role"]).sort(FILE, ROW)
    sizes = pl.col("true_effect_size").drop_nulls()
    rows = rows.with_columns(pl.when((sizes.n_unique() == 1).over(PAIR)).then(sizes.first().over(PAIR)))
    rows = rows.unique(_COLUMNS[:3], keep="first", maintain_order=True)
    is_said = (_ROLE != UNMARKED).any().over(PAIR) | ((_ROLE != UNMARKED) & _FOR_ALL).any().over("outcome_id")
    rows = rows.filter((_ROLE != UNMARKED) | ~is_said).with_columns(_ROLE.replace(UNMARKED, NO_CONTROL))
    rows = rows.filter((_ROLE != NO_CONTROL) | ~(_ROLE == OF_INTEREST).any().over(PAIR))
    refuse(
        rows.with_columns(whose=pl.format("exposure {}, ", "exposure_id").fill_null("")),
        rows.select(PAIR).is_duplicated(),
        "{whose}outcome {outcome_id} is flagged both as a control and as of interest, or as no control",
    )
    return rows


def _for_each_comparison(rows: pl.DataFrame, comparisons: pl.DataFrame) -> pl.DataFrame:
    """Repeat a list's rows about a target or comparator for each comparison that includes it."""
    said = {"exposure_id": "target_id"} | {name: name for name in COMPARISON if name in rows.columns}
    is_general = pl.all_horizontal(pl.col(list(said)).is_null())
    is_known = _FOR_ALL | pl.col("exposure_id").is_in(comparisons["target_id"].implode())
    own = rows.filter(~is_general, is_known)
    fitted = comparisons.select(
        own_id="exposure_id", **{f"{name} fitted": each for name, each in said.items()}
    )
    matches = own.select(*said).unique().join(fitted, how="cross")
    matches = matches.filter((pl.col(name) == pl.col(f"{name} fitted")).fill_null(True) for name in said)
    own = own.join(matches, on=list(said), nulls_equal=True).with_columns(exposure_id="own_id")
    return pl.concat([rows.filter(is_general | ~is_known), own.select(rows.columns)])


def with_shared_exclusions(flags: pl.DataFrame) -> pl.DataFrame:
    """Rule an outcome out as a control for all exposures, if some rule it out and none uses it."""
    is_unsettled = ~((_ROLE == CONTROL) | _FOR_ALL).any().over("outcome_id")
    general = flags.filter(is_unsettled).unique("outcome_id", keep="first")
    unknown = {"exposure_id": pl.lit(None, pl.String), "true_effect_size": pl.lit(None, pl.Float64)}
    return pl.concat([flags, general.with_columns(**unknown, role=pl.lit(NO_CONTROL))])


def controls_of_others(
    lists: list[Part], flags: pl.DataFrame, monitor: MonitorSettings, issues: Issues
) -> pl.DataFrame:
    """Flag the outcomes that a list gives as controls for only some exposures.

    `"rest"` must not take them for the others, which may have been left off because they cause the outcome.
    """
    own = [part.rows for part in lists if part.has("role", "exposure_id") and part.rows.height]
    given = {each for rows in own for each in rows.filter(role=CONTROL)["outcome_id"].drop_nulls()}
    ids = sorted(given - {*flags.filter(_FOR_ALL)["outcome_id"]})
    if ids and monitor.negative_controls == "rest":
        message = f'outcome {listed(ids, 5)} is a control of some exposures; "rest" takes it for no other'
        issues.add("info", own[0][FILE][0], None, message)
    return INPUT_ROLES.complete(
        pl.DataFrame({"outcome_id": ids}).with_columns(role=pl.lit(CONTROL_OF_OTHERS))
    )


def note_exclusions(
    flags: pl.DataFrame, outcomes: frozenset[str], monitor: MonitorSettings, issues: Issues
) -> None:
    """Report outcomes that the input's flags keep out of `"rest"`, or that the settings use all the same."""
    denied = flags.filter(
        _ROLE != CONTROL, pl.col("outcome_id").is_in(list(outcomes - {*(monitor.outcomes or ())}))
    )
    if isinstance(monitor.negative_controls, tuple):
        denied = denied.filter(pl.col("outcome_id").is_in(monitor.negative_controls))
    if denied.is_empty() or monitor.negative_controls is None:
        return
    ids = listed(sorted({*denied["outcome_id"]}, key=id_order))
    found = f"the input does not count outcome {ids} as a control"
    if monitor.negative_controls == "rest" and CONTROL in flags["role"]:
        advice = "leave negative_controls out to use the input's own"
        issues.add("warning", denied[FILE][0], None, f'{found}, so "rest" leaves it out; {advice}')
    elif monitor.negative_controls == "rest":
        issues.add("info", denied[FILE][0], None, f'{found}, so "rest" leaves it out')
    else:
        issues.add("warning", denied[FILE][0], None, f"{found}, but [monitor] negative_controls does")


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
