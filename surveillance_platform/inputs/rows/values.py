"""Gives a table's kept rows their types: numbers, lists of points, and each row's shape.

It also converts numbers that come in another form: person-time in its unit, rates, and ratios with intervals.
"""

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import (
    ANALYSIS,
    BESIDE_PROFILE,
    CONTRAST,
    CURVES,
    MEASURES,
    NAMES,
    NUMBERS,
    PERSON_TIMES,
    RATIO,
    ROW,
    VARIANTS,
    is_of_eumaeus,
    letters,
)
from surveillance_platform.inputs.containers.raw import UNENDED
from surveillance_platform.inputs.ids import NONE, clean_ids, is_total
from surveillance_platform.inputs.issues import Issues, listed, refuse
from surveillance_platform.inputs.layouts import SHAPES, WHOLE_KINDS
from surveillance_platform.inputs.numbers import EXACT, read_numbers
from surveillance_platform.inputs.rows.flags import typed_flags, with_role
from surveillance_platform.inputs.rows.source import TableSource, with_period, with_year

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
        rows = with_window(rows)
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


def with_window(rows: pl.DataFrame) -> pl.DataFrame:
    """With the `person_days` of the doses, if the rows give a risk window."""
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


def typed_data(rows: pl.DataFrame, source: TableSource) -> pl.DataFrame:
    table, layout, issues = source.table, source.layout, source.issues
    rows = _without_filler(rows, source)
    if rows.is_empty():
        issues.add("warning", table.label, None, "ignored: it has a header and no rows")
        return rows
    for name in layout.key:
        if name != "exposure_ids" and rows[name].has_nulls():
            refuse(rows, rows[name].is_null(), f"{name} is missing")
    if layout.key == ("outcome_id",):
        rows = rows.with_columns(exposure_id=pl.lit(source.headings.settings.exposure_id))
    rows = with_role(with_period(_with_contrast(rows, source), source), source)
    is_packed = "profile" in layout.shapes and (table.is_r_list or _holds_lists(rows["point"]))
    rows = with_derived(_with_numbers(rows, source, is_packed), source)
    if table.unended_row is not None:
        _check_last_row(rows.filter(pl.col(ROW) == table.unended_row), is_packed, issues)
    return _with_shapes(rows, layout.shapes, table.label, issues)


def typed_companion(rows: pl.DataFrame, source: TableSource) -> pl.DataFrame:
    rows = rows.with_columns(pl.col(name).cast(pl.String) for name in NAMES if name in rows.columns)
    if source.layout.kind not in WHOLE_KINDS:
        return typed_flags(rows)
    if source.layout.kind == "rates":
        rows = rows.drop_nulls("outcome_id")
        rows = with_year(rows, source) if "period_id" in rows.columns else rows
        rows = with_rate_unit(rows.with_columns(_numbers(rows, ["background_rate"], source, False)), source)
    return with_role(rows, source) if "outcome_id" in rows.columns else rows


def _without_filler(rows: pl.DataFrame, source: TableSource) -> pl.DataFrame:
    """Skip what people put between rows of data: blank rows, remarks, totals, and the header again."""
    layout = source.layout
    key = [name for name in layout.key if name != "exposure_ids"]
    distinct = filter(None, rows[key[-1]].unique().to_list())
    spellings = {letters(source.written[key[-1]]), letters(key[-1])}
    headings = [cell for cell in distinct if not cell.isdecimal() and letters(cell) in spellings]
    timed = [name for name in ("period_id", "year") if name in rows.columns]
    is_undated = any(is_total(rows[name].unique()).any() for name in timed)
    if not headings and not is_undated and not any(rows[name].has_nulls() for name in key):
        return rows
    text = [pl.col(name).cast(pl.String).fill_null("") for name in rows.columns if name in NUMBERS]
    has_numbers = pl.any_horizontal(cells.str.contains("[0-9]") for cells in text)
    lacks_id = pl.any_horizontal(pl.col(key).is_null())
    ids = [name for name in rows.columns if name in (*layout.key, *VARIANTS) or rows[name].dtype == pl.String]
    is_sum = lacks_id & pl.any_horizontal(is_total(pl.col(ids)))
    is_sum |= pl.any_horizontal(False, *(is_total(pl.col(name)) for name in timed))
    is_empty = (lacks_id | pl.col(key[-1]).is_in(headings)) & ~has_numbers
    source.issues.per_file("info", rows.filter(is_empty), "skipped a row that holds no data")
    source.issues.per_file("info", rows.filter(is_sum & ~is_empty), "skipped a row of totals")
    return rows.filter(~(is_empty | is_sum).fill_null(False))


def _with_contrast(rows: pl.DataFrame, source: TableSource) -> pl.DataFrame:
    """Normalise the columns that define the comparison. A blank cell becomes "none"."""
    if "risk_window" in rows.columns and not source.headings.is_stated(source.written["risk_window"]):
        amounts = rows["risk_window"].cast(pl.Float64, strict=False)
        if ((amounts > 999) | (amounts != amounts.floor())).any():  # `time_at_risk` as person-time
            rows = source.set_aside(rows, "risk_window")
    if "risk_window_days" in rows.columns and "doses" not in source.layout.derived_from:
        if "risk_window" not in rows.columns:
            rows = rows.with_columns(
                risk_window=clean_ids(rows["risk_window_days"].cast(pl.String).str.strip_suffix(EXACT))
            )
        rows = rows.drop("risk_window_days")
    return rows.with_columns(pl.col(name).fill_null(NONE) for name in CONTRAST if name in rows.columns)


