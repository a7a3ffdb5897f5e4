"""Give a table's kept rows their types: periods, numbers, lists of points, and each row's shape."""

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import CURVES, FLAGS, MEASURES, NAMES, ROW, VARIANTS, column_names
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.discovery import named_periods
from surveillance_platform.inputs.issues import Issues, listed, refuse
from surveillance_platform.inputs.layouts import SHAPES, Layout
from surveillance_platform.inputs.numbers import read_numbers
from surveillance_platform.study.input_settings import InputSettings

_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def typed_data(
    rows: pl.DataFrame, table: RawTable, layout: Layout, settings: InputSettings, issues: Issues
) -> pl.DataFrame:
    rows = _without_filler(rows, layout, issues)
    if rows.is_empty():
        issues.add("warning", table.label, None, "ignored: it has a header and no rows")
        return rows
    for name in layout.key:
        if name != "exposure_ids" and rows[name].has_nulls():
            refuse(rows, rows[name].is_null(), f"{name} is missing")
    is_packed = "profile" in layout.shapes and (table.is_r_list or _holds_lists(rows["point"]))
    numbers = _numbers(rows, table, is_packed, settings, issues)
    rows = rows.with_columns(_periods(rows, table.label, issues), *numbers)
    if table.unended_row is not None:
        _check_last_row(rows.filter(pl.col(ROW) == table.unended_row), is_packed, issues)
    return _with_shapes(rows, layout.shapes, table.label, issues)


def typed_companion(rows: pl.DataFrame) -> pl.DataFrame:
    columns = [rows[name].cast(pl.String) for name in NAMES if name in rows.columns]
    for name in {*FLAGS}.intersection(rows.columns):
        flags = rows[name].str.to_lowercase().replace_strict(_TRUTH, default=None, return_dtype=pl.Boolean)
        refuse(rows, flags.is_null() & rows[name].is_not_null(), f'{name} "{{{name}}}" is neither 0 nor 1')
        columns.append(flags)
    for name, dtype in (("true_effect_size", pl.Float64), ("period_id", pl.Int64)):
        if name in rows.columns:
            numbers = rows[name].str.replace(",", ".").cast(dtype, strict=False)
            refuse(rows, numbers.is_null() & rows[name].is_not_null(), f'{name} "{{{name}}}" is not a number')
            columns.append(numbers)
    return rows.with_columns(columns)


def _without_filler(rows: pl.DataFrame, layout: Layout, issues: Issues) -> pl.DataFrame:
    """Skip what people put between rows of data: blank rows, remarks, totals, and the header again."""
    key = [name for name in layout.key if name != "exposure_ids"]
    distinct = filter(None, rows[key[-1]].unique().to_list())
    headings = [cell for cell in distinct if not cell.isdecimal() and column_names([cell]) == key[-1:]]
    if not headings and not any(rows[name].has_nulls() for name in key):
        return rows
    text = [pl.col(name).cast(pl.String).fill_null("") for name in rows.columns if name in MEASURES]
    has_numbers = pl.any_horizontal(cells.str.contains("[0-9]") for cells in text)
    lacks_id = pl.any_horizontal(pl.col(key).is_null())
    ids = pl.col(name for name in (*layout.key, *VARIANTS, "period_id") if name in rows.columns)
    is_total = lacks_id & pl.any_horizontal(ids.str.contains(r"(?i)^(grand |sub)?(totals?|sum):?$"))
    is_empty = (lacks_id | pl.col(key[-1]).is_in(headings)) & ~has_numbers
    issues.per_file("info", rows.filter(is_empty), "skipped a row that holds no data")
    issues.per_file("info", rows.filter(is_total & ~is_empty), "skipped a row of totals")
    return rows.filter(~(is_empty | is_total).fill_null(False))


def _periods(rows: pl.DataFrame, label: str, issues: Issues) -> pl.Series:
    named = named_periods(label)
    if "period_id" not in rows.columns:
        if len(named) == 1:
            return pl.repeat(named[0], rows.height, dtype=pl.Int64, eager=True).alias("period_id")
        found = f"its path names periods {listed(named)}" if named else "its name gives no period"
        raise InputError(
            f"{label} has no period_id column, and {found}; "
            "add the column, or name the file or its folder like period_07"
        )
    periods = rows["period_id"].cast(pl.Int64, strict=False)
    if periods.has_nulls() or (periods < 0).any():
        refuse(rows, rows["period_id"].is_null(), "period_id is missing")
        refuse(rows, (periods < 0).fill_null(True), 'period_id "{period_id}" is not a whole number from 0 up')
    if len(named) == 1 and named[0] not in periods:
        message = f"its name says period {named[0]}, but its period_id column does not; the column is used"
        issues.add("warning", label, None, message)
    return periods


def _holds_lists(cells: pl.Series) -> bool:
    return cells.dtype == pl.String and bool(cells.str.contains(";", literal=True).any())


def _numbers(
    rows: pl.DataFrame, table: RawTable, is_packed: bool, settings: InputSettings, issues: Issues
) -> list[pl.Series]:
    """The table's measures as floats, or as lists of them. Outside lists, NaN becomes null."""
    columns = {name: rows[name] for name in rows.columns if name in MEASURES}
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
    """The quick way, for a table in which every cell is a number as a program writes it."""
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
    issues.per_file(
        "info", last, "the last row has no line end; if the file was cut short, that row is wrong"
    )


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
    users = {name: [s for s in shapes if name in SHAPES[s]] or ["profile"] for name in MEASURES}
    return rows.with_columns(
        pl.when(pl.col("shape").is_in(users[name])).then(name) for name in MEASURES if name in rows.columns
    )
