"""The design of an evaluation: which controls are held out together, and which are shifted into signals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.analysis.decisions.pairs import PAIR_ID
from surveillance_platform.analysis.monitored import (
    included_likelihoods,
    monitored_sets,
    period_likelihoods,
)
from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.ohdsi import UNSTABLE_IDS
from surveillance_platform.study import Settings
from surveillance_platform.study.settings import EvaluateSettings
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.evaluation import CLASS, SCATTERED, SHARED
from surveillance_platform.tables.inputs import CONTROL, INPUT_ROLES, MONITORED_SET, OF_INTEREST

PLACEMENT = ["pattern", "replicate"]

_UNITS = {SCATTERED: PAIR, SHARED: ["outcome_id"], CLASS: ["class", "outcome_id"]}


def place_signals(pairs: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The trials: each of `pairs` with its `fold`, and its true `rate_ratio` in each pattern and replicate.

    The seed and the pairs' ids and classes decide this. Their data does not.
    """
    random = np.random.default_rng(settings.sampler.seed)
    outcomes = pairs.select("outcome_id").unique().sort("outcome_id")
    folds = outcomes.with_columns(fold=random.permutation(outcomes.height) % settings.evaluate.folds)
    [of_classes] = random.spawn(1)
    classes = _classes(MONITORED_SET.complete(pairs), of_classes)
    held_out = pairs.select(PAIR).unique().join(folds, on="outcome_id").join(classes, on="exposure_id")
    patterns = {SCATTERED: random, SHARED: random}
    if 1 < classes["class"].n_unique() < classes["pair_exposure_id"].n_unique():  # or it is one of those two
        patterns[CLASS] = of_classes
    trials = []
    for fold in held_out.drop("pair_exposure_id").sort("fold", *PAIR).partition_by("fold"):
        for pattern, source in patterns.items():
            keys = _UNITS[pattern]
            units = fold.select(keys).unique(maintain_order=True)
            for replicate, ratios in enumerate(_rotations(units.height, settings.evaluate, source)):
                placed = units.with_columns(pattern=pl.lit(pattern), replicate=replicate, rate_ratio=ratios)
                trials.append(fold.join(placed, on=keys, maintain_order="left"))
    return pl.concat(trials)


def _classes(exposures: pl.DataFrame, random: np.random.Generator) -> pl.DataFrame:
    """Each exposure's `class`. One that is given none is a class alone.

    If no two share one, n exposures are dealt into about sqrt(n) classes, and `is_drawn` says so.
    """
    exposures = exposures.with_columns(pair_exposure_id=PAIR_ID)
    own = exposures.unique("pair_exposure_id", keep="last").sort("pair_exposure_id")
    given, places = own["exposure_class"], np.arange(len(own))
    is_drawn = not given.drop_nulls().is_duplicated().any()
    numbers = np.where(given.is_null(), -1 - places, given.rank("dense").fill_null(0))
    numbers = random.permutation(places) % round(len(own) ** 0.5) if is_drawn else numbers
    classes = own.select("pair_exposure_id", pl.Series("class", numbers), is_drawn=is_drawn)
    return exposures.select("exposure_id", "pair_exposure_id").unique().join(classes, on="pair_exposure_id")


def _rotations(units: int, evaluate: EvaluateSettings, random: np.random.Generator) -> list[np.ndarray]:
    """Each replicate's rate ratio for each unit. One full rotation gives each unit each rate ratio once."""
    cycle = np.ones(round(len(evaluate.rate_ratios) / evaluate.signal_share))
    cycle[: len(evaluate.rate_ratios)] = evaluate.rate_ratios
    rotations: list[np.ndarray] = []
    replicates = evaluate.replicates or len(cycle)
    while len(rotations) < replicates:
        order = random.permutation(cycle)
        places = random.permutation(units)
        rotations += [order[(places + turn) % len(cycle)] for turn in range(len(cycle))]
    return rotations[:replicates]


