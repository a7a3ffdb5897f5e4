"""The sequential tests: from each period's scores to `sequential_tests`.

Every step reads only periods up to its own, so a later period changes no earlier row. The rows are the same
whether the periods come at once, or in batches that each pass their `Past` on to the next.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np
import polars as pl

from surveillance_platform.analysis.sequential.alpha_shares import Lenders
from surveillance_platform.analysis.sequential.batch import Batch, latest
from surveillance_platform.analysis.sequential.boundaries import (
    ALPHAS,
    Paths,
    boundary_at,
    chance_at,
    least_alpha,
    next_look,
)
from surveillance_platform.analysis.sequential.live_maxsprt import Earlier, maxsprt_signals, maxsprt_tests
from surveillance_platform.analysis.sequential.spending import Spending, amend
from surveillance_platform.inference.arrays import Floats, Integers
from surveillance_platform.study.signal_settings import Amendment, SignalSettings
from surveillance_platform.tables import LOOK, PAIR
from surveillance_platform.tables.sequential import CRITICAL_SCORES, LIMIT_SCORES, SEQUENTIAL_TESTS

_FAR_TOO_FEW = math.log(0.5)  # an interval that ends under this puts the data in doubt

# Added to the information. With few events most periods bring none, so scores move less than it implies.
_QUIET_EVENTS = 2.0
_FIGURES = 6  # well past the recursion's accuracy; the digits beyond can depend on the threads of BLAS
_LIMIT_ALPHA = 0.025
# The limit's sqrt(1 - correlation^2) is rounded up to these, which is safe, so that most pairs share work.
# The least allows for the bias being learned afresh at each look.
_LIMIT_NOISES = np.geomspace(0.15, 1.0, 10)
_ENDS = {"rate_ratio": "log_rr", "rate_ratio_lower": "lower_limit", "rate_ratio_upper": "upper_limit"}


@dataclass
class Past:
    """All that the periods so far leave to the next, but for the sizes of MaxSPRT's looks."""

    pairs: pl.DataFrame | None = None
    paths: dict[str, list[Paths]] = field(default_factory=lambda: {"test": [], "limit": []})
    lenders: Lenders = field(default_factory=Lenders)

    @classmethod
    def from_frames(cls, frames: Mapping[str, pl.DataFrame]) -> Self:
        past = cls(frames.get("pairs"), lenders=Lenders(frames.get("lenders"), frames.get("controls")))
        for name, paths in past.paths.items():
            for block, rows in enumerate(frames[name].partition_by("block") if name in frames else []):
                paths.append(
                    Paths(rows["bounds"].to_numpy(), frames[f"{name} {block}"]["crossed"].to_numpy())
                )
        return past

    def frames(self) -> dict[str, pl.DataFrame]:
        whole = {"pairs": self.pairs, "lenders": self.lenders.pairs, "controls": self.lenders.controls}
        frames = {name: each for name, each in whole.items() if each is not None}
        for name, paths in self.paths.items():
            if paths:
                blocks = np.repeat(np.arange(len(paths)), [len(each.bounds) for each in paths])
                bounds = np.concatenate([each.bounds for each in paths])
                frames[name] = pl.DataFrame({"block": blocks, "bounds": bounds})
            for block, each in enumerate(paths):
                frames[f"{name} {block}"] = pl.DataFrame({"crossed": each.crossed})
        return frames


def sequential_tests(
    scores: pl.DataFrame,
    signal: SignalSettings,
    past: Past | None = None,
    earlier: Earlier | None = None,
    amendments: Sequence[Amendment] = (),
) -> pl.DataFrame:
    """The rows of `sequential_tests`, from `calibrated_scores` as `share_alpha` returns them.

    Given `past`, `scores` holds only the later periods, and `past` is updated in place to include them.
    """
    past, rules, starts = past or Past(), [signal], list[int]()
    for each in amendments:
        if each.rule != rules[-1]:
            rules, starts = [*rules, each.rule], [*starts, each.from_period]
    numbers = np.searchsorted(starts, scores["period_id"].to_numpy(), side="right")
    frames, earlier = [SEQUENTIAL_TESTS.empty()], None if past.pairs is None else earlier
    for number in np.unique(numbers).tolist():
        batch, rule = Batch(scores.filter(numbers == number).sort(LOOK), past.pairs), rules[number]
        if (batch.state("rule") < number).any():
            np.fmax(batch.state("alpha_shown"), batch.state("alpha_spent"), out=batch.state("alpha_spent"))
            amend(batch, "alpha_spent", rule.alpha, rule.looks)
            amend(batch, "limit_spent", 1.0, rule.looks)
        batch.state("rule")[:] = number
        frames.append(_tests(batch, rule, signal.alpha, past, earlier))
        earlier = partial(_with_rows, earlier, batch.rows)
    return pl.concat(frames)


