"""Altair, imported only when a chart is built."""

from importlib import import_module
from typing import TYPE_CHECKING, Any


class _Altair:
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module("altair"), name)


if TYPE_CHECKING:
    import altair as alt
else:
    alt = _Altair()

__all__ = ["alt"]
