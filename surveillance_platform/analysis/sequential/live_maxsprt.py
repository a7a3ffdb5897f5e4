"""MaxSPRT as a live study runs it: the periods still to come are planned at the pace so far."""

import numpy as np
import polars as pl
from scipy.special import bdtrc, expit, ndtri, pdtrc

from surveillance_platform.analysis.sequential.counts import LOOK, looks_of
from surveillance_platform.analysis.sequential.maxsprt import NO_BIAS, Null, is_significant
from surveillance_platform.inference.compiled import Floats
from surveillance_platform.study.settings import SignalSettings

_PAIR = LOOK[1:]
_SIZES = ("expected", "events", "person_time", "comparator_person_time")
_SLICES = 40


def maxsprt_signals(scores: pl.DataFrame, signal: SignalSettings) -> pl.DataFrame:
    """`scores`, in order of period and with each `look`, gains the two columns of MaxSPRT's verdicts."""
    is_binomial = pl.col("events").is_not_null()
    counts = scores.drop_nulls("observed").filter(is_binomial == is_binomial.first().over(_PAIR))
    forms = {
        "maxsprt_signal": counts.with_columns(null_mean=NO_BIAS.mean, null_sd=NO_BIAS.sd),
        "calibrated_maxsprt_signal": counts,
    }
    for name, rows in forms.items():
        tested = rows.drop_nulls("null_mean").select(*LOOK, pl.lit(False).alias(name))
        tested = tested.update(_first_signals(rows, signal).with_columns(pl.lit(True).alias(name)), on=LOOK)
        scores = scores.join(tested, on=LOOK, how="left", maintain_order="left")
        scores = scores.with_columns(pl.col(name).cum_max().forward_fill().over(_PAIR))
    return scores


def _first_signals(counts: pl.DataFrame, signal: SignalSettings) -> pl.DataFrame:
    counts = counts.with_row_index("row").with_columns(may=_least_p_values(counts, signal) <= signal.alpha)
    found = []
    for pair in counts.filter(pl.col("may").any().over(_PAIR)).partition_by(_PAIR):
        for last in pair["may"].arg_true():
            now = pair.row(last, named=True)
            looks = looks_of(_planned(pair[: last + 1], signal.looks), signal.min_rate_ratio)
            ratio = looks.log_likelihood_ratio(
                np.where(np.arange(len(looks.sizes)) == last, now["observed"], 0)
            )[last]
            if is_significant(looks, ratio, Null(now["null_mean"], now["null_sd"]), signal.alpha):
                found.append(now["row"])
                break
    return counts[found].select(LOOK)


def _planned(so_far: pl.DataFrame, looks: int) -> pl.DataFrame:
    look = so_far["look"][-1]
    growth = pl.DataFrame({"growth": np.arange(look + 1, looks + 1) / look})
    to_come = so_far[-1].join(growth, how="cross").select(pl.col(_SIZES) * pl.col("growth"))
    return pl.concat([so_far.select(_SIZES), to_come])


def _least_p_values(counts: pl.DataFrame, signal: SignalSettings) -> Floats:
    """Lower bounds that rule out most looks at once: the chance of so many events at that look alone."""
    observed, expected, events, time, other_time, mean, sd = (
        counts.select("observed", *_SIZES, "null_mean", "null_sd").to_numpy().T[:, :, None]
    )
    bias = mean + np.log(signal.min_rate_ratio) + sd * ndtri(np.arange(1, _SLICES) / _SLICES)
    fewer = np.maximum(np.ceil(observed) - 1, 0)
    is_binomial = ~np.isnan(events)
    trials = np.where(is_binomial, events, 0).round().astype(np.int64)
    chances = np.where(
        is_binomial,
        bdtrc(fewer, trials, expit(bias + np.log(time / other_time))),
        pdtrc(fewer, expected * np.exp(bias)),
    )
    return np.where((observed[:, 0] > 0) & ~np.isnan(mean[:, 0]), chances.sum(axis=1) / _SLICES, 1.0)