def _with_rows(earlier: Earlier | None, rows: pl.DataFrame, pairs: pl.DataFrame) -> pl.DataFrame:
    own = rows.join(pairs.select(*PAIR, "pair"), on=PAIR)
    return pl.concat([earlier(pairs), own], how="diagonal_relaxed") if earlier else own


def _tests(
    batch: Batch, signal: SignalSettings, first_alpha: float, past: Past, earlier: Earlier | None
) -> pl.DataFrame:
    """The rows of periods that are all under one rule. `first_alpha` is the study's, before any amendment."""
    looks, doubts = _looks(batch), _doubts_of(batch)
    if signal.test == "maxsprt":
        batch.rows = batch.rows.drop("weight", "support", "leaned_on", strict=False)
        columns = _by_maxsprt(batch, looks, signal, earlier)
    else:
        columns = _by_calibrated_test(batch, looks, signal, first_alpha, past.paths["test"])
    now, is_doubted = columns["current_p_value"], doubts.is_not_null().to_numpy()
    p_values, alone = batch.running("p_value", now, np.fmin), columns.pop("p_value_alone", now)
    passes = np.where(np.isnan(now), np.nan, now <= signal.alpha)
    standing = batch.running("stands", np.where(is_doubted & (passes == 0), np.nan, passes), latest)
    q_values, expected = _over_pairs(batch, p_values, columns["alpha_spent"])
    _, shares = _spend(batch, "limit_spent", looks, 1.0, signal.looks)
    batch.running("tested look", np.where(np.isnan(shares), np.nan, looks), latest)
    columns |= {
        "look": looks,
        "alpha": np.full(len(looks), signal.alpha),
        "p_value": p_values,
        "q_value": q_values,
        "signal": batch.running("signal", passes, np.fmax) == 1,
        "signal_alone": batch.running("alone", np.where(alone <= signal.alpha, 1.0, 0.0), np.fmax) == 1,
        "evidence_stands": standing == 1,
        "expected_false_alarms": expected,
        "rate_ratio_limit": np.where(is_doubted, np.nan, _limits(batch, shares, past.paths["limit"])),
        **{name: np.exp(batch[column]) for name, column in _ENDS.items()},
        **maxsprt_signals(batch, looks, signal, earlier),
    }
    past.pairs = batch.state_frame()
    rows = _with(batch.rows, columns).with_columns(
        doubts,
        pl.col("^rate_ratio.*$").round_sig_figs(_FIGURES - 1),
    )
    return SEQUENTIAL_TESTS.complete(rows, is_sorted=True)


def with_own_alphas(scores: pl.DataFrame, signal: SignalSettings) -> pl.DataFrame:
    """The scores in order of period, with `own_alpha`: the least alpha at which each signals, unweighted."""
    batch = Batch(scores.sort(LOOK))
    looks = _looks(batch)
    if signal.test == "maxsprt":
        return _with(batch.rows, {"own_alpha": maxsprt_tests(batch, looks, signal, None)["current_p_value"]})
    _, shares = _spend(batch, "spent", looks, 1.0, signal.looks)
    return _with(batch.rows, {"own_alpha": _own_alphas(batch, shares, signal, [])[2]})


def with_p_values(rows: pl.DataFrame, signal: SignalSettings) -> pl.DataFrame:
    """Rows of `with_own_alphas`, in order of period, with `p_value`."""
    batch = Batch(rows)
    now = _weighted(batch["own_alpha"], 1.0 if signal.test == "maxsprt" else _parts(batch))
    return _with(rows, {"p_value": batch.running("p_value", now, np.fmin)})


def _by_calibrated_test(
    batch: Batch, looks: Integers, signal: SignalSettings, first_alpha: float, blocks: list[Paths]
) -> dict[str, np.ndarray]:
    """The recursion works in shares of `first_alpha`, so that it runs on through a change of alpha."""
    spent, steps = _spend(batch, "alpha_spent", looks, signal.alpha, signal.looks)
    bounds, chances, own_alphas = _own_alphas(batch, (steps / first_alpha).round(12), signal, blocks)
    if len(late := np.flatnonzero(~np.isnan(steps) & (looks > (signal.looks or np.inf)))):  # it is overspent
        overspent = pl.Series(chance_at(np.full(len(late), first_alpha), chances[late])).round_sig_figs(3)
        spent[late] = np.maximum(overspent.to_numpy(), spent[late])
    weights, alone, scale = _weights(batch), 1 / batch["effective_analyses"], first_alpha / signal.alpha
    boundary = boundary_at((first_alpha * weights * alone).clip(max=0.999), bounds).clip(0).round(_FIGURES)
    detectable = _between(boundary, CRITICAL_SCORES, batch.rows["detectable"])
    return {
        "current_p_value": _weighted(own_alphas, _parts(batch) * scale),
        "p_value_alone": _weighted(own_alphas, alone * scale),
        "boundary": boundary,
        "weight": np.where(np.isnan(batch["score"]), np.nan, weights),
        "detectable_rate_ratio": pl.Series(detectable).round_sig_figs(4).to_numpy(),
        "alpha_spent": batch.running("alpha_shown", spent, latest),
    }


