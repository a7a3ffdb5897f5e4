"""The table of likelihoods that a site shares with another study, with its small counts masked.

A profile can reveal a count: its slope is the number of events n at its low end, and minus the comparison's
events m at its high end. Where either is small, the pair is reduced to n against m, at a ratio q of
person-times, or to a Poisson count. The likelihood is then summed over every count that the mask allows.
Nothing shared may depend on a masked count, so q is taken over the comparison's events if they are shown, and
otherwise over everyone's days.
"""

from contextlib import suppress

import numpy as np
import polars as pl

from surveillance_platform.analysis.fits.arrays import log_likelihood_at
from surveillance_platform.analysis.monitored import periods_in_range, with_classes
from surveillance_platform.errors import UsageError
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.columns import CLASS, COUNTS, CURVES, PERSON_TIMES
from surveillance_platform.inputs.issues import pair
from surveillance_platform.inputs.periods import UnreadPeriod, read_periods
from surveillance_platform.inputs.shapes.conditional import GRID
from surveillance_platform.study import Settings
from surveillance_platform.tables import LOOK, PAIR
from surveillance_platform.tables.inputs import CONTROL, DIAGNOSTICS, OF_INTEREST

_STEP = 1e-3
_SLOPES_AT = np.array([-25.0, -20.0, 0.0, 20.0, 25.0])
_RATIO_STEP = 0.01  # on the log scale; a ratio that is read off a profile has the count in its last digits
_IS_PROFILE = pl.col("shape") == "profile"
_N, _M = (pl.col(name) for name in COUNTS)

# The diagnostics that count no event in the risk window.
_OF_OTHER_DAYS = ("days_compared", "pre_exposure", "time_stability", "time_trend")
_KEY = ["database_id", *LOOK]


def shared_likelihoods(
    data: StudyData, monitored: pl.DataFrame, settings: Settings, site: str, least: int
) -> pl.DataFrame:
    """The monitored pairs in the study's range. A count from 1 to under `least` is written like `<5`."""
    roles = monitored.select("exposure_id", "outcome_id", "role").unique()
    periods = periods_in_range(data.likelihoods["period_id"].unique(), settings)
    rows = data.likelihoods.filter(pl.col("period_id").is_in(periods)).join(roles, on=PAIR).sort(_KEY)
    if "overlap" in rows["shape"]:
        raise UsageError(
            "overlapping exposures have a joint likelihood, whose counts cannot be masked; share the input"
        )
    both = [name for name in data.counts.columns if name in rows.columns and name not in _KEY]
    rows = rows.join(data.counts, on=_KEY, how="left", nulls_equal=True, suffix="_own").with_columns(
        pl.when(pl.col("shape") == "profile").then(f"{name}_own").otherwise(name).alias(name) for name in both
    )
    has_few_doses = pl.col("doses").is_between(1, least - 1).fill_null(False)
    rows = _with_small_counts_masked(rows, least).with_columns(
        *map(_written, COUNTS),
        doses=pl.when(~has_few_doses).then("doses").cast(pl.Int64),
        person_days=pl.when(~has_few_doses).then("person_days"),
    )
    return _labelled(_with_safe_doubts(rows, data.diagnostics), data, site, bool(settings.analyses))


def _with_safe_doubts(rows: pl.DataFrame, diagnostics: pl.DataFrame) -> pl.DataFrame:
    """Keep a doubt beside a masked count only if it comes from a diagnostic that does not use that count."""
    failed = diagnostics.filter(~pl.col("passed"), pl.col("diagnostic").is_in(_OF_OTHER_DAYS))
    reasons = failed.group_by(LOOK).agg(safe=pl.col("diagnostic").min().replace(DIAGNOSTICS))
    at_risk, compared = (pl.col(f"{name}_max").is_not_null() for name in COUNTS)
    doubt = pl.when(compared).then(None).when(at_risk).then("safe").otherwise("doubt")
    return rows.join(reasons, on=LOOK, how="left").with_columns(doubt=doubt)


def count_masked(shared: pl.DataFrame) -> int:
    """The number of rows with a masked count."""
    masks = (pl.col(name).str.starts_with("<") for name in COUNTS if name in shared.columns)
    return shared.filter(pl.any_horizontal(False, *masks)).height


