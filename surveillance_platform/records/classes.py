"""The classes of a study of records: from definitions, lists and doses, or else from a CDM's ancestors."""

from collections.abc import Sequence

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.assembly.classes import settle_classes
from surveillance_platform.inputs.assembly.spellings import note_idle_classes
from surveillance_platform.inputs.columns import CLASS, FILE
from surveillance_platform.inputs.study_data import CLASSES, StudyData
from surveillance_platform.records.looks import Look
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.loader import Loaded
from surveillance_platform.study.folder import SETTINGS_FILE

_EXPOSURE = pl.col("exposure_id")
_ADVICE = (
    "An exposure has one class at a time: correct one of them, give its definition an exposure_class, or "
    "list the column's heading under [input] ignore"
)


def classes_of(data: StudyData, loaded: Loaded, intake: Intake, looks: Sequence[Look]) -> pl.DataFrame:
    """The rows of `StudyData.classes`. A definition's class overrides any other."""
    defined = {name: each.exposure_class for name, each in intake.settings.exposures.items()}
    written = pl.DataFrame(
        [(name, text, SETTINGS_FILE) for name, text in defined.items() if text],
        ["exposure_id", CLASS, FILE],
        orient="row",
    )
    listed = loaded.lists.classes
    note_idle_classes(listed, loaded.exposures.ids, data.exposure_names, intake.issues)
    given = pl.concat([listed, _of_doses(loaded, intake, looks)])
    inherited = _of_ancestors(loaded.exposures.ancestors, data).join(listed, on="exposure_id", how="anti")
    found = pl.concat([given, inherited], how="diagonal").filter(
        ~_EXPOSURE.is_in(written["exposure_id"].to_list())
    )
    try:
        return settle_classes(pl.concat([found, written], how="diagonal_relaxed"), _ADVICE)
    except InputError as error:
        raise InputError(error.unquoted) from None


def _of_doses(loaded: Loaded, intake: Intake, looks: Sequence[Look]) -> pl.DataFrame:
    """A dose's class holds from the period of its date."""
    members = [(each, code) for each, codes in loaded.exposures.members.items() for code in codes]
    exposures = pl.DataFrame(members, {"exposure_id": pl.String, "code": pl.String}, orient="row")
    periods = pl.DataFrame({"period_id": look.period_id, "date": look.last_day} for look in looks)
    rows = intake.dated_classes().sort("date").join_asof(periods, on="date", strategy="forward")
    rows = rows.drop_nulls("period_id").join(exposures, on="code")
    return rows.with_columns(ancestor_id=None).select(CLASSES.names()).cast(CLASSES)


def _of_ancestors(ancestors: pl.DataFrame, data: StudyData) -> pl.DataFrame:
    """Each exposure's one ATC subgroup, or else the nearest ancestor that it shares with another.

    An ancestor is shared only from the period in which both have data, so no later drug changes the past.
    """
    firsts = data.likelihoods.group_by("exposure_id").agg(first=pl.col("period_id").min())
    firsts = firsts.join(data.comparisons, on="exposure_id").group_by("target_id").agg(pl.col("first").min())
    rows = ancestors.join(firsts, left_on="exposure_id", right_on="target_id")
    first, second = pl.col("first"), pl.col("first").sort().slice(1, 1).first().over("ancestor_id")
    since = pl.when(pl.col("is_sole") | (second <= first)).then(first).otherwise(second)
    rows = rows.with_columns(period_id=since).drop_nulls("period_id")
    rows = rows.sort("levels", "code").with_row_index("rank").sort("period_id", "rank")
    is_best_yet = pl.col("rank") == pl.col("rank").cum_min().over("exposure_id")
    return rows.filter(is_best_yet).select("exposure_id", "period_id", CLASS, "ancestor_id")
