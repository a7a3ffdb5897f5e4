"""The events behind a pair, for chart review. This is the one place where people leave a reading."""

from collections.abc import Mapping
from contextlib import closing

import polars as pl

from surveillance_platform.errors import UsageError
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.records.analyses import run_analyses
from surveillance_platform.records.comparisons import comparisons_of, with_analysis_names
from surveillance_platform.records.progress import Progress
from surveillance_platform.records.reading import source_files
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.loader import load
from surveillance_platform.records.summary import check_ids, names_of
from surveillance_platform.records.workspace import open_workspace
from surveillance_platform.study import Study
from surveillance_platform.study.validation import near_miss
from surveillance_platform.tables.inputs import EXPOSURE_NAMES, OUTCOME_NAMES

TELLING = ("dose_date", "day", "window")
"""The columns that show which window an event is in."""


def list_cases(study: Study, exposure: str, outcome: str, progress: Progress) -> pl.DataFrame:
    """Each event once, by person and date. `exposure` may be a comparison. Names serve as well as ids."""
    settings = study.settings
    if settings.records.design is None:
        raise UsageError("the study has no [records], so it knows of no single event")
    with closing(Intake(settings, Issues())) as intake, open_workspace() as workspace:
        loaded = load(source_files(study), intake)
        check_ids(loaded, settings, intake.is_cdm)
        comparisons = comparisons_of(loaded.exposures.ids, settings)
        names = names_of(EXPOSURE_NAMES, loaded.exposures, loaded.lists.exposure_names)
        ids = [*loaded.exposures.ids, *comparisons["exposure_id"]]
        exposure = _find("exposure", exposure, ids, dict(with_analysis_names(names, comparisons).rows()))
        names = names_of(OUTCOME_NAMES, loaded.outcomes, loaded.lists.outcome_names)
        outcome = _find("outcome", outcome, loaded.outcomes.ids, dict(names.rows()))
        idle = [
            each.name
            for each in settings.analyses
            if each.outcomes is not None and outcome not in each.outcomes
        ]
        tests_it = ~pl.col("analysis_id").is_in(idle).fill_null(False)
        chosen = comparisons.filter(
            (pl.col("exposure_id") == exposure) | (pl.col("target_id") == exposure) & tests_it
        )
        if chosen.is_empty():
            raise UsageError(f"no analysis tests outcome {outcome}; name one, like {ids[-1]!r}")
        _, found, _ = run_analyses(
            workspace, intake, loaded, "the records", progress, loaded.outcomes.ids.index(outcome)
        )
    target = chosen["target_id"][0]
    rows = pl.concat(own for name in chosen["analysis_id"] if (own := found[name].cases) is not None)
    return (
        rows.filter(pl.col("exposure").is_in([-1, loaded.exposures.ids.index(target)]))
        .sort(pl.col("window").cast(pl.Enum(["risk", "comparison", "other"])), "dose_date", nulls_last=True)
        .group_by("person_id", "date")
        .agg(pl.col("dose_date", "window").first(), pl.col("is_confirmed").max(), pl.col("is_repeat").all())
        .sort("person_id", "date")
        .select(
            "person_id",
            pl.lit(outcome).alias("outcome_id"),
            "date",
            confirmed=pl.col("is_confirmed").replace_strict({True: "yes", False: "no"}, default=None),
            repeat=pl.when("is_repeat").then(pl.lit("yes")),
            dose_date="dose_date",
            day=(pl.col("date") - pl.col("dose_date")).dt.total_days(),
            window="window",
        )
    )


def _find(kind: str, asked: str, ids: list[str], names: Mapping[str, str]) -> str:
    if asked in ids:
        return asked
    found = sorted(
        {each for each in ids if asked.casefold() in (each.casefold(), names.get(each, each).casefold())}
    )
    if len(found) > 1:
        raise UsageError(f"{asked} could be the {kind} {' or '.join(found)}; give its id")
    if not found:
        raise UsageError(f"the study monitors no {kind} {asked}{near_miss(asked, {*ids, *names.values()})}")
    return found[0]
