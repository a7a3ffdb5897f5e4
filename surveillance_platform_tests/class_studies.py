"""Studies whose exposures come in classes, run through the product's own reader and test."""

from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.analysis.monitored import monitored_sets
from surveillance_platform.inputs import read_source
from surveillance_platform.study import parse_settings
from surveillance_platform.tables import LOOK, PAIR
from surveillance_platform_tests.sequential_studies import quick_tests, rows_of_data

LIMITS = np.linspace(0.02, 0.1, 33)


class Design(NamedTuple):
    """`members` is the share of an affected class that has the effect; with 0, risks are scattered.

    `class_bias` is the part of the bias's variance that a class shares. `given` may also be "wrong".
    A control expects `control_size` times as many events as a pair of interest.
    """

    members: float = 1.0
    given: bool | str = False
    doubled: float = 0.12
    class_bias: float = 0.0
    looks: int = 1
    expected: float = 6.0
    control_size: float = 1.0
    exposures: int = 24
    classes: int = 4
    outcomes: int = 60
    controls: int = 40


def class_counts(seed, design):
    """Cumulative counts, with `has_effect`; and `is_spared`, for a null pair in an affected class."""
    random = np.random.default_rng(seed)
    shape = design.exposures, design.outcomes + design.controls
    classes = np.arange(design.exposures) * design.classes // design.exposures
    of_class = random.normal(size=(design.classes, shape[1]))[classes]
    bias = 0.25 * (
        design.class_bias**0.5 * of_class + (1 - design.class_bias) ** 0.5 * random.normal(size=shape)
    )
    step = design.expected / design.looks * random.lognormal(0, 1, shape)
    step[:, design.outcomes :] *= design.control_size
    by_class, by_pair = random.random((design.classes, shape[1]))[classes], random.random(shape)
    is_affected = by_class * design.members < design.doubled if design.members else np.zeros(shape, bool)
    has_effect = is_affected & (by_pair < design.members) if design.members else by_pair < design.doubled
    has_effect[:, design.outcomes :] = False
    observed = random.poisson(step * np.exp(bias) * (1 + has_effect), (design.looks, *shape)).cumsum(axis=0)
    period, exposure, outcome = np.indices(observed.shape).reshape(3, -1)
    columns = {
        "period_id": period + 1,
        "exposure_id": [f"e{each:03}" for each in exposure],
        "outcome_id": [f"{'o' if each < design.outcomes else 'x'}{each:04}" for each in outcome],
        "observed": observed.ravel(),
        "expected": (period + 1) * step[exposure, outcome],
        "has_effect": has_effect[exposure, outcome],
        "is_spared": (is_affected & ~has_effect)[exposure, outcome],
    }
    if design.given:
        told = random.permutation(classes) if design.given == "wrong" else classes
        columns["exposure_class"] = [f"class {each}" for each in told[exposure]]
    return pl.DataFrame(columns)


def _read(counts, **signal):
    outcomes = [each for each in counts["outcome_id"].unique() if each.startswith("o")]
    monitor = {"outcomes": outcomes, "negative_controls": "rest"}
    settings = parse_settings(
        {"monitor": monitor, "signal": {"looks": counts["period_id"].n_unique()} | signal}
    )
    return read_source(counts.drop("has_effect", "is_spared"), settings), settings


def verdicts_of(counts, **signal):
    """`sequential_tests`, beside the truth."""
    return rows_of_data(*_read(counts, **signal)).join(counts, on=LOOK, maintain_order="left")


def periods_of(counts):
    """Each period's likelihoods and monitored set; and the settings."""
    data, settings = _read(counts)
    sets = monitored_sets(data, settings).group_by("period_id", maintain_order=True)
    return [(data.likelihoods.filter(period_id=period), rows) for (period,), rows in sets], settings


class Rates(NamedTuple):
    """In percent. Power is the mean over false-alarm rates from 2% to 10%; `own` means with no weights."""

    own_power: float
    power: float
    false_alarms: float
    spared_false_alarms: float
    own_false_alarms: float


def rates(studies, **design):
    drawn = (class_counts([11, seed], Design(**design)) for seed in range(studies))
    least = pl.col("own_alpha", "p_value").min()
    pairs = pl.concat(
        quick_tests(*periods_of(counts))
        .join(counts, on=LOOK)
        .group_by(*PAIR, "has_effect", "is_spared")
        .agg(least)
        for counts in drawn
    ).with_columns(signal=pl.col("p_value") <= 0.05)
    nulls, effects = pairs.filter(~pl.col("has_effect")), pairs.filter("has_effect")

    def power(name):
        thresholds = np.quantile(nulls[name].fill_null(1), LIMITS)
        return (
            (effects[name].fill_null(1).to_numpy()[:, None] < thresholds).mean() if len(effects) else np.nan
        )

    spared = nulls.filter("is_spared")["signal"].mean()
    found = power("own_alpha"), power("p_value"), nulls["signal"].mean(), np.nan if spared is None else spared
    return Rates(*(100 * float(each) for each in (*found, (nulls["own_alpha"] <= 0.05).mean())))
