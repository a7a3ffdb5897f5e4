"""The style that all figures share. Colours are Okabe and Ito's, which colour-blind readers tell apart."""

from __future__ import annotations

from typing import Any

from surveillance_platform.report.vega import alt

BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7"
INK, GREY, PALE = "#1A1A1A", "#6E6E6E", "#E8E8E8"
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE)
DASHED = [4, 3]
LABEL_WIDTH = 320
# Long names often differ only at their ends, as in "..., narrow definition".
SHORTENED = "truncate(datum.label || '', longest, 'center', '…')"

_TEXT = {"labelFontSize": 11, "titleFontSize": 12, "titleFontWeight": "normal"}
CONFIG: dict[str, Any] = {
    "font": "Helvetica, Arial, 'Liberation Sans', sans-serif",
    "params": [{"name": "longest", "value": 44}],  # of a name on an axis; the page lowers it on a phone
    "background": "white",
    "padding": 10,
    "view": {"stroke": None},
    "title": {
        "anchor": "start",
        "fontSize": 14,
        "subtitleFontSize": 12,
        "subtitlePadding": 5,
        "offset": 12,
        "limit": 900,
        "lineHeight": 19,
        "subtitleLineHeight": 15,
    },
    "axis": _TEXT | {"grid": False, "domainColor": GREY, "tickColor": GREY, "labelLimit": LABEL_WIDTH},
    "header": _TEXT
    | {"labelFontSize": 12, "labelFontWeight": "bold", "labelExpr": SHORTENED, "labelLimit": LABEL_WIDTH},
    "legend": _TEXT | {"orient": "bottom", "labelLimit": 320, "titleLimit": 400, "symbolOpacity": 1},
    "range": {"category": PALETTE},
}


def null_line(channel: str, at: float = 0) -> alt.Chart:
    """A dashed rule across a panel, at `x` or `y` equal to `at`."""
    once = alt.Chart().transform_aggregate(rows="count()").transform_calculate(no_effect=str(at))
    return once.mark_rule(color=GREY, strokeDash=DASHED).encode(**{channel: "no_effect:Q"})


def row_axis() -> alt.Axis:
    """Names down the side, with a pale line between their rows."""
    lines: dict[str, Any] = {"grid": True, "gridColor": PALE, "tickBand": "extent"}
    return alt.Axis(**lines, ticks=False, domain=False, labelPadding=6, labelExpr=SHORTENED)


def dotted_if_faulty() -> alt.StrokeDashValue:
    """A solid line where `status` is `ok`."""
    return alt.StrokeDashValue([2, 3], {"test": "datum.status == 'ok'", "value": [1, 0]})


def in_order(column: str) -> alt.EncodingSortField:
    """Sort labels by another column, so that no name has to be written into a specification."""
    return alt.EncodingSortField(column, op="min")
