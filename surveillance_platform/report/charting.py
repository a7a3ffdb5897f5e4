"""Altair, imported only when a chart is built: that takes longer than all the rest of a small report."""

import json
from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import TYPE_CHECKING, Any, ParamSpec

from surveillance_platform.report.keeping import kept_for


class _Altair:
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module("altair"), name)


if TYPE_CHECKING:
    import altair as alt
else:
    alt = _Altair()

__all__ = ["ROWS", "Drawing", "alt", "drawing", "vega_lite_version"]

ROWS: Any = {"name": "rows"}
"""A chart built on this is given its figure's rows, less those that the selectors rule out."""

Drawing = dict[str, Any]
"""A chart as a Vega-Lite specification, with no rows, title or theme."""

_Shape = ParamSpec("_Shape")


def drawing(build: Callable[_Shape, "alt.TopLevelMixin"]) -> Callable[_Shape, Drawing]:
    """For a function that makes a chart from the `repr` of its arguments, and from nothing else.

    The chart is kept between runs. So that the next period and the next study find it, the arguments give
    only its shape: numbers and labels reach it as a figure's `values`.
    """

    @wraps(build)
    def draw(*args: _Shape.args, **kwargs: _Shape.kwargs) -> Drawing:
        call = repr((build.__module__, build.__name__, args, kwargs))
        return json.loads(kept_for(call, lambda: json.dumps(build(*args, **kwargs).to_dict(validate=False))))

    return draw


@cache
def vega_lite_version() -> str:
    """The one that Altair writes for, as `6.4`."""
    return kept_for("version", lambda: ".".join(alt.SCHEMA_VERSION.lstrip("v").split(".")[:2]))