def _with_numbers(rows: pl.DataFrame, source: TableSource, is_packed: bool) -> pl.DataFrame:
    """Parse the numeric columns. Optional ones, such as doses, are dropped if they cannot be parsed."""
    layout = source.layout
    needed = {
        *layout.derived_from,
        *(name for shape in layout.shapes for name in SHAPES[shape]),
        "gradient",
        "risk_window_days",
    }
    names = [name for name in rows.columns if name in NUMBERS]
    try:
        return rows.with_columns(_numbers(rows, names, source, is_packed))
    except InputError:
        rows = source.set_aside(rows, *(name for name in names if name not in needed))
        return rows.with_columns(
            _numbers(rows, [name for name in names if name in needed], source, is_packed)
        )


def _holds_lists(cells: pl.Series) -> bool:
    return cells.dtype == pl.String and bool(cells.str.contains(";", literal=True).any())


def _numbers(rows: pl.DataFrame, names: list[str], source: TableSource, is_packed: bool) -> list[pl.Series]:
    """These columns as floats, or as lists of them. Outside lists, NaN becomes null."""
    table, settings, issues = source.table, source.headings.settings, source.issues
    columns = {name: rows[name] for name in names}
    lengths = {}
    for name in columns.keys() & CURVES if is_packed else ():
        text = columns[name].cast(pl.String).fill_null("NaN").str.strip_chars_end("; ")
        columns[name] = text.str.split(";")
        lengths[name] = columns[name].list.len().cast(pl.Int64)
        longest = lengths[name].arg_max() or 0
        limits.PROFILE_POINTS.check(lengths[name][longest], f"{table.label}, row {rows[ROW][longest]}")

    def locate(name: str, index: int) -> str:
        at = lengths[name].cum_sum().search_sorted(index, side="right") if name in lengths else index
        return f"{table.label}, row {rows[ROW][at]}"

    numbers = _plain_numbers(columns) if table.decimal == "." else None
    if numbers is None:
        texts = {
            n: cells.explode() if n in lengths else cells
            for n, cells in columns.items()
            if not cells.dtype.is_numeric()
        }
        read, has_commas = read_numbers(texts, locate, table.decimal, settings.decimal)
        if has_commas:
            issues.add("info", table.label, None, "read numbers with decimal commas or thousands marks")
        numbers = {
            name: as_lists(read[name], lengths[name])
            if name in lengths
            else read.get(name, cells).cast(float)
            for name, cells in columns.items()
        }
    return [cells if name in lengths else _without_nan(cells) for name, cells in numbers.items()]


def _plain_numbers(columns: dict[str, pl.Series]) -> dict[str, pl.Series] | None:
    """A fast path for tables in which every cell is a plain number. None for any other."""
    try:
        return {
            name: cells.cast(pl.List(pl.Float64) if cells.dtype == pl.List else pl.Float64)
            for name, cells in columns.items()
        }
    except pl.exceptions.InvalidOperationError:
        return None


def _without_nan(cells: pl.Series) -> pl.Series:
    return cells.fill_nan(None) if cells.is_nan().any() else cells


def as_lists(cells: pl.Series, lengths: pl.Series) -> pl.Series:
    """Consecutive runs of `cells`, of these lengths, each at least 1."""
    owner = pl.int_range(len(lengths), eager=True).repeat_by(lengths).explode().set_sorted()
    runs = pl.DataFrame([owner.alias("owner"), cells]).group_by("owner", maintain_order=True).agg(cells.name)
    return runs[cells.name]


def has_a_number(name: str) -> pl.Expr:
    """Whether each list in a column holds anything but missing values."""
    return pl.col(name).list.max().is_not_nan().fill_null(False)


def _check_last_row(last: pl.DataFrame, is_packed: bool, issues: Issues) -> None:
    if is_packed:
        is_cut = last["point"].list.len() != last["value"].list.len()
        refuse(last, is_cut, "the file ends within a profile; is it truncated?")
    issues.per_file("info", last, UNENDED)


def _with_shapes(rows: pl.DataFrame, shapes: tuple[str, ...], label: str, issues: Issues) -> pl.DataFrame:
    """Give each row the first shape that it has every value of, and blank the other shapes' columns."""
    if len(shapes) == 1:
        return rows.with_columns(shape=pl.lit(shapes[0]))

    def is_given(name: str) -> pl.Expr:
        return has_a_number(name) if rows.schema[name] == pl.List else pl.col(name).is_not_null()

    complete = {shape: pl.all_horizontal(map(is_given, SHAPES[shape])) for shape in shapes}
    if rows.select((pl.sum_horizontal(complete.values()) > 1).any()).item():
        issues.add(
            "info", label, None, f"a row with several shapes is read as the first of {listed([*shapes])}"
        )
    choices = (pl.when(is_complete).then(pl.lit(shape)) for shape, is_complete in complete.items())
    rows = rows.with_columns(shape=pl.coalesce(*choices, pl.lit(shapes[0])))
    if "profile" in shapes:
        rows = rows.with_columns(
            pl.when(pl.col("shape") == "profile").then(name).alias(beside)
            for name, beside in BESIDE_PROFILE.items()
            if name in rows.columns
        )
    users = {name: [s for s in shapes if name in SHAPES[s]] or ["profile"] for name in MEASURES}
    if "comparator" not in shapes:
        rows = rows.drop("comparator_observed", strict=False)
    return rows.with_columns(
        pl.when(pl.col("shape").is_in(users[name])).then(name) for name in MEASURES if name in rows.columns
    )
