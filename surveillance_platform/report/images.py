"""A figure's specification as SVG, PNG or PDF, drawn with no browser and no network."""

import json
import re
from typing import Any

import vl_convert

from surveillance_platform.report.charting import vega_lite_version

_PRINT_PPI = 300


def render(spec: dict[str, Any], image_format: str, ppi: float = _PRINT_PPI) -> bytes:
    """`image_format` is `svg`, `png` or `pdf`. A PNG has one pixel for each of the page's at 72 `ppi`."""
    # Vega shortens labels by UTF-16 units, and the converter fails on half a character, so those that take
    # two units are spelled out.
    text = json.dumps(spec, ensure_ascii=False)
    text = re.sub("[\U00010000-\U0010ffff]", lambda found: f"[U+{ord(found[0]):X}]", text)
    svg = vl_convert.vegalite_to_svg(text, vl_version=vega_lite_version(), allowed_base_urls=[])
    if image_format == "png":
        return vl_convert.svg_to_png(svg, ppi=ppi)
    return vl_convert.svg_to_pdf(svg) if image_format == "pdf" else svg.encode()
