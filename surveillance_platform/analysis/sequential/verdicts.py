"""The calibrated sequential test: from each period's scores to `sequential_tests`.

Every step reads only periods up to its own, so a later period changes no earlier row. It is a fold: the rows
are the same whether the periods come at once, or in batches that each hand their `Past` to the next.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import polars as pl

from surveillance_platform.analysis.sequential.batch import PAIR, Batch, latest
from surveillance_platform.analysis.sequential.borrowing import weights_of
from surveillance_platform.analysis.sequential.boundaries import (
    ALPHAS,
    Paths,
    boundary_at,
    chance_at,
    least_alpha,
    next_look,
)
from surveillance_platform.analysis.sequential.live_maxsprt import Earlier, maxsprt_signals
from surveillance_platform.inference.compiled import Floats, Integers
from surveillance_platform.study.settings import SignalSettings
from surveillance_platform.tables.sequential import CRITICAL_SCORES, SEQUENTIAL_TESTS

# Added to the information. With few events most periods bring none, so scores move less than it implies.
_QUIET_EVENTS = 2.0
_FIGURES = 6  # well past the recursion's accuracy; the digits beyond can depend on the threads of BLAS
_LOOK = ["period_id", *PAIR]


@dataclass
class Past:
    """All that the periods so far leave to the next, but for the sizes of MaxSPRT's looks."""

    pairs: pl.DataFrame | None = None
    paths: list[Paths] = field(default_factory=list)

    @classmethod
    def from_frames(cls, frames: Mapping[str, pl.DataFrame]) -> Self:
        blocks = frames["paths"].partition_by("block") if "paths" in frames else []
        paths = [
            Paths(rows["bounds"].to_numpy(), frames[f"crossed {block}"]["crossed"].to_numpy())
            for block, rows in enumerate(blocks)
        ]
        return cls(frames.get("pairs"), paths)

    def frames(self) -> dict[str, pl.DataFrame]:
        frames = {} if self.pairs is None else {"pairs": self.pairs}
        if self.paths:
            blocks = np.repeat(np.arange(len(self.paths)), [len(each.bounds) for each in self.paths])
            frames["paths"] = pl.DataFrame(
                {"block": blocks, "bounds": np.concatenate([each.bounds for each in self.paths])}
            )
        crossed = (pl.DataFrame({"crossed": each.crossed}) for each in self.paths)
        return frames | {f"crossed {block}": rows for block, rows in enumerate(crossed)}


def sequential_tests(
    scores: pl.DataFrame, signal: SignalSettings, past: Past | None = None, earlier: Earlier | None = None
) -> pl.DataFrame:
    """From `calibrated_scores` over all periods; or over those after `past`, which then takes them in."""
    if scores.is_empty():
        return SEQUENTIAL_TESTS.empty()
    past = past or Past()
    batch = Batch(scores.sort(_LOOK), past.pairs)
    looks = _looks(batch)
    bounds, chances, own_alphas = _own_alphas(batch, looks, signal.looks, past.paths)
    weights, now, p_values = _p_values(batch, own_alphas)
    boundary = pl.Series(boundary_at(signal.alpha * np.nan_to_num(weights, nan=1.0), bounds)).round(_FIGURES)
    spent = batch.running("alpha_spent", _alpha_spent(looks, chances, signal), latest)
    q_values, expected = _over_pairs(batch, p_values, spent)
    columns = {
        "look": looks,
        "p_value": p_values,
        "q_value": q_values,
        "signal": p_values <= signal.alpha,
        "evidence_stands": batch.running("alpha_now", now, latest) <= signal.alpha,
        "boundary": boundary.to_numpy(),
        "weight": weights,
        "detectable_rate_ratio": _detectable(boundary.to_numpy(), batch.rows["detectable"]),
        "alpha_spent": spent,
        "expected_false_alarms": expected,
        "current_p_value": now,
        **maxsprt_signals(batch, looks, signal, None if past.pairs is None else earlier),
    }
    past.pairs = batch.remembered()
    rows = _with(batch.rows, columns).with_columns(
        pl.col("weight").round(_FIGURES),
        pl.col("detectable_rate_ratio").round_sig_figs(4),
        rate_ratio_limit=pl.col("upper_limit").exp().round_sig_figs(4),
    )
    return SEQUENTIAL_TESTS.conform(rows, is_sorted=True)


def with_own_alphas(scores: pl.DataFrame, looks: int) -> pl.DataFrame:
    """In order of period, with each `look`, its boundaries, and the least alpha that it passes unweighted."""
    batch = Batch(scores.sort(_LOOK))
    look = _looks(batch)
    bounds, chances, alphas = _own_alphas(batch, look, looks, [])
    rows = batch.rows.with_columns(bounds=pl.Series(bounds), chances=pl.Series(chances))
    return _with(rows, {"look": look, "own_alpha": alphas})


