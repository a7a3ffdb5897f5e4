"""SAS, Stata and SPSS store a date as a number, which only its display format tells from any other."""

import re
from typing import Any

import polars as pl

from surveillance_platform.inputs.columns import NUMBERS, OTHER
from surveillance_platform.inputs.containers.days import moments
from surveillance_platform.inputs.containers.raw import Unreadable
from surveillance_platform.inputs.containers.zones import DAY_SECONDS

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
            found = moments(numbers * seconds + origin)
            step, written = _SPSS_PERIODS.get(form.rstrip("0123456789."), (None, ""))
            return found.dt.to_string(written) if step and found.dt.truncate(step).equals(found) else found
    return cells


def _stata_periods(numbers: pl.Series, in_year: int, written: str, parts: int) -> pl.Series:
    count = pl.lit(numbers).floor().cast(pl.Int64)
    place = ((count % in_year + 1) * parts).cast(pl.String).str.zfill(1 if in_year == 4 else 2)
    return pl.select(pl.format(written, 1960 + count // in_year, place).alias(numbers.name)).to_series()
