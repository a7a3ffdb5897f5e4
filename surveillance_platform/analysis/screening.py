"""Negative controls that say nothing of the bias, and those too far from the rest to be measuring it.

Both are judged by the 95% likelihood interval. Closed forms give it, as the sensor loads no sampler.
"""

import math

import numpy as np
import polars as pl

from surveillance_platform.tables.inputs import CONTROL, DEGENERATE_RATIO

INTERVAL_DROP = 1.920729410347062  # half the 95% point of chi-squared with one degree of freedom
RULED_OUT = 10
_ROW = ["period_id", "database_id", "exposure_id"]


def screen_controls(pairs: pl.DataFrame) -> pl.DataFrame:
    """Rows of `likelihoods` with a `role`, and whether each control is `informative` or `degenerate`.

    An informative control rules out a tenfold bias in at least one direction. A degenerate one rules out
    everything within 50-fold of 1, and of the informative controls' median.
    """
    is_control = pairs["role"] == CONTROL
    controls = pairs.filter(is_control)
    curves, reach = _Curves(controls), np.full(len(controls), math.log(RULED_OUT))
    informative = np.maximum(curves.drop(-reach), curves.drop(reach)) > INTERVAL_DROP
    peak, most = curves.peaks(1e-4), math.log(DEGENERATE_RATIO)
    if (is_far := np.abs(peak) > most).any():
        tempered = pl.lit(pl.Series(np.where(informative, curves.peaks(0.5), np.nan), nan_to_null=True))
        rows = controls.select(*_ROW, tempered=tempered)
        median = rows.select(pl.col("tempered").median().over(_ROW).fill_null(0.0)).to_series().to_numpy()
        nearest = np.clip(peak, np.minimum(median, 0) - most, np.maximum(median, 0) + most)
        is_far = (nearest != peak) & (curves.drop(nearest) > INTERVAL_DROP)
    screened = controls.hstack([pl.Series("informative", informative), pl.Series("degenerate", is_far)])
    return pl.concat([screened, pairs.filter(~is_control).with_columns(degenerate=False)], how="diagonal")


class _Curves:
    """The log likelihoods of some rows. What a row's shape lacks is NaN, and a mask is its middle."""

    def __init__(self, rows: pl.DataFrame) -> None:
        def middle(name: str) -> np.ndarray:
            least, most = rows[name].to_numpy(), rows[f"{name}_max"].to_numpy()
            return np.where(np.isnan(most), least, (least + most) / 2)

        self.events, self.others = middle("observed"), middle("comparator_observed")
        self.ratio = rows["person_time"].to_numpy() / rows["comparator_person_time"].to_numpy()
        self.expected, self.log_rr, self.se = (
            rows[n].to_numpy() for n in ("expected", "log_rr", "se_log_rr")
        )
        places = (rows["shape"] == "profile").arg_true()
        points, values = ((each.to_numpy() for each in rows[name][places]) for name in ("point", "value"))
        self.profiles = list(zip(places, points, values, strict=True))

    def peaks(self, least_events: float) -> np.ndarray:
        """With a count of zero taken as `least_events`."""
        expected = _first(self.expected, np.maximum(self.others, least_events) * self.ratio)
        peaks = _first(self.log_rr, np.log(np.maximum(self.events, least_events) / expected))
        for row, points, values in self.profiles:
            peaks[row] = points[values.argmax()]
        return peaks

    def drop(self, at: np.ndarray) -> np.ndarray:
        """How far each at `at` is below its peak. A profile is level beyond its grid."""

        def poisson(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
            return mean - count + count * (np.log(np.maximum(count, 1e-300)) - np.log(mean))

        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # at a rate ratio past any float
            odds = np.exp(at) * self.ratio
            each = (self.events + self.others) / (1 + odds)
            drops = _first(
                ((at - self.log_rr) / self.se) ** 2 / 2,
                _first(
                    poisson(self.events, self.expected * np.exp(at)),
                    poisson(self.events, each * odds) + poisson(self.others, each),
                ),
            )
        for row, points, values in self.profiles:
            drops[row] = values.max() - np.interp(at[row], points, values)
        return drops


def _first(values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), otherwise, values)
