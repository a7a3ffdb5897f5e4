"""Pairs whose true rate ratio is known, simulated or injected, and how often the reported figures hold it."""

import numpy as np
import polars as pl
import rdata
from scipy.optimize import minimize
from scipy.stats import norm

from surveillance_platform_tests.sequential_studies import sequential_rows


def simulated(seed, ratio, events, n_pairs, looks=1, bias_sd=0.2, n_controls=40, comparator=None):
    """Cumulative counts of one exposure. Each pair of interest has this ratio, and a mean of `events`.

    With a `comparator`, they are against a group with so many times the person-time.
    """
    random = np.random.default_rng(seed)
    is_control = np.arange(n_pairs + n_controls) >= n_pairs
    step = np.where(is_control, 50.0, events / ratio) / looks
    means = step * np.where(is_control, 1.0, ratio) * np.exp(random.normal(0, bias_sd, len(step)))
    observed = random.poisson(means, (looks, len(step))).cumsum(axis=0)
    periods = np.arange(1, looks + 1).repeat(len(step))
    rows = pl.DataFrame(
        {
            "period_id": periods,
            "exposure_id": "a",
            "outcome_id": np.tile(np.arange(len(step)), looks),
            "negative_control": np.tile(is_control, looks),
            "observed": observed.ravel(),
            "expected": periods * np.tile(step, looks),
        }
    )
    if comparator is None:
        return rows
    others = random.poisson(step * comparator, (looks, len(step))).cumsum(axis=0)
    return rows.with_columns(
        comparator_observed=others.ravel(), comparator_person_time=pl.col("expected") * comparator
    ).rename({"expected": "person_time"})


def results(n_studies, ratio, events, n_pairs, signal=(), **design):
    """The `sequential_tests` of several simulated studies, with `study`."""
    return pl.concat(
        sequential_rows(
            simulated([seed, round(100 * ratio), events], ratio, events, n_pairs, **design),
            monitor={"negative_controls": [] if design.get("n_controls") == 0 else None},
            signal={"looks": design.get("looks", 1), **dict(signal)},
        ).with_columns(study=seed)
        for seed in range(n_studies)
    )


def covered(tests, ratio):
    return ((tests["rate_ratio_lower"] <= ratio) & (ratio <= tests["rate_ratio_upper"])).mean()


def ever(tests, holds):
    """The share of pairs for which this holds at some look."""
    return tests.group_by("study", "outcome_id").agg(holds.any().alias("holds"))["holds"].mean()


def injected(path):
    """The negative and positive controls of one of EmpiricalCalibration's tables."""
    table = rdata.read_rda(path, default_encoding="ascii")[path.stem]
    columns = {"log_rr": "logRr", "se_log_rr": "seLogRr", "truth": "trueLogRr"}
    rows = pl.DataFrame({name: table[own].to_numpy(float) for name, own in columns.items()}, nan_to_null=True)
    return rows.drop_nulls().with_row_index("outcome_id").with_columns(exposure_id=1)


def held_out_positives(rows, folds=5):
    """Each positive control when its fold is held out: our interval, OHDSI's, and ours on negatives alone."""
    found = []
    for fold in range(folds):
        is_held = (pl.col("truth") != 0) & (pl.col("outcome_id") % folds == fold)
        held, rest = rows.filter(is_held), rows.filter(~is_held)
        given = rows.with_columns(true_log_rr=pl.when(~is_held).then("truth")).drop("truth")
        for name, source in (
            ("ours", given),
            ("negatives", given.filter(pl.col("true_log_rr").fill_null(0) == 0)),
        ):
            tests = sequential_rows(source, signal={"looks": 1}).with_columns(
                pl.col("outcome_id").cast(pl.UInt32)
            )
            ends = {end: pl.col(f"rate_ratio_{end}").log() for end in ("lower", "upper")}
            found.append(held.join(tests, on="outcome_id").select("truth", method=pl.lit(name), **ends))
        found.append(held.select("truth", method=pl.lit("OHDSI"), **_calibrated_interval(rest, held)))
    return pl.concat(found).with_columns(covers=pl.col("truth").is_between("lower", "upper"))


def _calibrated_interval(controls, held):
    """Schuemie and others (2018): the estimate's mean and SD are linear in the truth."""

    def moments(model, truth, se):
        return model[0] + model[1] * truth, np.hypot(model[2] + model[3] * np.abs(truth), se)

    estimates, errors, truths = (controls[name].to_numpy() for name in ("log_rr", "se_log_rr", "truth"))
    fit = minimize(
        lambda model: -norm.logpdf(estimates, *moments(model, truths, errors)).sum(), [0, 1, 0.1, 0]
    )
    grid = np.linspace(-3, 5, 8001)
    means, sds = moments(fit.x, grid, held["se_log_rr"].to_numpy()[:, None])
    inside = np.where(np.abs(held["log_rr"].to_numpy()[:, None] - means) <= 1.96 * sds, grid, np.nan)
    return {"lower": np.nanmin(inside, axis=1), "upper": np.nanmax(inside, axis=1)}
