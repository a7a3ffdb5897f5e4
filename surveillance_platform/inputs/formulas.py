"""Text that a spreadsheet would run as a formula. In a CSV, an apostrophe before it marks it as text."""

import re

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
