"""A study's likelihoods as one table that another study reads, with its small counts masked."""

from contextlib import suppress

import polars as pl

from surveillance_platform.analysis.masking import with_small_counts_masked
from surveillance_platform.analysis.monitored import periods_in_range
from surveillance_platform.errors import UsageError
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.columns import COUNTS, CURVES, PAIR, PERSON_TIMES
from surveillance_platform.inputs.periods import UnreadPeriod, read_periods
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import CONTROL, DIAGNOSTICS, OF_INTEREST

# The diagnostics that count no event in the risk window.
_OF_OTHER_DAYS = ("days_compared", "pre_exposure", "time_stability", "time_trend")
_KEY = ["database_id", *PAIR]


def shared_likelihoods(
    data: StudyData, monitored: pl.DataFrame, settings: Settings, site: str, least: int
) -> pl.DataFrame:
    """The monitored pairs in the study's range. A count from 1 to under `least` is written like `<5`."""
    roles = monitored.select("exposure_id", "outcome_id", "role").unique()
    periods = periods_in_range(data.likelihoods["period_id"].unique(), settings)
    rows = data.likelihoods.filter(pl.col("period_id").is_in(periods)).join(roles, on=PAIR[1:]).sort(_KEY)
    if "overlap" in rows["shape"]:
        raise UsageError(
            "overlapping exposures have a joint likelihood, whose counts cannot be masked; share the input"
        )
    both = [name for name in data.counts.columns if name in rows.columns and name not in _KEY]
    rows = rows.join(data.counts, on=_KEY, how="left", nulls_equal=True, suffix="_own").with_columns(
        pl.when(pl.col("shape") == "profile").then(f"{name}_own").otherwise(name).alias(name) for name in both
    )
    has_few_doses = pl.col("doses").is_between(1, least - 1).fill_null(False)
    rows = with_small_counts_masked(rows, least).with_columns(
        *map(_written, COUNTS),
        doses=pl.when(~has_few_doses).then("doses").cast(pl.Int64),
        person_days=pl.when(~has_few_doses).then("person_days"),
    )
    return _labelled(_with_safe_doubts(rows, data.diagnostics), data, site)


def _with_safe_doubts(rows: pl.DataFrame, diagnostics: pl.DataFrame) -> pl.DataFrame:
    """Beside a masked count, only a doubt that owes nothing to that count."""
    failed = diagnostics.filter(~pl.col("passed"), pl.col("diagnostic").is_in(_OF_OTHER_DAYS))
    reasons = failed.group_by(PAIR).agg(safe=pl.col("diagnostic").min().replace(DIAGNOSTICS))
    at_risk, compared = (pl.col(f"{name}_max").is_not_null() for name in COUNTS)
    doubt = pl.when(compared).then(None).when(at_risk).then("safe").otherwise("doubt")
    return rows.join(reasons, on=PAIR, how="left").with_columns(doubt=doubt)


def count_masked(shared: pl.DataFrame) -> int:
    """The rows with a masked count."""
    masks = (pl.col(name).str.starts_with("<") for name in COUNTS if name in shared.columns)
    return shared.filter(pl.any_horizontal(False, *masks)).height


def _written(name: str) -> pl.Expr:
    """A range that starts over 1 has no mask, and is left blank."""
    count, most = pl.col(name).cast(pl.Int64), pl.col(f"{name}_max").cast(pl.Int64)
    mask = pl.when(count == 1).then(pl.format("<{}", most + 1))
    return pl.when(most.is_null()).then(count.cast(pl.String)).otherwise(mask).alias(name)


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
