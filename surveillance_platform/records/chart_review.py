"""Limits an analysis to confirmed events, for as long as every event that it uses has been reviewed."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.issues import Issues, counted
from surveillance_platform.records.looks import Look
from surveillance_platform.records.sources.loader import Loaded
from surveillance_platform.study.records_settings import RecordsSettings

_PAIR = ["exposure", "outcome"]
_SCHEMA = {"id": pl.String(), "outcome_id": pl.String(), "date": pl.Date(), "is_confirmed": pl.Boolean()}


class Found(NamedTuple):
    """What one analysis gives. Looks, exposures and outcomes are numbers.

    `cases` has the rows of `cases.sql`, which are people.
    """

    rows: pl.DataFrame
    diagnostics: pl.DataFrame
    attrition: pl.DataFrame
    issues: Issues
    cases: pl.DataFrame | None = None
    onset: pl.DataFrame | None = None
    subgroups: pl.DataFrame | None = None


def verdicts(settings: RecordsSettings, loaded: Loaded, tested: Sequence[int]) -> pl.DataFrame:
    """The SQL's table `reviews`, for the outcomes that an analysis tests."""
    rows = loaded.reviews[settings.confirmed] if settings.confirmed else pl.DataFrame(schema=_SCHEMA)
    numbers = {loaded.outcomes.ids[each]: each for each in tested}
    outcome = pl.col("outcome_id").replace_strict(numbers, default=None, return_dtype=pl.Int32)
    return rows.with_columns(outcome=outcome).drop_nulls("outcome")


def as_far_as_reviewed(
    found: Found, settings: RecordsSettings, loaded: Loaded, looks: Sequence[Look], first_period: int
) -> Found:
    """End each pair before the first look that counts an event with no verdict."""
    if found.cases is None:
        return found
    exposures = found.rows.select(own="exposure").unique()
    waiting = (
        found.cases.filter(pl.col("is_confirmed").is_null(), pl.col("look").is_not_null())
        .join(exposures, how="cross")
        .filter((pl.col("exposure") == pl.col("own")) | (pl.col("exposure") < 0))
        .group_by("outcome", exposure="own")
        .agg(stop=pl.col("look").min(), n=pl.struct("person_id", "date").n_unique())
        .sort(_PAIR)
    )

    def ended(rows: pl.DataFrame) -> pl.DataFrame:
        rows = rows.join(waiting, on=_PAIR, how="left", maintain_order="left")
        return rows.filter(pl.col("look") < pl.col("stop").fill_null(len(looks))).drop("stop", "n")

    rows, first = ended(found.rows), sum(look.period_id < first_period for look in looks)
    with_events = rows.filter(pl.col("look") >= first, pl.col("observed") + pl.col("comparator_observed") > 0)
    for outcome, exposure, stop, count in waiting.rows():
        ids = loaded.exposures.ids[exposure], loaded.outcomes.ids[outcome]
        said = f"exposure {ids[0]}, outcome {ids[1]} has no verdict on {counted(count, 'event')}"
        way = (
            "`surveil cases` lists them again beside the verdicts so far: fill in yes or no for each, in all "
            "windows, and leave person_id and date as they are"
        )
        if outcome not in with_events["outcome"]:
            raise InputError(f"{settings.confirmed}: {said}, so no period is fully reviewed. {way}")
        end = f"ends with {looks[stop - 1].label}" if stop > first else "is not analysed"
        found.issues.add("warning", str(settings.confirmed), None, f"{said}, so the pair {end}. {way}")
    onset, subgroups = (each if each is None else ended(each) for each in (found.onset, found.subgroups))
    if onset is not None and settings.design != "sccs":  # whose review covers every day
        spans = (
            pl.col("day").is_between(w.first.days, w.last.days)
            for w in settings.windows
            if not w.first.from_end
        )
        reviewed = verdicts(settings, loaded, range(len(loaded.outcomes.ids)))["outcome"].implode()
        is_used = pl.any_horizontal(spans) | ~pl.col("outcome").is_in(reviewed)
        onset = onset.with_columns(pl.col("observed", "days") * is_used)
    return found._replace(
        rows=rows, diagnostics=ended(found.diagnostics), cases=None, onset=onset, subgroups=subgroups
    )
