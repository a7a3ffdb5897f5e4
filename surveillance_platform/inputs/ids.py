"""Ids as text, in one spelling whatever program wrote them, and safe to write to a spreadsheet."""

import math
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from typing import TypeVar

import polars as pl
import polars.selectors as cs

_FORMULA = r"\s*[=+\-@]"
_NUMBER = r"[+-]?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?"
MARKED = re.compile(rf"^'({_FORMULA})")
"""What the reader takes the apostrophe from again, so that an id is the same in CSV and in Parquet."""


def without_formulas(frame: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Numbers stay as they are."""
    text = cs.string()
    is_formula = text.str.contains(f"^{_FORMULA}") & ~text.str.contains(f"^{_NUMBER}(;{_NUMBER})*$")
    return frame.with_columns(pl.when(is_formula).then("'" + text).otherwise(text).name.keep())


# `21184.0`, `21184,0` and R's `1e+05`. Not `21.000`, which may be grouped digits, nor the code `1E5`.
_WHOLE_NUMBER = re.compile(r"-?(0|[1-9]\d*)[.,]0(0|000+)?|-?[1-9]([.,]\d+)?[eE]\+\d\d?", re.ASCII)
# An outcome's id like `357.0` may be a code, which only the study's other ids can show.
POINT_ZERO = re.compile(r"(0|[1-9]\d*)\.00?", re.ASCII)
# What `where`, and the columns of a comparison, call a blank.
NONE = "none"
_TOTAL = (
    r"(?i)^\W*((grand |sub-? ?)?totals?|sum|overall|combined|pooled|both( sexes)?|persons|meta-? ?analysis"
    r"|(all|any|total)([ _](outcome|case|event|adverse event|aesi|control|age|age group"
    r"|sex|gender|dose|site|region|database|period|month|week|strat)(s|es|a)?)?)\W*$"
)
_LETTERED = r"^[A-Za-z][A-Za-z0-9._-]*$"  # an id that is clean as it stands
_Cells = TypeVar("_Cells", pl.Series, pl.Expr)
ABSENT = {"", "NA", "NaN", "nan", "NULL", "#N/A"}


def clean_id(cell: object) -> str | None:
    """One id as text, or None for an empty cell."""
    if cell is None or (isinstance(cell, float) and not math.isfinite(cell)):
        return None
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = unicodedata.normalize("NFC", str(cell)).replace("\ufeff", "").strip()
    text = MARKED.sub(r"\1", text).strip() if text.startswith("'") else text
    if _WHOLE_NUMBER.fullmatch(text):
        number = Decimal(text.replace(",", "."))
        return str(int(number)) if number == int(number) else text
    return None if text in ABSENT else text


def clean_code(cell: object) -> str | None:
    """As `clean_id`, but text keeps a last `.0`."""
    return cell.strip() if isinstance(cell, str) and POINT_ZERO.fullmatch(cell.strip()) else clean_id(cell)


def clean_ids(cells: pl.Series, clean: Callable[[object], str | None] = clean_id) -> pl.Series:
    """A column of ids as text. Each distinct cell is cleaned once."""
    if cells.dtype.is_integer():
        return cells.cast(pl.String)
    distinct = cells.unique().drop_nulls()
    if cells.dtype == pl.String:
        unusual = distinct.filter(~distinct.str.contains(_LETTERED) | distinct.is_in([*ABSENT])).to_list()
        changed = {cell: text for cell in unusual if (text := clean(cell)) != cell}
        return cells.replace(changed) if changed else cells
    after = [clean(cell) for cell in distinct.to_list()]
    cleaned = pl.Series(after, dtype=pl.String)
    return cells.replace_strict(distinct, cleaned, default=None, return_dtype=pl.String)


def clean_id_sets(cells: pl.Series) -> pl.Series:
    """Semicolon-joined ids, each cleaned, sorted and given once."""
    cells = cells if cells.dtype == pl.String else clean_ids(cells)
    distinct = cells.unique().drop_nulls()
    members = [{clean_id(part) or "" for part in cell.split(";")} - {""} for cell in distinct]
    cleaned = pl.Series([";".join(sorted(ids)) or None for ids in members], dtype=pl.String)
    return cells.replace_strict(distinct, cleaned, default=None, return_dtype=pl.String)


def is_total(cells: _Cells) -> _Cells:
    """Whether each cell is a word such as "Total", which marks its row as the sum of others."""
    return cells.str.contains(_TOTAL)


def id_order(value: str) -> tuple[bool, int, str]:
    """A sort key that puts whole numbers first, by size."""
    return (False, len(value), value) if value.isdecimal() else (True, 0, value)