def _weights(batch: Batch) -> Floats:
    """Each row's weight, which is 1 unless `share_alpha` gave it one."""
    return np.nan_to_num(batch["weight"], nan=1.0) if "weight" in batch.rows else np.ones(len(batch.rows))


def _parts(batch: Batch) -> Floats:
    """Each row's part of alpha. No weight helps a pair whose own data is not raised."""
    return np.minimum(_weights(batch), np.where(batch["score"] > 0, np.inf, 1)) / batch["effective_analyses"]


def _by_maxsprt(
    batch: Batch, looks: Integers, signal: SignalSettings, earlier: Earlier | None
) -> dict[str, np.ndarray]:
    """MaxSPRT's columns. `score` and `boundary` are the roots of twice its statistic and critical value."""
    found = maxsprt_tests(batch, looks, signal, earlier)
    ratios, critical = (found[name].round(_FIGURES) for name in ("log_likelihood_ratio", "critical_value"))
    spent = batch.running("alpha_spent", found["alpha_spent"].round(_FIGURES), np.fmax)
    return {
        "current_p_value": _weighted(found["current_p_value"], 1.0),
        "log_likelihood_ratio": ratios,
        "critical_value": critical,
        "score": np.sqrt(2 * ratios).round(_FIGURES),
        "boundary": np.sqrt(2 * critical).round(_FIGURES),
        "alpha_spent": np.where(looks > (signal.looks or np.inf), np.nan, spent),
    }


def _with(rows: pl.DataFrame, columns: Mapping[str, np.ndarray]) -> pl.DataFrame:
    return rows.with_columns(pl.Series(name, values, nan_to_null=True) for name, values in columns.items())


def _looks(batch: Batch) -> Integers:
    """Each row's look number: n at its exposure's nth period."""
    state, looks = batch.state("look"), np.empty(len(batch.rows), np.int64)
    counts = np.zeros(batch.exposure_of.max(initial=0) + 1)
    np.fmax.at(counts, batch.exposure_of, state)
    for rows, pairs in batch.periods():
        counts[np.unique(batch.exposure_of[pairs])] += 1
        state[pairs] = looks[rows] = counts[batch.exposure_of[pairs]]
    return looks


def _spend(
    batch: Batch, name: str, looks: Integers, alpha: float, planned: int | None
) -> tuple[Floats, Floats]:
    """What each row may have spent, and how much of that its pair has not yet used; NaN with no data."""
    allowed = np.where(
        batch.rows["status"] == "ok", Spending.of(batch, name, alpha, planned).by(looks), np.nan
    )
    return allowed, (allowed - np.nan_to_num(batch.previous(name, allowed))).clip(0)


def _boundaries(
    batch: Batch, name: str, correlations: Floats, shares: Floats, blocks: list[Paths]
) -> tuple[Floats, Floats]:
    """Each row's boundaries and chances, as `next_look` gives them. Past the plan, they stay as they were."""
    paths = np.nan_to_num(batch.state(name), nan=-1).astype(np.int64)
    bounds, chances = np.full((2, len(shares), len(ALPHAS)), np.nan)
    for rows, pairs in batch.periods(~np.isnan(shares)):
        paths, bounds[rows], chances[rows] = next_look(blocks, paths, pairs, correlations[rows], shares[rows])
    batch.state(name)[:] = paths
    return bounds, chances


def _own_alphas(
    batch: Batch, shares: Floats, signal: SignalSettings, blocks: list[Paths]
) -> tuple[Floats, Floats, Floats]:
    """The test's `_boundaries`, and the least alpha that each row passes."""
    shared, noises = batch["bias_sd"] ** 2, 1 / (batch["information"] + _QUIET_EVENTS)
    now, before = shared + noises, shared + batch.previous("noise", noises)
    correlations = np.nan_to_num(np.sqrt(np.minimum(now / before, before / now)))
    bounds, chances = _boundaries(batch, "path", correlations, shares, blocks)
    alphas = least_alpha(batch["score"], bounds)
    if signal.min_events > 1:
        alphas[batch["observed"] < signal.min_events] = np.inf
    return bounds, chances, alphas


