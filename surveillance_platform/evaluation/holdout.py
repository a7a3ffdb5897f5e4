"""A study's negative controls, and the study as it would be with some of them as outcomes of interest."""

from dataclasses import replace
from typing import NamedTuple

import polars as pl

from surveillance_platform.analysis.monitored import (
    included_likelihoods,
    monitored_sets,
    period_likelihoods,
)
from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.evaluation.design import PAIR, place_signals
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.ohdsi.r_lists import UNSTABLE_IDS
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import CONTROL, INPUT_ROLES, OF_INTEREST


class Fold(NamedTuple):
    """Outcomes that are held out together: their trials, and every period's monitored set meanwhile."""

    trials: pl.DataFrame
    monitored: pl.DataFrame


def plan_folds(data: StudyData, settings: Settings) -> tuple[pl.DataFrame, list[Fold]]:
    """The controls' likelihoods in every period, and the folds. A study that has none to spare is refused."""
    likelihoods = _control_likelihoods(data, settings)
    _check_ids(data, likelihoods)
    trials = place_signals(likelihoods, settings)
    if any(
        pattern["rate_ratio"].n_unique() <= len(settings.evaluate.rate_ratios)
        for pattern in trials.partition_by("pattern")
    ):
        raise SettingsError(
            f"with so few controls, [evaluate] replicates = {settings.evaluate.replicates} gives some rate "
            "ratio to no pair; raise it, or leave it out"
        )
    return likelihoods, [
        Fold(rows, _hold_out(data, trials, fold, settings))
        for (fold,), rows in trials.group_by("fold", maintain_order=True)
    ]


def _control_likelihoods(data: StudyData, settings: Settings) -> pl.DataFrame:
    """The likelihoods of the controls that enter each period's fit. Too few to hold one out is an error."""
    monitored = monitored_sets(data, settings)
    outcomes = monitored.filter("included", role=CONTROL)["outcome_id"].n_unique()
    if outcomes <= settings.monitor.min_controls:
        raise SettingsError(
            f"an evaluation needs more negative control outcomes than [monitor] min_controls = "
            f"{settings.monitor.min_controls}, so that it can hold some out; the study has data on {outcomes}"
        )
    return pl.concat(
        included_likelihoods(period_likelihoods(data.likelihoods, period, settings), rows, CONTROL)
        for (period,), rows in monitored.group_by("period_id", maintain_order=True)
    )


def _check_ids(data: StudyData, likelihoods: pl.DataFrame) -> None:
    """A false alarm at any look means nothing unless an id is the same control at each."""
    message = pl.col("message")
    unstable = data.issues.filter(
        message.str.contains("negative controls"), message.str.contains(UNSTABLE_IDS, literal=True)
    )
    if unstable.height and likelihoods["period_id"].n_unique() > 1:
        raise InputError(
            f"{unstable['file'][0]}: an evaluation follows each control over time, but {UNSTABLE_IDS}; "
            "name the list's elements, or evaluate one period with [monitor] first_period and last_period"
        )


def _hold_out(data: StudyData, trials: pl.DataFrame, fold: int, settings: Settings) -> pl.DataFrame:
    """The monitored sets with this fold as the only outcomes of interest, and the other folds as controls.

    A fold that leaves too few controls is an error, since it would not measure the study's own correction.
    """
    role = pl.when(fold=fold).then(pl.lit(OF_INTEREST)).otherwise(pl.lit(CONTROL))
    roles = INPUT_ROLES.complete(trials.unique(PAIR).with_columns(role=role))
    monitor = settings.monitor.model_copy(update={"outcomes": None, "negative_controls": None})
    monitored = monitored_sets(replace(data, roles=roles), settings.model_copy(update={"monitor": monitor}))

    controls = pl.col("informative").sum().over("period_id", "database_id", "exposure_id")
    most = monitored.filter("included").select(controls.filter(role=OF_INTEREST).max()).item()
    if most < monitor.min_controls:
        raise SettingsError(
            f"with [evaluate] folds = {settings.evaluate.folds}, one fold's exposures keep at most {most} "
            f"controls, under [monitor] min_controls = {monitor.min_controls}; raise folds, lower "
            "min_controls, or leave those exposures out"
        )
    return monitored
