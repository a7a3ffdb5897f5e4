"""MaxSPRT as a live study runs it: the periods still to come are planned at the pace so far."""

from collections.abc import Callable

import numpy as np
import polars as pl
from scipy.special import bdtrc, expit, ndtri, pdtrc

from surveillance_platform.analysis.sequential.batch import Batch, earliest
from surveillance_platform.analysis.sequential.maxsprt import NO_BIAS, Looks, p_values
from surveillance_platform.inference.compiled import Floats, Integers
from surveillance_platform.study.settings import SignalSettings

SIZES = ("expected", "events", "person_time", "comparator_person_time")
Earlier = Callable[[pl.DataFrame], pl.DataFrame]
"""From pairs' ids and their number `pair`, to their rows of `calibrated_scores` before a batch.

Those need only `pair`, `period_id`, `observed` and `SIZES`.
"""

_SLICES = (2, 8, 40)
_LOOKS_AT_ONCE = 600_000
_QUADRATURE_POINTS = 80


def maxsprt_signals(
    batch: Batch, looks: Integers, signal: SignalSettings, earlier: Earlier | None
) -> dict[str, Floats]:
    """The two columns of MaxSPRT's verdicts. `looks` has each row's."""
    observed, sizes = batch["observed"], np.column_stack([batch[name] for name in SIZES])
    kinds = _kinds(observed, sizes)
    has_counts = kinds == batch.running("is_binomial", kinds, earliest)
    nulls = {
        "maxsprt_signal": np.tile(NO_BIAS, (len(observed), 1)),
        "calibrated_maxsprt_signal": np.column_stack([batch["null_mean"], batch["null_sd"]]),
    }
    verdicts, candidates = {}, {}
    for name, null in nulls.items():
        verdicts[name] = np.where(has_counts & ~np.isnan(null[:, 0]), 0.0, np.nan)
        is_open = (verdicts[name] == 0) & (observed > 0) & (batch.memory(name)[batch.pairs] != 1)
        candidates[name] = _candidates(np.flatnonzero(is_open), observed, sizes, null, signal)
    pairs = np.unique(batch.pairs[np.concatenate(list(candidates.values()))])
    most = max(1, _LOOKS_AT_ONCE // max(signal.looks, looks.max(), _QUADRATURE_POINTS))
    for start in range(0, len(pairs), most):
        some = pairs[start : start + most]
        history = _History(batch, some, earlier)
        for name, rows in candidates.items():
            rows = rows[np.isin(batch.pairs[rows], some)]
            while len(rows):  # each pair's first candidate, until it signals or has none left
                now = rows[np.unique(batch.pairs[rows], return_index=True)[1]]
                planned, places = history.planned(now, looks[now], signal.looks)
                found = now[_signals(planned, places, observed[now], nulls[name][now], signal)]
                verdicts[name][found] = 1.0
                rows = rows[~np.isin(rows, now) & ~np.isin(batch.pairs[rows], batch.pairs[found])]
    return {name: batch.running(name, each, np.fmax) for name, each in verdicts.items()}


def _kinds(observed: Floats, sizes: Floats) -> Floats:
    """1 for binomial counts, 0 for Poisson ones, and NaN for none. A pair keeps to its first kind."""
    return np.where(np.isnan(observed), np.nan, ~np.isnan(sizes[:, 1]))


class _History:
    """The sizes of some pairs' looks, from the first to the batch's last."""

    def __init__(self, batch: Batch, pairs: Integers, earlier: Earlier | None) -> None:
        columns, self._batch = ("pair", "period_id", "observed", *SIZES), batch
        rows = np.flatnonzero(np.isin(batch.pairs, pairs))
        parts = [np.column_stack([batch.pairs[rows], *(batch[name][rows] for name in columns[1:])])]
        if earlier:
            before = earlier(batch.ids[pairs].with_columns(pair=pairs))
            parts.insert(0, before.sort("period_id").select(columns).cast(pl.Float64).to_numpy())
        table = np.concatenate(parts)
        owners = table[:, 0].astype(np.int64)
        order = np.flatnonzero(_kinds(table[:, 2], table[:, 3:]) == batch.memory("is_binomial")[owners])
        order = order[np.argsort(owners[order], kind="stable")]
        self._owners, self._sizes = owners[order], table[order, 3:]
        self._places = np.empty(len(batch.pairs), np.int64)
        first_own = len(table) - len(rows)
        self._places[rows[order[order >= first_own] - first_own]] = np.flatnonzero(order >= first_own)

    def planned(self, rows: Integers, looks: Integers, planned_looks: int) -> tuple[Floats, Integers]:
        """As (row, look, size), and the place there of the row's own. A short plan repeats its end."""
        starts, now = np.searchsorted(self._owners, self._batch.pairs[rows]), self._places[rows]
        to_come = np.maximum(planned_looks - looks, 0)
        places = starts[:, None] + np.arange((now - starts + to_come).max() + 1)
        growth = (looks[:, None] + (places - now[:, None]).clip(0, to_come[:, None])) / looks[:, None]
        return self._sizes[np.minimum(places, now[:, None])] * growth[..., None], now - starts


def _signals(
    planned: Floats, places: Integers, observed: Floats, nulls: Floats, signal: SignalSettings
) -> Integers:
    """The rows whose count, at its place in the plan, reaches the critical value."""
    is_binomial, found = ~np.isnan(planned[:, 0, 1]), []
    for rows in filter(len, map(np.flatnonzero, (is_binomial, ~is_binomial))):
        expected, events, time, other_time = np.moveaxis(planned[rows], 2, 0)
        if is_binomial[rows[0]]:
            looks = Looks.binomial(events, time * signal.min_rate_ratio, other_time)
        else:
            looks = Looks.poisson(expected * signal.min_rate_ratio)
        now = np.arange(len(rows)), places[rows]
        own = Looks(looks.sizes[now], looks.shares[now] if looks.is_binomial else looks.shares)
        ratios = own.log_likelihood_ratio(observed[rows])
        found.append(rows[p_values(looks, ratios, nulls[rows], signal.alpha) <= signal.alpha])
    return np.concatenate(found)


def _candidates(
    rows: Integers, observed: Floats, sizes: Floats, nulls: Floats, signal: SignalSettings
) -> Integers:
    """Less those ruled out by ever closer lower bounds on the chance of so many events at that look alone."""
    for slices in _SLICES:
        is_point = not nulls[rows, 1].any()
        scores = np.zeros(1) if is_point else ndtri(np.arange(1, slices) / slices)
        bias = nulls[rows, :1] + np.log(signal.min_rate_ratio) + nulls[rows, 1:] * scores
        fewer = np.ceil(observed[rows, None]) - 1
        expected, events, time, other_time = sizes[rows].T[:, :, None]
        chances, own = np.empty(bias.shape), ~np.isnan(events[:, 0])
        shares = expit(bias[own] + np.log(time[own] / other_time[own]))
        chances[own] = bdtrc(fewer[own], events[own].round().astype(np.int64), shares)
        chances[~own] = pdtrc(fewer[~own], expected[~own] * np.exp(bias[~own]))
        rows = rows[chances.mean(axis=1) * (slices - 1) / slices <= signal.alpha]
    return rows