def _limits(batch: Batch, shares: Floats, blocks: list[Paths]) -> Floats:
    """Repeated upper confidence bounds: the chance that any of a pair's is under the truth is 2.5%.

    That chance is spent as alpha is (Jennison and Turnbull, 1989). The looks' scores correlate as they would
    at a rate ratio as high as the limit, where there is more information than with no effect.
    """
    shared, information = batch["bias_sd"] ** 2, batch["information"]
    noise = 1 / (batch["limit_information"] + 1e-6)
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.exp(np.abs(np.log(information / batch.previous("information", information))))
        unexplained = np.nan_to_num(1 - (shared + noise) / (shared + noise * growth), nan=1.0)
    noises = _LIMIT_NOISES[np.searchsorted(_LIMIT_NOISES[:-1] ** 2, unexplained)]
    bounds, _ = _boundaries(batch, "limit_path", np.sqrt(1 - noises**2), shares, blocks)
    scores = boundary_at(np.full(len(shares), _LIMIT_ALPHA), bounds).round(3)
    return _between(scores, LIMIT_SCORES, batch.rows["upper_limits"])


def _weighted(own_alphas: Floats, weights: Floats | float) -> Floats:
    return pl.Series(np.minimum(own_alphas / weights, 1.0)).round_sig_figs(_FIGURES).to_numpy()


def _between(wanted: Floats, knots: tuple[float, ...], log_ratios: pl.Series) -> Floats:
    """The rate ratio at each `wanted` score, from its logs at the `knots`. NaN beyond the last finite one."""
    effects, scores = log_ratios.list.to_array(len(knots)).to_numpy(), np.array(knots)
    rows, left = np.arange(len(wanted)), np.searchsorted(scores[1:-1], wanted, side="right")
    low, high = effects[rows, left], effects[rows, left + 1]
    with np.errstate(invalid="ignore"):
        between = low + (high - low) / np.diff(scores)[left] * (wanted - scores[left])
    found = np.where(wanted <= scores[left], low, between)
    return np.exp(np.where(np.isfinite(found) & (wanted <= scores[-1]), found, np.nan))


def _over_pairs(batch: Batch, p_values: Floats, spent: Floats) -> tuple[Floats, Floats]:
    """`q_value` and `expected_false_alarms`, which also count the pairs whose data has ended."""
    last_p, last_spent = batch.state("counted_p_value"), batch.state("counted_alpha_spent")
    q_values, expected = np.empty((2, len(p_values)))
    distinct, of_pair = np.unique(batch.analyses_of, return_inverse=True)
    for rows, pairs in batch.periods():
        last_p[pairs], last_spent[pairs] = p_values[rows], spent[rows]
        least, most_spent, adjusted = np.full((3, len(distinct)), np.nan)  # over each pair's analyses
        np.fmin.at(least, of_pair, last_p)
        np.fmax.at(most_spent, of_pair, last_spent)
        known = np.flatnonzero(~np.isnan(least))
        order = known[np.argsort(least[known])]
        scaled = least[order] * (len(order) / np.arange(1, len(order) + 1))
        adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1].clip(max=1)
        q_values[rows], expected[rows] = (
            adjusted[of_pair[pairs]],
            round(float(most_spent[known].sum()), _FIGURES),
        )
    return q_values, expected


def _doubts_of(batch: Batch) -> pl.Series:
    """For each row, the first reason to doubt its data, or null. No reason reveals a count.

    On data in doubt nothing is ruled out, and no signal fades.
    """
    databases, upper = batch["n_databases"], batch["upper_limit"]
    holds = {
        "a database that reported it no longer does": (
            databases < batch.running("n_databases", databases, np.fmax)
        ),
        "its rate ratio has dropped below 1 faster than new data can explain": (
            upper < np.minimum(batch.previous("lower_limit", batch["lower_limit"]), 0.0)
        ),
        "one database shows a risk that the others would rule out": (
            (batch["database_limit"] > np.maximum(upper, 0.0)) & (batch["lower_limit"] <= 0)
        ),
        "it has far fewer events than expected, so some may be missing": upper < _FAR_TOO_FEW,
    }
    reasons = (pl.when(pl.Series(rows)).then(pl.lit(reason)) for reason, rows in holds.items())
    return batch.rows.select(
        pl.when(status="ok").then(pl.coalesce("doubt", *reasons)).alias("doubt")
    ).to_series()
