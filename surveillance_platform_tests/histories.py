"""Random tables over many periods, whose pairs and exposures start late, pause, stop and lose controls."""

import numpy as np
import polars as pl
from scipy.special import ndtr

from surveillance_platform.tables import TABLES
from surveillance_platform.tables.effects import QUANTILE_SCORES
from surveillance_platform.tables.sequential import CRITICAL_SCORES, LIMIT_SCORES


def random_history(seed, periods=9, exposures=4, outcomes=6):
    """The tables that the steps over all periods read. Odd outcomes have a comparator."""
    random = np.random.default_rng(seed)
    shape = periods, exposures, outcomes
    period, exposure, outcome = np.indices(shape)

    def spell(size):
        return (period >= random.integers(-periods, periods // 2, size)) & (
            period <= random.integers(periods // 2, 2 * periods, size)
        )

    def normal(sd, size=shape):
        return np.broadcast_to(random.normal(0, sd, size), shape)

    by_exposure = periods, exposures, 1
    is_there = spell((exposures, 1)) & spell(shape[1:]) & (random.random(by_exposure) < 0.9)
    has_data = spell(shape[1:]) & (random.random(shape) < 0.85)
    status = np.where(has_data, np.where(random.random(by_exposure) < 0.8, "ok", "few_controls"), "no_data")
    steps = np.exp(normal(2, shape[1:]) + normal(0.5))
    expected, observed = (
        steps.cumsum(axis=0),
        random.poisson(steps * np.exp(normal(0.6, shape[1:]))).cumsum(axis=0),
    )
    score = 1.5 + normal(1, shape[1:]) + normal(0.7).cumsum(axis=0)
    is_ok, is_binomial = has_data, (outcome % 2 == 1) ^ (random.random(shape) < 0.03)

    def frame(**columns):
        ids = {"period_id": 2 * period + 1, "exposure_id": exposure, "outcome_id": outcome}
        series = (pl.Series(name, each[is_there], nan_to_null=True) for name, each in (ids | columns).items())
        return pl.DataFrame(list(series))

    def only(where, **columns):
        return {name: np.where(where, each, np.nan) for name, each in columns.items()}

    scores = frame(
        status=np.where(has_data, "ok", "no_data"),
        exposure_class=exposure // 2,
        **only(
            is_ok,
            score=score,
            information=expected,
            limit_information=3 + expected,
            n_databases=1 + (normal(1) < 2),
        ),
        **only(is_ok, log_rr=0.3 * score, lower_limit=0.3 * score - 0.5, upper_limit=0.3 * score + 0.5),
        **only(is_ok, bias_sd=0.2 * np.exp(normal(0.2, by_exposure))),
        **only(is_ok, null_mean=normal(0.1, by_exposure), null_sd=normal(0.2, by_exposure).clip(0)),
        **only(has_data, observed=observed),
        **only(has_data & ~is_binomial, expected=expected),
        **only(has_data & is_binomial, events=observed + random.poisson(2 * steps).cumsum(axis=0)),
        **only(
            has_data & is_binomial, person_time=expected, comparator_person_time=2 * expected + period / 9
        ),
    )
    detectable = pl.concat_list(pl.col("bias_sd") * each if each < 5 else np.inf for each in CRITICAL_SCORES)
    limits = pl.concat_list(pl.col("log_rr") + each / 4 for each in LIMIT_SCORES)
    tables = {
        "calibrated_scores": scores.with_columns(
            detectable=pl.when(status="ok").then(detectable),
            upper_limits=pl.when(status="ok").then(limits),
            doubt=pl.when(pl.Series(random.random(len(scores)) < 0.15)).then(pl.lit("it is odd")),
        ),
        "control_scores": frame(
            score=normal(1, (periods, 1, outcomes)) + normal(1), bias_share=ndtr(normal(1))
        ),
        "pair_counts": frame(**only(has_data, observed=observed, expected=expected, doses=1e4 * expected)),
    }
    quantiles = []
    for model in ("factor", "pairwise"):
        own = score + normal(0.4)
        rows = frame(
            status=np.where(is_ok & (random.random(shape) < 0.15), "not_converged", status),
            prob_theta_positive=ndtr(own),
            prob_beta_positive=ndtr(own + 0.5),
            **{
                f"{name}_{end}": 0.3 * own + side * np.exp(normal(0.2) - 0.5)
                for name in ("theta", "beta")
                for end, side in (("lower", -1), ("median", 0), ("upper", 1))
            },
        )
        theta = pl.concat_list(pl.col("theta_median") + 0.3 * each for each in QUANTILE_SCORES)
        tables[f"{model}_posterior"] = rows
        quantiles.append(rows.with_columns(model=pl.lit(model), theta=theta))
    tables["effect_quantiles"] = pl.concat(quantiles)
    return {name: TABLES[name].complete(rows) for name, rows in tables.items()}
