"""MaxSPRT as a live study runs it: the periods still to come are planned at the pace so far."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import bdtrc, expit, ndtri, pdtrc

from surveillance_platform.analysis.sequential.batch import Batch
from surveillance_platform.analysis.sequential.maxsprt import (
    LEAST_ALPHA,
    NO_BIAS,
    Looks,
    critical_values,
    p_values,
)
from surveillance_platform.analysis.sequential.spending import Spending
from surveillance_platform.inference.arrays import Floats, Integers
from surveillance_platform.study.signal_settings import SignalSettings

SIZES = ("expected", "events", "person_time", "comparator_person_time")
Earlier = Callable[[pl.DataFrame], pl.DataFrame]
"""Given pairs' ids and their number `pair`, returns their rows of `calibrated_scores` before a batch.

Those need only `pair`, `period_id`, `observed` and `SIZES`.
"""

_SLICES = (2, 8, 40)
_LOOKS_AT_ONCE = 600_000
_QUADRATURE_POINTS = 80
_POISSON_SHARE = 1e-4  # a binomial count with so small a share stands for a Poisson one


class _Plans(NamedTuple):
    """Some rows of a batch: their stages' looks, those so far, their statistics and shares of alpha."""

    rows: Integers
    looks: Looks
    so_far: Looks
    ratios: Floats
    shares: Floats


def maxsprt_tests(
    batch: Batch, looks: Integers, signal: SignalSettings, earlier: Earlier | None
) -> dict[str, Floats]:
    """Each row's log likelihood ratio, its critical value, the least alpha that it passes, and that spent."""
    found, spending = np.full((4, len(looks)), np.nan), _spending(batch, signal)
    counted = np.flatnonzero(~np.isnan(batch["observed"]))
    for some, history in _histories(batch, batch.pairs[counted], looks, signal, earlier):
        for rows, _ in batch.periods(np.isin(batch.pairs, some) & ~np.isnan(batch["observed"])):
            for plan in history.plans(rows):
                nulls = np.tile(NO_BIAS, (len(plan.rows), 1))
                critical = critical_values(plan.looks, signal.alpha * plan.shares, nulls, signal.min_events)
                found[:3, plan.rows] = plan.ratios, critical, history.least_alphas(plan, nulls, LEAST_ALPHA)
                reachable = np.where(np.isfinite(critical), critical, 0.0)
                chances = p_values(plan.so_far, reachable, nulls, LEAST_ALPHA, signal.min_events)
                found[3, plan.rows] = chances * (reachable > 0)
    found[3] = spending.by(spending.stages(looks)[0]) + found[3] * batch["effective_analyses"]
    names = "log_likelihood_ratio", "critical_value", "current_p_value", "alpha_spent"
    return dict(zip(names, found, strict=True))


def _spending(batch: Batch, signal: SignalSettings) -> Spending:
    return Spending.of(batch, "alpha_spent", signal.alpha, signal.looks)


def maxsprt_signals(
    batch: Batch, looks: Integers, signal: SignalSettings, earlier: Earlier | None
) -> dict[str, Floats]:
    """Whether plain and calibrated MaxSPRT have signalled by each row. `looks` has each row's look number.

    The exact test is slow, so it is run only on the rows that a quick bound cannot rule out.
    """
    observed, sizes = batch["observed"], np.column_stack([batch[name] for name in SIZES])
    nulls = {
        "maxsprt_signal": np.tile(NO_BIAS, (len(observed), 1)),
        "calibrated_maxsprt_signal": np.column_stack([batch["null_mean"], batch["null_sd"]]),
    }
    verdicts, candidates = {}, {}
    for name, null in nulls.items():
        verdicts[name] = np.where(np.isnan(observed) | np.isnan(null[:, 0]), np.nan, 0.0)
        is_open = (verdicts[name] == 0) & (observed > 0) & (batch.state(name)[batch.pairs] != 1)
        candidates[name] = _candidates(np.flatnonzero(is_open), observed, sizes, null, signal)
    pairs = batch.pairs[np.concatenate(list(candidates.values()))]
    for some, history in _histories(batch, pairs, looks, signal, earlier):
        for name, rows in candidates.items():
            rows = rows[np.isin(batch.pairs[rows], some)]
            while len(rows):  # each pair's first candidate, until it signals or has none left
                now = rows[np.unique(batch.pairs[rows], return_index=True)[1]]
                for plan in history.plans(now):
                    alphas = history.least_alphas(plan, nulls[name][plan.rows], signal.alpha)
                    verdicts[name][plan.rows] = alphas <= signal.alpha
                found = now[verdicts[name][now] == 1]
                rows = rows[~np.isin(rows, now) & ~np.isin(batch.pairs[rows], batch.pairs[found])]
    return {name: batch.running(name, each, np.fmax) for name, each in verdicts.items()}


