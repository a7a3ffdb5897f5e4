"""A study's likelihoods as one table that another study reads, with its small counts masked."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.analysis.fitting.grids import separate_likelihoods
from surveillance_platform.analysis.monitored import periods_in_range
from surveillance_platform.errors import UsageError
from surveillance_platform.inference.likelihood.forms import log_likelihood
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.columns import COUNTS, CURVES, PAIR, PERSON_TIMES
from surveillance_platform.inputs.periods import UnreadPeriod, read_periods
from surveillance_platform.inputs.shapes.conditional import GRID
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST

_KEY = ["database_id", *PAIR]
_IS_PROFILE = pl.col("shape") == "profile"


class Shared(NamedTuple):
    rows: pl.DataFrame
    masked: int
    """The rows with a masked count."""
    masked_profiles: int
    """Those of them that have a profile, from which the count can be worked out."""


def shared_likelihoods(
    data: StudyData, monitored: pl.DataFrame, settings: Settings, site: str, least: int
) -> Shared:
    """The monitored pairs in the study's range. A count from 1 to under `least` is written like `<5`."""
    roles = monitored.select("exposure_id", "outcome_id", "role").unique()
    periods = periods_in_range(data.likelihoods["period_id"].unique(), settings)
    rows = data.likelihoods.filter(pl.col("period_id").is_in(periods)).join(roles, on=PAIR[1:]).sort(_KEY)
    if "overlap" in rows["shape"]:
        raise UsageError(
            "overlapping exposures have a joint likelihood, whose counts cannot be masked; share the input"
        )
    counts = data.counts.select(*_KEY, pl.exclude(_KEY).name.prefix("own_"))
    rows = _with_ranges_as_profiles(rows).join(counts, on=_KEY, how="left", nulls_equal=True)
    # A profile's last slope is minus the events that it is held against, which `expected` may give away.
    is_telling = (-pl.col("gradient").list.last()).is_between(0.5, least - 0.5).fill_null(False)
    has_few_doses = pl.col("own_doses").is_between(1, least - 1).fill_null(False)
    rows = rows.with_columns(
        pl.coalesce("observed", "own_observed"),
        pl.coalesce("observed_max", "own_observed_max"),
        expected=pl.coalesce("expected", pl.when(_IS_PROFILE & ~is_telling).then("own_expected")),
        doses=pl.when(~has_few_doses).then("own_doses").cast(pl.Int64),
        person_days=pl.when(~has_few_doses).then("own_person_days"),
    ).with_columns(_masked(name, least) for name in COUNTS)
    is_masked = pl.any_horizontal(pl.col(COUNTS).str.starts_with("<")).fill_null(False)
    return Shared(
        _labelled(rows, data, site), *(rows.filter(is_masked, each).height for each in (True, _IS_PROFILE))
    )


def _with_ranges_as_profiles(rows: pl.DataFrame) -> pl.DataFrame:
    """A sum with masked parts lies in a range that no mask can write."""
    is_range = pl.any_horizontal((pl.col(name) > 1) & pl.col(f"{name}_max").is_not_null() for name in COUNTS)
    ranges = rows.filter(is_range)
    if ranges.is_empty():
        return rows
    values = log_likelihood(separate_likelihoods(ranges), np.tile(GRID[:, None], ranges.height)).T
    ranges = ranges.select(*_KEY, "role").with_columns(
        shape=pl.lit("profile"),
        point=pl.lit(GRID.tolist(), pl.List(pl.Float64)),
        value=pl.Series(values - values.max(axis=1, keepdims=True)).cast(pl.List(pl.Float64)),
    )
    return pl.concat([rows.filter(~is_range), ranges], how="diagonal").sort(_KEY)


def _masked(name: str, least: int) -> pl.Expr:
    count, most = pl.col(name).cast(pl.Int64), pl.col(f"{name}_max").cast(pl.Int64)
    is_small = count.is_between(1, least - 1) & most.is_null()
    mask = pl.format("<{}", pl.max_horizontal(most + 1, least))
    exact = pl.when(most.is_null()).then(count.cast(pl.String))
    return pl.when(is_small | ((count == 1) & most.is_not_null())).then(mask).otherwise(exact).alias(name)


def _labelled(rows: pl.DataFrame, data: StudyData, site: str) -> pl.DataFrame:
    """With the headings of an inbox, and without the columns that are blank throughout."""
    # With these the pooling study can tell whether the sites did the same. An id that says so needs none.
    plain = data.comparisons.filter(pl.col("exposure_id") == pl.col("target_id"))
    design = plain.select("exposure_id", "method", "risk_window").filter(
        plain.height == data.comparisons.height
    )
    for names in (data.exposure_names, data.outcome_names, design):
        rows = rows.join(names, on=names.columns[0], how="left")
    is_comparator = pl.col("shape") == "comparator"
    times = PERSON_TIMES if "comparator" in rows["shape"] else ("person_days",)
    rows = rows.sort(_KEY).select(
        pl.col("database_id").fill_null(site),
        pl.col("period_id").replace_strict(_period_labels(data.periods), return_dtype=pl.String),
        *("exposure_id", "exposure_name", "outcome_id", "outcome_name", "method", "risk_window"),
        (pl.col("role") == CONTROL).cast(pl.Int8).alias(CONTROL),
        (pl.col("role") == OF_INTEREST).cast(pl.Int8).alias(OF_INTEREST),
        *COUNTS,
        pl.when(~is_comparator).then("expected"),
        *("doses", *times, "log_rr", "se_log_rr"),
        pl.col(CURVES).cast(pl.List(pl.String)).list.join(";"),
    )
    needed = ["expected"] if rows["observed"].count() else []  # or `observed` would not be read
    return rows.select(column for column in rows if column.count() or column.name in needed)


def _period_labels(periods: pl.DataFrame) -> dict[int, str]:
    """The labels, if the other study will read the same ids from them, and otherwise the ids."""
    labels = dict(periods["period_id", "label"].rows())
    with suppress(UnreadPeriod):
        read = read_periods(labels.values())
        if all(read[label].id == period for period, label in labels.items()):
            return labels
    return {period: str(period) for period in labels}