def with_p_values(rows: pl.DataFrame) -> pl.DataFrame:
    """Rows of `with_own_alphas`, in order of period, with `weight`, `alpha_now` and `p_value`."""
    batch = Batch(rows)
    weights, now, p_values = _p_values(batch, batch["own_alpha"])
    return _with(rows, {"weight": weights, "alpha_now": now, "p_value": p_values})


def _with(rows: pl.DataFrame, columns: Mapping[str, np.ndarray]) -> pl.DataFrame:
    return rows.with_columns(pl.Series(name, values, nan_to_null=True) for name, values in columns.items())


def _looks(batch: Batch) -> Integers:
    """n, for a row at its exposure's nth period."""
    memory, looks = batch.memory("look"), np.empty(len(batch.rows), np.int64)
    counts = np.zeros(batch.exposure_of.max(initial=0) + 1)
    np.fmax.at(counts, batch.exposure_of, memory)
    for rows, pairs in batch.periods():
        counts[np.unique(batch.exposure_of[pairs])] += 1
        memory[pairs] = looks[rows] = counts[batch.exposure_of[pairs]]
    return looks


def _own_alphas(
    batch: Batch, looks: Integers, planned: int, blocks: list[Paths]
) -> tuple[Floats, Floats, Floats]:
    """Each row's boundaries and chances, as `next_look` gives them, and the least alpha that it passes.

    Each of an exposure's periods may spend 1 / `planned` of alpha, with any that a pair has not yet used.
    Later periods keep the last boundary.
    """
    shared, noises = batch["bias_sd"] ** 2, 1 / (batch["information"] + _QUIET_EVENTS)
    spent = np.minimum(looks / planned, 1.0)
    last_noises, last_spent = batch.memory("noise"), batch.memory("share_spent")
    paths = np.nan_to_num(batch.memory("path"), nan=-1).astype(np.int64)
    bounds, chances = np.full((2, len(looks), len(ALPHAS)), np.nan)
    for rows, pairs in batch.periods((batch.rows["status"] == "ok").to_numpy()):
        now, before = shared[rows] + noises[rows], shared[rows] + last_noises[pairs]
        correlations = np.nan_to_num(np.sqrt(np.minimum(now / before, before / now)))
        shares = spent[rows] - np.nan_to_num(last_spent[pairs])
        paths, bounds[rows], chances[rows] = next_look(blocks, paths, pairs, correlations, shares)
        last_noises[pairs], last_spent[pairs] = noises[rows], spent[rows]
    batch.memory("path")[:] = paths
    return bounds, chances, least_alpha(batch["score"], bounds)


def _p_values(batch: Batch, own_alphas: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's weight, the least alpha that it passes with that, and the least so far."""
    weights = weights_of(batch)
    now = pl.Series(np.minimum(own_alphas / weights, 1.0)).round_sig_figs(_FIGURES).to_numpy()
    return weights, now, batch.running("p_value", now, np.fmin)


def _alpha_spent(looks: Integers, chances: Floats, signal: SignalSettings) -> Floats:
    """As planned, and then as it comes. NaN where the pair is not tested."""
    is_tested = ~np.isnan(chances[:, 0])
    spent = np.where(is_tested, signal.alpha * looks / signal.looks, np.nan)
    if len(late := np.flatnonzero(is_tested & (looks > signal.looks))):
        overspent = pl.Series(chance_at(np.full(len(late), signal.alpha), chances[late]))
        spent[late] = overspent.round_sig_figs(3).clip(signal.alpha).to_numpy()
    return spent


def _detectable(boundaries: Floats, detectable: pl.Series) -> Floats:
    """Linear between the `CRITICAL_SCORES`, and NaN beyond the last that can be reached."""
    effects, scores = detectable.list.to_array(len(CRITICAL_SCORES)).to_numpy(), np.array(CRITICAL_SCORES)
    rows, left = np.arange(len(boundaries)), np.searchsorted(scores[1:-1], boundaries, side="right")
    low, high = effects[rows, left], effects[rows, left + 1]
    with np.errstate(invalid="ignore"):
        between = low + (high - low) / np.diff(scores)[left] * (boundaries - scores[left])
    found = np.where(boundaries <= scores[left], low, between)
    return np.exp(np.where(np.isfinite(found) & (boundaries <= scores[-1]), found, np.nan))


def _over_pairs(batch: Batch, p_values: Floats, spent: Floats) -> tuple[Floats, Floats]:
    """`q_value` and `expected_false_alarms`, which also count the pairs whose data has ended."""
    last_p, last_spent = batch.memory("counted_p_value"), batch.memory("counted_alpha_spent")
    q_values, expected = np.empty((2, len(p_values)))
    for rows, pairs in batch.periods():
        last_p[pairs], last_spent[pairs] = p_values[rows], spent[rows]
        known = np.flatnonzero(~np.isnan(last_p))
        order, adjusted = known[np.argsort(last_p[known])], np.full(len(last_p), np.nan)
        scaled = last_p[order] * (len(order) / np.arange(1, len(order) + 1))
        adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1].clip(max=1)
        q_values[rows], expected[rows] = adjusted[pairs], round(float(last_spent[known].sum()), _FIGURES)
    return q_values, expected
