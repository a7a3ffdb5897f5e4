"""Profiles that would give a small count away, replaced by the likelihood of its range.

A profile's slope is the number of events n at its low end, and minus the comparison's events m at its high
end. Where either is small, the pair is reduced to n against m, at a ratio q of person-times, or to a Poisson
count. The likelihood is then summed over every count that the mask allows. Nothing that is left may depend on
a masked count, so q is taken over the comparison's events if they are shown, and else over everyone's days.
"""

import numpy as np
import polars as pl

from surveillance_platform.analysis.fitting.grids import log_likelihood_at
from surveillance_platform.errors import UsageError
from surveillance_platform.inputs.columns import COUNTS, CURVES
from surveillance_platform.inputs.issues import pair
from surveillance_platform.inputs.shapes.conditional import GRID

_STEP = 1e-3
_SLOPES_AT = np.array([-25.0, -20.0, 0.0, 20.0, 25.0])
_RATIO_STEP = 0.01  # on the log scale; a ratio that is read off a profile has the count in its last digits
_IS_PROFILE = pl.col("shape") == "profile"
_N, _M = (pl.col(name) for name in COUNTS)


def with_small_counts_masked(rows: pl.DataFrame, least: int) -> pl.DataFrame:
    """Likelihoods, with the counts behind each in its own columns. A small count becomes 1 to `least` - 1."""
    rows = _with_slopes(rows).with_columns(pl.coalesce(_N, "low_slope"), pl.coalesce(_M, "high_slope"))
    widened = [each for name in COUNTS for each in _widened(name, least)]
    is_same = pl.all_horizontal(each.eq_missing(pl.col(each.meta.output_name())) for each in widened)
    # An earlier summary gives both counts beside a profile that is of their ranges already.
    is_done = is_same & pl.col("is_counted") & pl.col("time_ratio").is_null()
    is_behind_mask = ~pl.col("is_counted") & pl.col("low_slope").is_between(_N, pl.col("observed_max"))
    has_secret = pl.any_horizontal(is_behind_mask.fill_null(False), *(_is_small(n, least) for n in COUNTS))
    is_telling = _IS_PROFILE & has_secret & ~is_done
    reduced = _reduced(rows.filter(is_telling), least).with_columns(widened)
    rest = rows.filter(~is_telling).with_columns(
        pl.when(_IS_PROFILE & ~pl.col("is_counted")).then(None).otherwise(_M).alias(COUNTS[1])
    )
    rows = pl.concat([rest.with_columns(widened), reduced], how="diagonal")
    # A sum with masked parts lies in a range that no mask can write.
    is_range = pl.any_horizontal((pl.col(name) > 1) & pl.col(f"{name}_max").is_not_null() for name in COUNTS)
    is_tabulated = (is_range & ~_IS_PROFILE) | (pl.col("is_reduced") & (pl.col("shape") == "comparator"))
    is_tabulated = is_tabulated.fill_null(False)
    return pl.concat([rows.filter(~is_tabulated), _as_profiles(rows.filter(is_tabulated))])


def _is_small(name: str, least: int) -> pl.Expr:
    return ((pl.col(name) >= 1) & (pl.coalesce(f"{name}_max", name) < least)).fill_null(False)


def _widened(name: str, least: int) -> list[pl.Expr]:
    is_small, most = _is_small(name, least), f"{name}_max"
    return [
        pl.when(is_small).then(1.0).otherwise(name).alias(name),
        pl.when(is_small).then(least - 1.0).otherwise(most).alias(most),
    ]


def _with_slopes(rows: pl.DataFrame) -> pl.DataFrame:
    """The counts that a profile shows, if it ends in straight lines, and its slope at a rate ratio of 1."""
    rows = rows.with_columns(is_counted=_M.is_not_null())
    is_unknown = rows.select(_IS_PROFILE & pl.col("time_ratio").is_null()).to_series().to_numpy()
    slopes = np.full((rows.height, len(_SLOPES_AT)), np.nan)
    if is_unknown.any():
        points = np.concatenate([_SLOPES_AT + _STEP / 2, _SLOPES_AT - _STEP / 2])
        above, below = np.split(log_likelihood_at(rows.filter(is_unknown), points), 2, axis=1)
        slopes[is_unknown] = (above - below) / _STEP

    def count(far: np.ndarray, near: np.ndarray) -> pl.Series:
        return pl.Series(np.where(np.abs(far - near) < 0.01, np.abs(far).round(), np.nan)).fill_nan(None)

    return rows.with_columns(
        low_slope=count(slopes[:, 0], slopes[:, 1]),
        high_slope=count(slopes[:, 4], slopes[:, 3]),
        score=pl.Series(slopes[:, 2]).fill_nan(None),
    )


def _reduced(rows: pl.DataFrame, least: int) -> pl.DataFrame:
    """As counts, against their comparison if they have one."""
    n, m, score = pl.col("low_slope"), pl.col("high_slope"), pl.col("score")
    has_range = pl.any_horizontal(pl.col(f"{name}_max").is_not_null() for name in COUNTS)
    is_of_counts = n.is_between(_N, pl.coalesce("observed_max", _N)) & ~(pl.col("is_counted") & has_range)
    off_profile = pl.when(m.is_null()).then(n - score).otherwise((n - score) / (m + score))
    off_profile = pl.when(is_of_counts).then(((off_profile.log() / _RATIO_STEP).round() * _RATIO_STEP).exp())
    is_shown = (least <= _M) & pl.col("comparator_observed_max").is_null()
    ratio = pl.coalesce(pl.when(is_shown).then(pl.col("comparator_expected") / _M), "time_ratio", off_profile)
    expected = pl.coalesce("expected", off_profile)
    size = pl.when(_M.is_null()).then(pl.when(expected.is_close(off_profile, rel_tol=0.05)).then(expected))
    rows = rows.with_columns(size=size.otherwise(ratio.round_sig_figs(4)))
    if unusable := rows.remove((pl.col("size") > 0) & pl.col("size").is_finite()).to_dicts():
        raise UsageError(
            f"{len(unusable):,} of the profiles would give a count under {least} away, and are not the plain "
            f"likelihood of their counts, so cannot be masked; the first is of {pair(unusable[0])}. Give "
            "those pairs as counts, with their rows of 0 events, or leave them out of [monitor]"
        )
    return rows.with_columns(
        *(pl.lit(None, pl.List(pl.Float64)).alias(name) for name in CURVES),
        shape=pl.when(_M.is_null()).then(pl.lit("counts")).otherwise(pl.lit("comparator")),
        expected=pl.when(_M.is_null())
        .then("size")
        .when(is_shown)
        .then((_M * pl.col("size")).round_sig_figs(4)),
        person_time=pl.when(_M.is_not_null()).then("size"),
        comparator_person_time=pl.when(_M.is_not_null()).then(1.0),
        person_days=pl.lit(None, pl.Float64),  # each event ends its person's days at risk
        is_reduced=True,
    )


def _as_profiles(rows: pl.DataFrame) -> pl.DataFrame:
    if rows.is_empty():
        return rows
    values = log_likelihood_at(rows, GRID)
    return rows.with_columns(
        *(pl.lit(None, pl.Float64).alias(name) for name in ("person_time", "comparator_person_time")),
        shape=pl.lit("profile"),
        point=pl.lit(GRID.tolist(), pl.List(pl.Float64)),
        value=pl.Series((values - values.max(axis=1, keepdims=True)).round(7) + 0.0).cast(
            pl.List(pl.Float64)
        ),
    )
