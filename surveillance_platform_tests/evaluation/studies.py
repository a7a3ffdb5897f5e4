"""Small studies of negative controls, in every shape of input."""

import numpy as np
import polars as pl

from surveillance_platform.inputs import StudyData
from surveillance_platform.study import parse_settings
from surveillance_platform.tables.inputs import LIKELIHOODS

POINTS = np.linspace(np.log(0.1), np.log(10), 41)


def counts(outcomes=12, exposures="ab", periods=2, bias=0.4, seed=0):
    """Cumulative counts with no true effect. Outcome `x`, which is of interest, comes on top."""
    random = np.random.default_rng(seed)
    rows = []
    for exposure in exposures:
        for outcome in [*(f"c{index:02}" for index in range(outcomes)), "x"]:
            step = random.uniform(40, 80)
            observed = random.poisson(step * np.exp(random.normal(bias, 0.1)), periods).cumsum()
            rows += [
                (exposure, outcome, look + 1, count, step * (look + 1)) for look, count in enumerate(observed)
            ]
    frame = pl.DataFrame(
        rows, ["exposure_id", "outcome_id", "period_id", "observed", "expected"], orient="row"
    )
    return LIKELIHOODS.complete(frame.with_columns(shape=pl.lit("counts")))


def in_shape(likelihoods, shape):
    """The same evidence, or nearly, as another shape of input."""
    observed, expected = pl.col("observed"), pl.col("expected")
    own = pl.struct(
        exposure_ids=pl.concat_list("exposure_id"), observed=0.8 * observed, expected=0.8 * expected
    )
    both = pl.struct(
        exposure_ids=pl.lit(["a", "b"]),
        observed=0.2 * observed.mean().over("period_id", "outcome_id"),
        expected=0.2 * expected.mean().over("period_id", "outcome_id"),
    )
    columns = {
        "counts": {"observed": observed, "expected": expected},
        "estimate": {"log_rr": (observed / expected).log(), "se_log_rr": observed**-0.5},
        "profile": {
            "point": pl.lit(POINTS.tolist()),
            "value": pl.concat_list(observed * point - expected * np.exp(point) for point in POINTS),
        },
        "comparator": {
            "observed": observed,
            "person_time": expected,
            "comparator_observed": (20 * expected).round(),
            "comparator_person_time": 20 * expected,
        },
        "overlap": {
            "patterns": pl.concat_list(own, both),
            **{name: own.struct[name] + both.struct[name] for name in ("observed", "expected")},
        },
    }[shape]
    keys = [column.name for column in LIKELIHOODS.key]
    return LIKELIHOODS.complete(likelihoods.select(*keys, shape=pl.lit(shape), **columns))


def in_databases(**databases):
    frames = (frame.with_columns(database_id=pl.lit(name)) for name, frame in databases.items())
    return LIKELIHOODS.conform(pl.concat(frames))


def study(likelihoods, preset="original", **sections):
    """The arguments of `evaluate`, for a short evaluation. `sections` add to its settings."""
    values = {
        "monitor": {"outcomes": ["x"], "negative_controls": "rest"},
        "sampler": {} if sections.get("model") == {"inference": "paper"} else {"draws": 800},
        "evaluate": {"folds": 2, "rate_ratios": [4.0], "signal_share": 0.5},
    }
    merged = {name: values.get(name, {}) | sections.get(name, {}) for name in {*values, *sections}}
    return StudyData(likelihoods), parse_settings({"preset": preset, **merged})
