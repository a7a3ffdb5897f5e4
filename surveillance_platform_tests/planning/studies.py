"""Simulated studies, run through the product's own reader and test, against which plans are held."""

import numpy as np
import polars as pl

import surveillance_platform as sp
from surveillance_platform.analysis.sequential.verdicts import sequential_tests
from surveillance_platform.inputs import read_source
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.sequential_studies import scores_of_data

_AT_ONCE = 20


def even(total, looks):
    return np.arange(1, looks + 1) * total / looks


def counts(random, studies, expected, ratios, sizes, bias_sd, comparator_ratio):
    """Each study is an exposure. `ratios` and `sizes` have a value for each outcome."""
    shape = len(expected), studies, len(sizes)
    steps = np.diff(expected, prepend=0)[:, None, None] * np.broadcast_to(sizes, shape[1:])
    observed = random.poisson(steps * ratios * random.lognormal(0, bias_sd, shape[1:])).cumsum(axis=0)
    columns = dict(zip(("period_id", "exposure_id", "outcome_id"), np.indices(shape) + 1, strict=True))
    columns["observed"] = observed
    if comparator_ratio is None:
        columns["expected"] = steps.cumsum(axis=0)
    else:
        columns["person_time"] = steps.cumsum(axis=0)
        columns["comparator_person_time"] = steps.cumsum(axis=0) * comparator_ratio
        columns["comparator_observed"] = random.poisson(steps * comparator_ratio).cumsum(axis=0)
    return pl.DataFrame({name: each.ravel() for name, each in columns.items()})


def simulated_power(
    studies,
    pairs,
    expected,
    rate_ratios,
    bias_sd,
    controls=0,
    control_expected=None,
    comparator_ratio=None,
    borrow=False,
    **signal,
):
    """As (rate ratio, look): the share that has signalled, of `pairs` in each study.

    With `borrow`, the studies are four to a run, and a pair's outcome has no effect under the other three.
    """
    ratios = np.concatenate([np.repeat(rate_ratios, pairs), np.ones(controls)])
    n_tested = len(ratios) - controls
    sizes = np.ones(len(ratios))
    if control_expected is not None:
        sizes[n_tested:] = np.divide(control_expected, expected[-1])
    monitor = {"outcomes": list(range(1, n_tested + 1)), "negative_controls": "rest"}
    settings = parse_settings({"monitor": monitor, "signal": {"looks": len(expected)} | signal})
    at_once, found = 4 if borrow else min(studies, _AT_ONCE), []
    if borrow:
        ratios = np.vstack([ratios, np.ones((3, len(ratios)))])
    for seed in range(studies if borrow else studies // at_once):
        random = np.random.default_rng([7, seed])
        data = read_source(
            counts(random, at_once, expected, ratios, sizes, bias_sd, comparator_ratio), settings
        )
        scores = scores_of_data(data, settings).drop([] if borrow else "weight")
        tests = sequential_tests(scores, settings.signal)
        found.append(tests.filter(exposure_id="1") if borrow else tests)
    ratio = (pl.col("outcome_id").str.extract(r"^(\d+)").cast(int) - 1) // pairs
    signals = pl.concat(found).group_by("period_id", ratio=ratio).agg(pl.col("signal").sum())
    return signals.sort("ratio", "period_id")["signal"].to_numpy().reshape(-1, len(expected)) / (
        studies * pairs
    )


def planned_power(**design):
    return sp.plan(**design)["power"].to_numpy().reshape(-1, len(design["expected"]))
