"""Which controls are held out together, and which of their pairs become true signals."""

import numpy as np
import polars as pl

from surveillance_platform.study import Settings
from surveillance_platform.study.evaluate_settings import EvaluateSettings
from surveillance_platform.tables.evaluation import SCATTERED, SHARED

PAIR = ["exposure_id", "outcome_id"]
PLACEMENT = ["pattern", "replicate"]

_UNITS = {SCATTERED: PAIR, SHARED: ["outcome_id"]}


def place_signals(pairs: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The trials: each of `pairs` with its `fold`, and its true `rate_ratio` in each pattern and replicate.

    The seed and the pairs' ids decide this. Their data does not.
    """
    random = np.random.default_rng(settings.sampler.seed)
    outcomes = pairs.select("outcome_id").unique().sort("outcome_id")
    folds = outcomes.with_columns(fold=random.permutation(outcomes.height) % settings.evaluate.folds)
    held_out = pairs.select(PAIR).unique().join(folds, on="outcome_id").sort("fold", *PAIR)
    trials = []
    for fold in held_out.partition_by("fold"):
        for pattern, keys in _UNITS.items():
            units = fold.select(keys).unique(maintain_order=True)
            for replicate, ratios in enumerate(_rotations(units.height, settings.evaluate, random)):
                placed = units.with_columns(pattern=pl.lit(pattern), replicate=replicate, rate_ratio=ratios)
                trials.append(fold.join(placed, on=keys, maintain_order="left"))
    return pl.concat(trials)


def _rotations(units: int, evaluate: EvaluateSettings, random: np.random.Generator) -> list[np.ndarray]:
    """Each replicate's rate ratios. A full turn of the wheel gives each unit each rate ratio once."""
    wheel = np.ones(round(len(evaluate.rate_ratios) / evaluate.signal_share))
    wheel[: len(evaluate.rate_ratios)] = evaluate.rate_ratios
    rotations: list[np.ndarray] = []
    replicates = evaluate.replicates or len(wheel)
    while len(rotations) < replicates:
        order = random.permutation(wheel)
        places = random.permutation(units)
        rotations += [order[(places + turn) % len(wheel)] for turn in range(len(wheel))]
    return rotations[:replicates]
