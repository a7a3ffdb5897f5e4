"""Each table's columns, types and descriptions, declared once. Storage, the UI and the docs read them."""

from surveillance_platform.tables import (
    bias,
    effects,
    evaluation,
    findings,
    fits,
    follow_up,
    inputs,
    scan,
    sequential,
    signals,
    truth,
)
from surveillance_platform.tables.declaration import LOOK, PAIR, Column, Table

_MODULES = inputs, bias, effects, sequential, signals, findings, follow_up, scan, evaluation, truth, fits
TABLES: dict[str, Table] = {
    table.name: table for module in _MODULES for table in vars(module).values() if isinstance(table, Table)
}

__all__ = ["LOOK", "PAIR", "TABLES", "Column", "Table"]
