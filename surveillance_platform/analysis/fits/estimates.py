"""The tables that describe each pair's likelihood alone, with no prior and no correction for bias."""

import math

import numpy as np
import polars as pl

from surveillance_platform.analysis.fits.arrays import log_likelihood_at, separate_likelihoods
from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.likelihood.forms import Likelihoods, log_likelihood
from surveillance_platform.inference.likelihood.peaks import SEARCH_LIMIT, find_peaks, fit_parabolas
from surveillance_platform.inference.likelihood.terms import INTERVAL_DROP
from surveillance_platform.inputs.shapes.profiles import grid_end
from surveillance_platform.tables.inputs import LIKELIHOOD_GRID, PAIR_ESTIMATES

_DECIMALS = 6  # DuckDB stores such numbers in a third of the space
GRID = np.linspace(math.log(0.1), math.log(10), 41).round(_DECIMALS)
_KEY = ["period_id", "database_id", "exposure_id", "outcome_id"]


def estimate_pairs(likelihoods: pl.DataFrame) -> pl.DataFrame:
    """One period's rows of `pair_estimates`."""
    if likelihoods.is_empty():
        return PAIR_ESTIMATES.empty()
    cells = separate_likelihoods(likelihoods)
    peak, raised = find_peaks(cells), find_peaks(cells, floor=0.0)
    top, top_raised, null = log_likelihood(cells, np.array([peak, raised, np.zeros_like(peak)]))
    lower, upper = _crossings(cells, peak, top - INTERVAL_DROP)
    _, curvature = fit_parabolas(cells, peak, np.clip(np.nan_to_num(upper - lower) / 100, 1e-5, 0.02))
    end = likelihoods.select(grid_end()).to_series().to_numpy()
    end = np.where((peak - end) * np.sign(end) > -1e-4, end, np.nan)
    # Beyond its grid a closed form is still known, and a spline is not.
    is_unknown = np.isin(np.arange(len(end)), cells.splines.cells) & np.isfinite(end)
    lower = np.where(is_unknown, np.where(end > 0, np.minimum(lower, end), np.nan), lower)
    upper = np.where(is_unknown, np.where(end > 0, np.nan, np.maximum(upper, end)), upper)
    has_peak = np.isfinite(upper - lower) & (curvature > 0.0)
    columns = {
        "log_rr": np.where(has_peak, peak, np.nan),
        "se_log_rr": np.where(has_peak, curvature, np.nan) ** -0.5,
        "log_rr_lower": lower,
        "log_rr_upper": upper,
        "log_likelihood_ratio": np.maximum(top_raised - null, 0.0),
        "beyond_grid": end,
    }
    keys = likelihoods.select(column.name for column in PAIR_ESTIMATES.key)
    return PAIR_ESTIMATES.conform(keys.hstack(pl.DataFrame(columns, nan_to_null=True)))


def _crossings(cells: Likelihoods, peak: Floats, height: Floats) -> Floats:
    """The points on either side of each peak where the log likelihood falls to `height`, or else NaN."""
    inside, outside = peak, np.array([[-SEARCH_LIMIT], [SEARCH_LIMIT]])
    falls = log_likelihood(cells, outside) < height
    for _ in range(32):
        middle = 0.5 * (inside + outside)
        is_above = log_likelihood(cells, middle) >= height
        inside, outside = np.where(is_above, middle, inside), np.where(is_above, outside, middle)
    return np.where(falls, inside, np.nan)


def likelihood_grid(likelihoods: pl.DataFrame) -> pl.DataFrame:
    """One period's rows of `likelihood_grid`."""
    rows = likelihoods.sort(_KEY)
    is_given = (rows["shape"] == "profile").to_numpy()
    lengths = np.where(is_given, rows["point"].list.len().to_numpy(), len(GRID)).astype(np.int64)
    given, (points, values) = np.repeat(is_given, lengths), np.empty((2, lengths.sum()))
    if is_given.any():
        points[given], values[given] = rows.filter(is_given)["point", "value"].explode("point", "value")
    if not is_given.all():
        computed = log_likelihood_at(rows.filter(~is_given), GRID)
        points[~given], values[~given] = np.tile(GRID, len(computed)), computed.ravel()
    values -= np.repeat(np.maximum.reduceat(values, lengths.cumsum() - lengths), lengths)
    values.round(_DECIMALS, out=values)
    keys = rows.select(_KEY)[np.repeat(np.arange(len(rows), dtype=np.uint32), lengths)]
    return LIKELIHOOD_GRID.conform(keys.with_columns(point=points, value=values), is_sorted=True)
