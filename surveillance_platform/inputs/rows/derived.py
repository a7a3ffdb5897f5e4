"""Numbers that a table gives in another form: person-time in its units, rates, ratios with intervals."""

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import ANALYSIS, PERSON_TIMES, RATIO, is_of_eumaeus
from surveillance_platform.inputs.issues import refuse
from surveillance_platform.inputs.rows.source import TableSource

_INTERVAL_WIDTH = 2 * 1.959963984540054
_LOPSIDED = 2  # the ratio of an interval's two arms
# How near the crude log rate ratio must usually be to an analysis's own, for it to count as unadjusted.
_SAME_ESTIMATE = 0.01


def with_derived(rows: pl.DataFrame, source: TableSource) -> pl.DataFrame:
    """Add the derivable columns. `expected` comes later, as its rates may be in another file."""
    own, others = (
        source.headings.days_in_unit(source.written[name]) if name in rows.columns else None
        for name in PERSON_TIMES
    )
    if own:
        rows = rows.with_columns(person_days=pl.col("person_time") * own)
    if own and others and own != others:
        rows = rows.with_columns(pl.col("comparator_person_time") * others / own)
    derived = source.layout.derived_from
    if "doses" in derived:
        rows = _with_window(rows)
    if "background_rate" in derived:
        rows = with_rate_unit(rows, source)
    if derived == RATIO:
        return _with_estimate(rows, source)
    if is_of_eumaeus(source.written.values()) and len(source.layout.shapes) > 1:
        return _without_adjusted_counts(rows, source)
    return rows


def with_rate_unit(rows: pl.DataFrame, source: TableSource) -> pl.DataFrame:
    """`background_rate` for one person, with the `rate_days` that it is for, if its heading says."""
    size, days = source.headings.rate_unit(source.written["background_rate"])
    refuse(rows, rows["background_rate"] < 0, "background_rate {background_rate} is negative")
    return rows.with_columns(pl.col("background_rate") / size, rate_days=pl.lit(days, pl.Float64))


def _with_window(rows: pl.DataFrame) -> pl.DataFrame:
    if "risk_window_days" in rows.columns:
        days = pl.col("risk_window_days")
    elif "risk_window" in rows.columns:
        ends = pl.col("risk_window").str.extract_groups(
            r"(?i)^(?:(\d{1,4}) *(?:-|\u2013|to) *)?(\d{1,4}) *d?(?:ays?)?$"
        )
        first, last = (ends.struct[at].cast(pl.Float64) for at in (0, 1))
        days = last - first.fill_null(1) + 1
        is_unread = rows.select(days.is_null()).to_series()
        refuse(rows, is_unread, 'risk_window "{risk_window}" gives no length; add a column risk_window_days')
    else:
        return rows
    refuse(rows, rows.select(days <= 0).to_series(), "its risk window has no days")
    return rows.with_columns(person_days=pl.col("doses") * days)


def _with_estimate(rows: pl.DataFrame, source: TableSource) -> pl.DataFrame:
    ratio, lower, upper = map(pl.col, RATIO)
    if (rows["ci_95_lb"] < 0).any() and (rows["rr"] < 0).any():
        raise InputError(
            f"{source.label}: rr is negative in places; if it is a log, give log_rr and se_log_rr"
        )
    is_disordered = rows.select((lower < 0) | (lower > ratio) | (ratio > upper)).to_series()
    refuse(
        rows,
        is_disordered,
        "rr {rr} with the interval {ci_95_lb} to {ci_95_ub} is no rate ratio within its bounds",
    )
    source.issues.add("info", source.label, None, "took log_rr and se_log_rr from rr and its 95% interval")
    below, above = (ratio / lower).log(), (upper / ratio).log()
    is_lopsided = (lower > 0) & ((below > _LOPSIDED * above) | (above > _LOPSIDED * below))
    message = "rr is far from the middle of its interval on the log scale, so is poorly read; prefer counts"
    source.issues.per_file("warning", rows.filter(is_lopsided), message)
    error = (upper.log() - lower.log()) / _INTERVAL_WIDTH
    doubt = pl.when(is_lopsided, above > below).then(pl.lit("its interval is lopsided, so poorly read"))
    return rows.with_columns(log_rr=ratio.log(), se_log_rr=error.fill_nan(None), doubt=doubt).drop(RATIO)


def _without_adjusted_counts(rows: pl.DataFrame, source: TableSource) -> pl.DataFrame:
    """Use EUMAEUS's crude counts only for the analyses whose estimates they reproduce."""
    events, others = pl.col("observed"), pl.col("comparator_observed")
    crude = (events / pl.col("person_time") * pl.col("comparator_person_time") / others).log()
    gaps = (crude - pl.col("log_rr")).abs().filter(events > 0, others > 0).fill_nan(None).quantile(0.9)
    analysis = [name for name in ANALYSIS if name in rows.columns]
    is_adjusted = (gaps.over(analysis) if analysis else gaps) > _SAME_ESTIMATE
    rows = rows.with_columns(is_adjusted=is_adjusted.fill_null(False))
    source.issues.per_file(
        "warning",
        rows.filter("is_adjusted"),
        "this analysis is adjusted, so log_rr is used and not its crude counts; that loses the pairs with no "
        "events, which its likelihood_profile table keeps",
    )
    return rows.with_columns(pl.when(~pl.col("is_adjusted")).then("comparator_observed")).drop("is_adjusted")