class Fold(NamedTuple):
    """Outcomes that are held out together: their trials, and each period's monitored set while they are."""

    trials: pl.DataFrame
    monitored: pl.DataFrame


def plan_folds(data: StudyData, settings: Settings) -> tuple[pl.DataFrame, list[Fold]]:
    """The controls' likelihoods in every period, and the folds. A study with too few controls is refused."""
    monitored = monitored_sets(data, settings)
    likelihoods = _control_likelihoods(data, monitored, settings)
    _check_ids(data, likelihoods)
    trials = place_signals(monitored.filter("included", role=CONTROL), settings)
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


def _control_likelihoods(data: StudyData, monitored: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The likelihoods of the controls that enter each period's fit. Too few to hold one out is an error."""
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
    """Refuse controls whose ids may change between periods, since a false alarm is followed over time."""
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
    alone = {"monitor": monitor, "analyses": ()}  # every analysis is measured on all the held-out controls
    monitored = monitored_sets(replace(data, roles=roles), settings.model_copy(update=alone))

    controls = pl.col("informative").sum().over("period_id", "database_id", "exposure_id")
    most = monitored.filter("included").select(controls.filter(role=OF_INTEREST).max()).item()
    if most < monitor.min_controls:
        raise SettingsError(
            f"with [evaluate] folds = {settings.evaluate.folds}, one fold's exposures keep at most {most} "
            f"controls, under [monitor] min_controls = {monitor.min_controls}; raise folds, lower "
            "min_controls, or leave those exposures out"
        )
    return monitored


def shift_likelihoods(likelihoods: pl.DataFrame, ratios: pl.DataFrame | float) -> pl.DataFrame:
    """Replace each likelihood L(beta) by L(beta - log r), with r the pair's `rate_ratio` in `ratios`, or 1.

    The events stay and what was expected shrinks, so the pair keeps its own bias, noise and precision. The
    rows keep their order, and any other columns.
    """
    if not isinstance(ratios, pl.DataFrame):
        ratios = likelihoods.select(PAIR).unique().with_columns(rate_ratio=pl.lit(ratios, pl.Float64))
    ratio = pl.col("rate_ratio").fill_null(1.0)
    shifted = (
        likelihoods.lazy()
        .join(ratios.lazy().select(*PAIR, "rate_ratio"), on=PAIR, how="left", maintain_order="left")
        .with_columns(pl.col("expected", "person_time") / ratio, pl.col("log_rr", "point") + ratio.log())
        .collect()
    )
    if (likelihoods["shape"] == "overlap").any():
        shifted = _shift_patterns(shifted, ratios)
    return shifted[likelihoods.columns]


def _shift_patterns(likelihoods: pl.DataFrame, ratios: pl.DataFrame) -> pl.DataFrame:
    """Time under several exposures at once carries the product of their rate ratios."""
    rows = likelihoods.with_row_index("place")
    patterns = (
        rows.filter(shape="overlap")
        .select("place", "outcome_id", "patterns")
        .explode("patterns")
        .unnest("patterns")
        .with_row_index("pattern")
    )
    products = (
        patterns.select("pattern", "outcome_id", exposure_id="exposure_ids")
        .explode("exposure_id")
        .join(ratios.select(*PAIR, "rate_ratio"), on=PAIR, how="left", maintain_order="left")
        .group_by("pattern", maintain_order=True)
        .agg(pl.col("rate_ratio").fill_null(1.0).product())
    )
    shifted = (
        patterns.with_columns(pl.col("expected") / products["rate_ratio"])
        .group_by("place")
        .agg(patterns=pl.struct("exposure_ids", "observed", "expected"), total=pl.col("expected").sum())
    )
    joined = rows.drop("patterns").join(shifted, on="place", how="left", maintain_order="left")
    return joined.with_columns(expected=pl.coalesce("total", "expected"))
