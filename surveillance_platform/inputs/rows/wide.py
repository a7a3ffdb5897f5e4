"""Tables with a column for each period, such as `observed_1, expected_1, observed_2, expected_2`."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import NUMBERS, ROW, Headings
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.issues import listed
from surveillance_platform.inputs.periods import is_period

# What one column can give for every period.
_CONSTANTS = ("background_rate", "risk_window_days")
_EDGE = re.compile(r"[-_ .:/()]+|(?<=[^\W\d_])(?=\d)|(?<=\d)(?=[^\W\d_])")


def in_long_format(table: RawTable, headings: Headings) -> RawTable | None:
    """The table with a row for each period, or None if it has no columns by period."""
    names = headings.names(table.header)
    if "period_id" in names and headings.is_stated(table.header[names.index("period_id")]):
        return None
    places: dict[str, dict[str, int]] = {}
    spelling: dict[str, str] = {}
    for at, cell in enumerate(table.header):
        if names[at] not in ("", *NUMBERS) and (split := _split(cell, headings)):
            name, period = headings.names(split[:1])[0], split[1]
            if places.setdefault(period, {}).setdefault(name, at) != at:
                raise InputError(f"{table.label} has two columns of {name} for period {period}")
            spelling.setdefault(name, split[0])
    if not places:
        _refuse_bare_periods(table, names)
        return None
    shared = [at for at in range(len(names)) if not any(at in own.values() for own in places.values())]
    lacking = [f"{name} for period {p}" for p, own in places.items() for name in spelling if name not in own]
    undated = {names[at] for at in shared} & {*NUMBERS} - {*_CONSTANTS, *spelling}
    if lacking := lacking + [f"{name} for each period" for name in sorted(undated)]:
        raise InputError(f"{table.label} has columns by period, but no {listed(lacking, 3)}")
    # A column with no period, beside those of the same name that have one, is their total.
    shared = [at for at in shared if names[at] not in (*spelling, "period_id")]
    measures = list(spelling)

    def batches(wanted: Mapping[int, str]) -> Iterator[pl.DataFrame]:
        common = {shared[at]: name for at, name in wanted.items() if at < len(shared)}
        own = {measures[at - len(shared) - 1]: name for at, name in wanted.items() if at > len(shared)}
        dated = {places[period][each]: f"{name} {period}" for period in places for each, name in own.items()}
        for rows in table.batches(common | dated):
            for period in places:
                cells = {name: pl.col(dated[places[period][each]]) for each, name in own.items()}
                cells = {name: cell.cast(pl.String) for name, cell in cells.items()}
                has_landed = pl.any_horizontal(cell.str.strip_chars() != "" for cell in cells.values())
                yield rows.filter(has_landed).select(*common.values(), ROW, period_id=pl.lit(period), **cells)

    header = [*(table.header[at] for at in shared), "period_id", *spelling.values()]
    return replace(table, header=header, batches=batches)


def _split(cell: str, headings: Headings) -> tuple[str, str] | None:
    """A heading as that of a number and a period, in either order."""
    for edge in _EDGE.finditer(cell[:60]):
        left, right = cell[: edge.start()], cell[edge.end() :].strip("() ")
        for measure, period in ((left, right), (right, left)):
            if headings.names([measure])[0] in NUMBERS and is_period(period, headings.settings.period_format):
                return measure, period
    return None


def _refuse_bare_periods(table: RawTable, names: list[str]) -> None:
    periods = [cell for cell in table.header if is_period(cell.removeprefix("X"), None)]
    if len(periods) > 1 and "outcome_id" in names:
        raise InputError(
            f"{table.label} has a column for each period ({listed(periods, 3)}), which does not say what it "
            f"holds; give one row for each period, or head the columns like observed_{periods[0]} and "
            f"expected_{periods[0]}",
            unquoted=f"{table.label} has periods among its headings; give one row for each outcome",
        )
