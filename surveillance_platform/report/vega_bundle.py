"""The JavaScript that draws the page's figures. Bundling it takes seconds, so it is kept between runs."""

import re
from functools import cache
from importlib.metadata import version
from pathlib import Path

from surveillance_platform.report.charting import vega_lite_version
from surveillance_platform.report.keeping import cache_folder, kept


@cache
def vega_bundle() -> str:
    """Vega, Vega-Lite and Vega-Embed, with nothing in them that would end a script element."""
    return re.sub(r"<(?=/script|!--)", r"\\x3C", kept(bundle_path(), _bundle), flags=re.IGNORECASE)


def bundle_path() -> Path:
    return cache_folder() / f"vega-{version('vl-convert-python')}-{vega_lite_version()}.js.gz"


def _bundle() -> str:
    import vl_convert

    return vl_convert.javascript_bundle(vl_version=vega_lite_version())  # type: ignore[call-arg]