def _written(name: str) -> pl.Expr:
    """A count as text, such as `<5` if it is masked. A range that starts above 1 is left blank."""
    count, most = pl.col(name).cast(pl.Int64), pl.col(f"{name}_max").cast(pl.Int64)
    mask = pl.when(count == 1).then(pl.format("<{}", most + 1))
    return pl.when(most.is_null()).then(count.cast(pl.String)).otherwise(mask).alias(name)


def _labelled(rows: pl.DataFrame, data: StudyData, site: str, has_analyses: bool) -> pl.DataFrame:
    """Select and name the columns as an input file has them, and drop those that are blank throughout."""
    # With these the pooling study can tell whether the sites did the same. An id that says so needs none.
    plain = data.comparisons.filter(pl.col("exposure_id") == pl.col("target_id"))
    design = plain.select("exposure_id", "method", "risk_window").filter(
        plain.height == data.comparisons.height
    )
    named = data.comparisons.filter(has_analyses).select("exposure_id", "target_id", "analysis_id")
    rows = with_classes(rows, data)
    rows = rows.join(named, on="exposure_id", how="left")  # so that they stay the analyses of one pair
    rows = rows.with_columns(exposure_id=pl.coalesce("target_id", "exposure_id"))
    for names in (data.exposure_names, data.outcome_names, design):
        rows = rows.join(names, on=names.columns[0], how="left")
    is_comparator = pl.col("shape") == "comparator"
    times = PERSON_TIMES if "comparator" in rows["shape"] else ("person_days",)
    rows = rows.sort(*_KEY, "analysis_id").select(
        pl.col("database_id").fill_null(site),
        pl.col("period_id").replace_strict(_period_labels(data.periods), return_dtype=pl.String),
        *("exposure_id", "exposure_name", CLASS, "outcome_id", "outcome_name", "method", "risk_window"),
        "analysis_id",
        (pl.col("role") == CONTROL).cast(pl.Int8).alias(CONTROL),
        (pl.col("role") == OF_INTEREST).cast(pl.Int8).alias(OF_INTEREST),
        *COUNTS,
        pl.when(~is_comparator).then("expected"),
        *("doses", *times, "log_rr", "se_log_rr", "doubt"),
        pl.col(CURVES).cast(pl.List(pl.String)).list.join(";"),
    )
    needed = ["expected"] if rows["observed"].count() else []  # or `observed` would not be read
    return rows.select(column for column in rows if column.count() or column.name in needed)


def _period_labels(periods: pl.DataFrame) -> dict[int, str]:
    """The labels, if the other study will read the same ids from them, and otherwise the ids."""
    labels = {period: label or str(period) for period, label in periods["period_id", "label"].rows()}
    with suppress(UnreadPeriod):
        read = read_periods(labels.values())
        if all(read[label].id == period for period, label in labels.items()):
            return labels
    return {period: str(period) for period in labels}


def _with_small_counts_masked(rows: pl.DataFrame, least: int) -> pl.DataFrame:
    """Replace each count from 1 to `least` - 1 by that range, and any profile that would reveal it."""
    rows = _with_slopes(rows).with_columns(pl.coalesce(_N, "low_slope"), pl.coalesce(_M, "high_slope"))
    widened = [each for name in COUNTS for each in _widened(name, least)]
    is_same = pl.all_horizontal(each.eq_missing(pl.col(each.meta.output_name())) for each in widened)
    # An earlier summary gives both counts beside a profile that is of their ranges already.
    is_done = is_same & pl.col("is_counted") & pl.col("time_ratio").is_null()
    is_behind_mask = ~pl.col("is_counted") & pl.col("low_slope").is_between(_N, pl.col("observed_max"))
    has_small_count = pl.any_horizontal(
        is_behind_mask.fill_null(False), *(_is_small(n, least) for n in COUNTS)
    )
    reveals_count = _IS_PROFILE & has_small_count & ~is_done
    reduced = _reduced(rows.filter(reveals_count), least).with_columns(widened)
    rest = rows.filter(~reveals_count).with_columns(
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
    """Add the counts that a profile's end slopes reveal, and its slope at a rate ratio of 1 as `score`."""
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
    """Replace each profile by a plain count: binomial if it has a comparison, and otherwise Poisson."""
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
