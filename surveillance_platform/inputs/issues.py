"""The log of what was repaired or left out, and helpers for messages that name a row."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import FILE, ROW
from surveillance_platform.tables.inputs import INPUT_ISSUES

Severity = Literal["info", "warning", "left_out"]


class AmbiguousInput(InputError):
    """The files are ambiguous. Each of `lines` is a setting under [input] that would resolve that."""

    def __init__(self, message: str, *lines: str) -> None:
        super().__init__(message)
        self.lines = lines


class Issue(NamedTuple):
    file: str
    row: int | None
    message: str
    severity: Severity


@dataclass
class Issues:
    found: list[Issue] = field(default_factory=list)

    def add(self, severity: Severity, file: str, row: int | None, message: str) -> None:
        self.found.append(Issue(file, row, message, severity))

    def per_pair(self, severity: Severity, rows: pl.DataFrame, message: str) -> None:
        """One issue for each of `rows`, naming its pair. `message` may name their columns in braces."""
        for row in rows.iter_rows(named=True):
            self.add(severity, row[FILE], row[ROW], f"{pair(row)}: {message.format_map(row)}")

    def per_file(self, severity: Severity, rows: pl.DataFrame, message: str) -> None:
        """Add one issue for each file among `rows`, giving its first such row and their number."""
        if rows.height:
            by_file = rows.group_by(FILE).agg(pl.col(ROW).min(), count=pl.col(ROW).n_unique())
            for file, row, count in by_file.iter_rows():
                self.add(severity, file, row, message + and_more(count))

    def frame(self) -> pl.DataFrame:
        if not self.found:
            return INPUT_ISSUES.empty()
        distinct = list(dict.fromkeys(self.found))
        return INPUT_ISSUES.conform(pl.DataFrame(distinct, schema=INPUT_ISSUES.schema, orient="row"))


def and_more(count: int) -> str:
    return f" (and {counted(count - 1, 'more row')})" if count > 1 else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(values: list[Any], most: int = 20) -> str:
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(shortened(value) for value in values[:most]) + rest


def shortened(value: object, most: int = 60) -> str:
    text = str(value)
    return text if len(text) <= most else text[:most] + "..."


def place(row: Mapping[str, Any]) -> str:
    return f"{row[FILE]}, row {row[ROW]}"


def pair(row: Mapping[str, Any]) -> str:
    parts = {
        "exposure": row.get("exposure_id") or row.get("exposure_ids") or row.get("target_id"),
        "outcome": row.get("outcome_id"),
        "period": row.get("period_id"),
        "database": row.get("database_id"),
    }
    return ", ".join(f"{name} {value}" for name, value in parts.items() if value is not None)


def refuse(rows: pl.DataFrame, is_faulty: pl.Series, message: str) -> None:
    """Raise for the first faulty row, if there is one. `message` may name its columns in braces."""
    if is_faulty.any():
        faulty = rows.filter(is_faulty)
        row = faulty.row(0, named=True)
        cells = {name: shortened(value) for name, value in row.items()}
        where, hidden = place(row) + and_more(faulty.height), dict.fromkeys(row, "...")
        raise InputError(*(f"{where}: {message.format_map(each)}" for each in (cells, hidden)))
