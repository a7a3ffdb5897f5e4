"""Negative controls that say nothing of the bias, and those too far from the rest to be measuring it.

Both are judged by the 95% likelihood interval. Closed forms give it, as the sensor loads no sampler.
"""

import math

import numpy as np
import polars as pl

from surveillance_platform.tables.inputs import CONTROL

INTERVAL_DROP = 1.920729410347062  # half the 95% point of chi-squared with one degree of freedom
RULED_OUT, DEGENERATE_RATIO = 10, 50
DEGENERATE = f"its rate ratio is over {DEGENERATE_RATIO}-fold from both 1 and the median control's"
_ROW = ["period_id", "database_id", "exposure_id"]


def screen_controls(pairs: pl.DataFrame) -> pl.DataFrame:
    """Rows of `likelihoods` with a `role`, and whether each control is `informative` or `degenerate`.

    An informative control rules out a tenfold bias in at least one direction. A degenerate one rules out
    everything within 50-fold of 1, and of the informative controls' median.
    """
    is_control = pl.col("role") == CONTROL
    controls = pairs.filter(is_control)
    reach = np.full(len(controls), math.log(RULED_OUT))
    informative = np.maximum(_drop(controls, -reach), _drop(controls, reach)) > INTERVAL_DROP
    controls = controls.with_columns(peak=_peaks(1e-4), tempered=_peaks(0.5), informative=informative)
    median = pl.col("tempered").filter("informative").median().over(_ROW).fill_null(0.0)
    most = math.log(DEGENERATE_RATIO)
    nearest = controls.select(
        pl.col("peak").clip(median.clip(upper_bound=0) - most, median.clip(0) + most)
    ).to_series()
    is_far = (nearest != controls["peak"]).to_numpy() & (_drop(controls, nearest.to_numpy()) > INTERVAL_DROP)
    screened = controls.with_columns(degenerate=is_far).drop("peak", "tempered")
    return pl.concat([screened, pairs.filter(~is_control).with_columns(degenerate=False)], how="diagonal")


def _middle(name: str) -> pl.Expr:
    return ((pl.col(name) + pl.col(f"{name}_max")) / 2).fill_null(pl.col(name))


def _peaks(least_events: float) -> pl.Expr:
    """Each likelihood's peak, with a count of zero taken as `least_events`."""
    events, others = (_middle(name).clip(least_events) for name in ("observed", "comparator_observed"))
    expected = pl.coalesce("expected", others * pl.col("person_time") / pl.col("comparator_person_time"))
    of_profile = pl.col("point").list.get(pl.col("value").list.arg_max())
    return pl.coalesce("log_rr", (events / expected).log(), of_profile)


def _drop(rows: pl.DataFrame, at: np.ndarray) -> np.ndarray:
    """How far each log likelihood at `at` is below its peak. A profile is level beyond its grid."""
    x, events, others = pl.col("at"), _middle("observed"), _middle("comparator_observed")

    def poisson(count: pl.Expr, mean: pl.Expr) -> pl.Expr:
        return mean - count + count * (count.clip(1e-300) / mean).log()

    odds = x.exp() * pl.col("person_time") / pl.col("comparator_person_time")
    each = (events + others) / (1 + odds)
    closed = pl.coalesce(
        ((x - pl.col("log_rr")) / pl.col("se_log_rr")) ** 2 / 2,
        poisson(events, pl.col("expected") * x.exp()),
        poisson(events, each * odds) + poisson(others, each),
    )
    drops = rows.with_columns(at=at).select(closed).to_series().to_numpy(writable=True)
    profiles = rows.with_row_index("row").filter(shape="profile")
    for row, points, values in profiles.select("row", "point", "value").iter_rows():
        drops[row] = max(values) - np.interp(at[row], points, values)
    return drops
