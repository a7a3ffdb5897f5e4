"""People's ids in one spelling, and the damage that a spreadsheet does to them."""

import polars as pl

from surveillance_platform.inputs.columns import ROW
from surveillance_platform.inputs.ids import ABSENT, clean_ids
from surveillance_platform.records.sources.table import RecordTable

_KEPT_DIGITS = 15  # of a number in a spreadsheet
_UNLIKELY_ZEROS = 4
_EXPORT = "export the table again, with its ids as text"


def are_plain(cells: pl.Series) -> bool:
    """Whether all ids are integers that no spreadsheet would change, and so need no cleaning."""
    return not cells.dtype.is_float() and cells.cast(pl.String).str.contains(r"^[1-9][0-9]{0,14}$").all()


def clean_person_ids(cells: pl.Series) -> pl.Series:
    """As `clean_ids`, but fast for millions of distinct ids, since only unusual ones are passed to it."""
    if cells.dtype.is_integer():
        return cells.cast(pl.String)
    text = cells.cast(pl.String).str.strip_chars().str.replace(r"^(0|[1-9][0-9]*)\.0$", "$1")
    is_odd = text.str.contains(r"^[0-9A-Za-z_-]+$").not_() | text.is_in(sorted(ABSENT))
    odd = is_odd.arg_true()
    return text.scatter(odd, clean_ids(text.gather(odd))) if len(odd) else text


def loosened(ids: pl.Series) -> pl.Series:
    """Without case or leading zeros, as the macro `loosened` in `people.sql` has them."""
    return ids.str.to_lowercase().str.strip_chars_start("0")


def refuse_rounded_ids(rows: pl.DataFrame, table: RecordTable, heading: str) -> None:
    """Refuse ids that have lost their last digits, since several people may then share one."""
    ids = rows["person_id"]
    if ids.dtype.is_float():
        is_rounded = ids.fill_nan(None).abs() > 2.0 ** (24 if ids.dtype == pl.Float32 else 53)
        table.refuse(
            rows.filter(is_rounded), f"{heading} is stored as a number too large to be exact; {_EXPORT}"
        )
    text = ids.cast(pl.String)
    if text.str.contains("+", literal=True).any():
        parts = text.str.extract_groups(r"^\s*\d[.,]?(\d*)[eE]\+(\d\d)\s*$").struct
        shown, power = parts.field("1").str.len_bytes(), parts.field("2").cast(pl.Int64)
        # R writes 100000 as 1e+05. A spreadsheet rounds from 12 digits up.
        is_rounded = (power > 10) & (shown < power) & ids.dtype.is_(pl.String())
        table.refuse(
            rows.filter(is_rounded), f"{heading} was rounded by a spreadsheet, like 1.23457E+15; {_EXPORT}"
        )
    is_long = text.str.len_bytes() > _KEPT_DIGITS
    if is_long.any() and table.settings.person_ids != "exact":
        long = rows.select(ROW, text).filter(is_long).filter(pl.col("person_id").str.contains(r"^\d{16,}$"))
        tails = long["person_id"].unique().str.slice(_KEPT_DIGITS)
        if tails.str.contains("^0+$").all() and tails.str.len_bytes().sum() >= _UNLIKELY_ZEROS:
            table.refuse(
                long,
                f"each {heading} has zeros after its 15th digit, as a spreadsheet leaves it; {_EXPORT}, or "
                'set person_ids = "exact" under [input] if they are right',
            )