def _histories(
    batch: Batch, pairs: Integers, looks: Integers, signal: SignalSettings, earlier: Earlier | None
) -> Iterator[tuple[Integers, "_History"]]:
    """Yield the pairs in groups that fit in memory, each with its history."""
    pairs = np.unique(pairs)
    most = max(1, _LOOKS_AT_ONCE // max(_spending(batch, signal).stages(looks)[1].max(), _QUADRATURE_POINTS))
    for start in range(0, len(pairs), most):
        yield (some := pairs[start : start + most]), _History(batch, some, looks, signal, earlier)


class _History:
    """The sizes of some pairs' looks, from the first to the batch's last."""

    def __init__(
        self, batch: Batch, pairs: Integers, looks: Integers, signal: SignalSettings, earlier: Earlier | None
    ) -> None:
        self._pairs, self._observed, self._looks, self._signal = batch.pairs, batch["observed"], looks, signal
        spending = _spending(batch, signal)
        self._before, self._lasts = spending.stages(looks)
        stage_alphas = spending.by(self._lasts) - spending.by(self._before)
        self._shares = stage_alphas / signal.alpha / batch["effective_analyses"]
        columns, rows = ("pair", "period_id", "observed", *SIZES), np.flatnonzero(np.isin(batch.pairs, pairs))
        parts = [np.column_stack([batch.pairs[rows], *(batch[name][rows] for name in columns[1:])])]
        if earlier:
            before = earlier(batch.ids[pairs].with_columns(pair=pairs))
            parts.insert(0, before.sort("period_id").select(columns).cast(pl.Float64).to_numpy())
        table = np.concatenate(parts)
        owners, order = table[:, 0].astype(np.int64), np.flatnonzero(~np.isnan(table[:, 2]))
        order = order[np.argsort(owners[order], kind="stable")]
        self._owners, self._is_binomial = owners[order], ~np.isnan(table[order, 4])
        self._sizes = _in_both_forms(*table[order, 3:].T)
        self._places = np.empty(len(batch.pairs), np.int64)
        first_own = len(table) - len(rows)
        self._places[rows[order[order >= first_own] - first_own]] = np.flatnonzero(order >= first_own)

    def plans(self, rows: Integers) -> Iterator[_Plans]:
        """The plans of the Poisson rows, then of the binomial ones, with every look of their stage."""
        is_binomial = self._is_binomial[self._places[rows]]
        for own in filter(len, (rows[~is_binomial], rows[is_binomial])):
            now, looks = self._places[own], self._looks[own]
            firsts, lasts = self._before[own] + 1, self._lasts[own]
            starts = np.maximum(np.searchsorted(self._owners, self._pairs[own]), now - (looks - firsts))
            places = starts[:, None] + np.arange((now - starts + lasts - looks).max() + 1)
            # A short plan repeats its end, and an amount that has since fallen is taken as it is now.
            growth = 1 + (places - now[:, None]).clip(0, (lasts - looks)[:, None]) / looks[:, None]
            sizes = np.minimum(self._sizes[np.minimum(places, now[:, None])], self._sizes[now, None])
            planned, so_far, present = (
                self._as_looks(each, self._is_binomial[now[0]])
                for each in (sizes * growth[..., None], sizes, self._sizes[now, None])
            )
            ratios = present.log_likelihood_ratio(self._observed[own, None])[:, 0]
            yield _Plans(own, planned, so_far, ratios, self._shares[own])

    def least_alphas(self, plan: _Plans, nulls: Floats, enough: float) -> Floats:
        """The least alpha at which each row signals. One clearly under `enough` is only an upper bound."""
        least = self._signal.min_events
        ratios = plan.ratios * (self._observed[plan.rows] >= least)
        chances = p_values(plan.looks, ratios, nulls, enough * plan.shares.min(), least)
        return (chances / plan.shares).clip(LEAST_ALPHA, 1)

    def _as_looks(self, sizes: Floats, is_binomial: bool) -> Looks:
        expected, events, time, other_time = np.moveaxis(sizes, 2, 0)
        if is_binomial:
            return Looks.binomial(events, time * self._signal.min_rate_ratio, other_time)
        return Looks.poisson(expected * self._signal.min_rate_ratio)


def _in_both_forms(expected: Floats, events: Floats, time: Floats, other_time: Floats) -> Floats:
    """`SIZES` with no NaN, since a pair's counts may be Poisson at some looks and binomial at others."""
    as_poisson = np.column_stack([expected, expected / _POISSON_SHARE, expected, expected / _POISSON_SHARE])
    as_binomial = np.column_stack([events * time / (time + other_time), events, time, other_time])
    return np.where(np.isnan(events)[:, None], as_poisson, as_binomial)


def _candidates(
    rows: Integers, observed: Floats, sizes: Floats, nulls: Floats, signal: SignalSettings
) -> Integers:
    """The rows that might signal: a lower bound on their p-value at that look alone is at most alpha."""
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
