"""The files of SAS, Stata and SPSS, read by pyreadstat a block of rows at a time."""

import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import KNOWN, NUMBERS, OTHER, TRUTHS, Headings
from surveillance_platform.inputs.containers.days import DAY_SECONDS, as_timestamps
from surveillance_platform.inputs.containers.frames import as_batch
from surveillance_platform.inputs.containers.raw import RawTable, Unreadable, unreadable_as

_FROM_1960, _FROM_1582 = -3653 * DAY_SECONDS, -141_428 * DAY_SECONDS
_SAS_SECONDS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|(B|E|IS|ND)8601(D[TNZX]|LX)"
    r"|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DAYS = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?|MONNAME|MONTH"
    r"|MONYY|YYMON|QTRR?|YEAR|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|(B|E|IS|ND)8601DA|NLDATE[A-Z]*"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|NENGO|MINGUO|H(EB)?DATE"
)
_SPSS = r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR"
_WIDTH = r"\d*\.?\d*"
_SAS = (
    (f"(?i)({_SAS_SECONDS}){_WIDTH}", 1, _FROM_1960),
    (f"(?i)({_SAS_DAYS}){_WIDTH}", DAY_SECONDS, _FROM_1960),
)
# By package: the formats, the seconds in their unit, and their origin in seconds from 1970.
_COUNTED = {
    "dta": (("%-?t[cC].*", 0.001, _FROM_1960), ("%-?t?d.*", DAY_SECONDS, _FROM_1960)),
    **dict.fromkeys(("xport", "sas7bdat"), _SAS),
    **dict.fromkeys(("sav", "por"), ((f"({_SPSS}){_WIDTH}", 1, _FROM_1582),)),
}
# Stata counts these from the start of 1960: how many make a year, how one is written, and its last part.
_STATA_PERIODS = {"w": (52, "{}-W{}", 1), "m": (12, "{}-{}", 1), "q": (4, "{}-Q{}", 1), "h": (2, "{}-{}", 6)}
# SPSS stores these as their first day.
_SPSS_PERIODS = {"MOYR": ("1mo", "%Y-%m"), "QYR": ("1q", "%Y-Q%q")}
_BLOCK_BYTES, _CELL_BYTES = 64 * 2**20, 40  # a cell takes that much beside its text
# By pyreadstat's name for each: what to call it, and how it starts.
_FORMATS = {
    "xport": ("a SAS transport file", rb"HEADER RECORD\*{7}LIB"),
    "sas7bdat": ("a SAS data set", rb"\0{12}\xc2\xea\x81\x60"),
    "dta": ("a Stata file", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    "sav": ("an SPSS file", rb"\$FL[23]@\(#\)"),
    "por": ("an SPSS portable file", rb".{40}ASCII SPSS PORT FILE"),
}
_CARD = 80


def as_shown(cells: pl.Series, package: str, variable: str, about: Any) -> pl.Series:
    """Convert a variable to dates or periods if its display format says so.

    These packages store a date as a plain number. `about` is pyreadstat's metadata.
    """
    form, storage = about.original_variable_types.get(variable) or "", about.readstat_variable_types[variable]
    if storage == "string" or cells.name.partition(" ")[0] in NUMBERS:
        return cells
    if re.match("%-?tb", form) and not cells.name.startswith(OTHER):
        raise Unreadable(f"has {variable} in a business calendar; convert it with Stata's dofb()")
    if unit := re.match("%-?t([wmqh])", form):
        return _stata_periods(cells.cast(pl.Float64), *_STATA_PERIODS[unit[1]])
    for pattern, seconds, origin in _COUNTED[package]:
        if re.fullmatch(pattern, form):
            numbers = cells.cast(pl.Float64, strict=False)
            if storage == "float" and seconds < 1:  # rounding to 24 bits can put a midnight in the day before
                numbers += numbers.abs() * 2**-23
            found = as_timestamps(numbers * seconds + origin)
            step, written = _SPSS_PERIODS.get(form.rstrip("0123456789."), (None, ""))
            return found.dt.to_string(written) if step and found.dt.truncate(step).equals(found) else found
    return cells


def _stata_periods(numbers: pl.Series, in_year: int, written: str, parts: int) -> pl.Series:
    count = pl.lit(numbers).floor().cast(pl.Int64)
    place = ((count % in_year + 1) * parts).cast(pl.String).str.zfill(1 if in_year == 4 else 2)
    return pl.select(pl.format(written, 1960 + count // in_year, place).alias(numbers.name)).to_series()


def statistical_format(start: bytes) -> str | None:
    return next((name for name, (_, magic) in _FORMATS.items() if re.match(magic, start, re.DOTALL)), None)


def statistical_table(source: Path | bytes, package: str, label: str, headings: Headings) -> RawTable:
    import pyreadstat

    kind = _FORMATS[package][0]
    size = source.stat().st_size if isinstance(source, Path) else len(source)
    if package == "xport" and size % _CARD:  # it has no count of its rows, but is made of whole cards
        raise InputError(f"{label} cannot be read as {kind}; is it truncated or damaged?")

    def read(**options: Any) -> tuple[dict[str, list[Any]], Any]:
        # pyreadstat knows only some formats of dates, so all are left as numbers.
        options |= {"output_format": "dict", "disable_datetime_conversion": True}
        with (
            unreadable_as(kind, label),
            source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as f,
        ):
            cells, description = getattr(pyreadstat, f"read_{package}")(f, **options)
        return cells, description

    _, about = read(metadataonly=True)
    variables: list[str] = about.column_names
    if not variables or not all(variables):
        raise InputError(f"{label} cannot be read as {kind}, as a variable has no name; is it damaged?")
    limits.COLUMNS.check(len(variables), label)
    row_bytes = sum(_CELL_BYTES + width for width in about.variable_storage_width.values())
    row_bytes = max(row_bytes, size // max(about.number_rows or size, 1))  # Stata keeps long texts apart

    def batches(wanted: Mapping[int, str]) -> Iterator[pl.DataFrame]:
        done, most = 0, max(1, _BLOCK_BYTES // row_bytes)
        while True:
            cells, _ = read(row_offset=done, row_limit=most)
            with unreadable_as(kind, label):
                texts = {
                    name: _texts(name, cells[variables[at]], variables[at], about)
                    for at, name in wanted.items()
                }
            # A label, or one of Stata's long texts, is stored once however many rows use it.
            limits.TEXT_AT_ONCE.check(sum(len(cell or "") for each in texts.values() for cell in each), label)
            with unreadable_as(kind, label):
                columns = [
                    as_shown(pl.Series(name, texts[name], pl.String), package, variables[at], about)
                    for at, name in wanted.items()
                ]
            yield as_batch(columns, done + 1, label)
            done += len(columns[0])
            if len(columns[0]) < most or done == about.number_rows:
                break
        if about.number_rows is not None and done < about.number_rows:
            raise InputError(
                f"{label} ends after {done:,} of its {about.number_rows:,} rows; is it truncated?"
            )

    # A variable's name may be cut to eight characters, with the whole of it in its label.
    header = [
        text if name not in KNOWN and text and text.lower().startswith(variable.lower()) else variable
        for variable, name, text in zip(
            variables, headings.names(variables), about.column_labels, strict=True
        )
    ]
    return RawTable(label, header, batches)


def _texts(name: str, cells: list[Any], variable: str, about: Any) -> list[str | None]:
    """A variable's values; or their labels, where they are just 1, 2, 3 and may differ between files."""
    labels = about.variable_value_labels.get(variable, {})
    cells = [None if cell != cell or cell == "" else cell for cell in cells]
    if about.readstat_variable_types.get(variable) == "float":  # or the code 250.1 would be 250.1000061
        cells = [float(str(np.float32(cell))) if isinstance(cell, float) else cell for cell in cells]
    if name.partition(" ")[0] not in (*NUMBERS, *TRUTHS) and {*labels} == {*range(1, len(labels) + 1)}:
        cells = [labels.get(cell, cell) for cell in cells]
    return [None if cell is None else str(cell) for cell in cells]
