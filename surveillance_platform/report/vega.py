"""The bridge to the charting libraries: Altair's specifications, Vega's scripts, and rendering to images.

Two slow results are cached on disk, in the user's cache folder. Neither holds any of a study's data. Caching
the specifications saves a run about 1 s of CPU time, and caching the bundled scripts about 2.5 s.
"""

import gzip
import json
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec

import vl_convert
from platformdirs import user_cache_path

from surveillance_platform.hashes import code_hash, digest


class _LazyAltair:
    """Imports Altair on first use. The import is slow, and a run whose charts are cached never needs it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module("altair"), name)


if TYPE_CHECKING:
    import altair as alt
else:
    alt = _LazyAltair()

ROWS: Any = {"name": "rows"}
"""The named dataset that every chart draws. It is filled with the figure's rows for the chosen view."""

ChartSpec = dict[str, Any]
"""A chart as a Vega-Lite specification, with no rows, title or theme."""

_PRINT_PPI = 300
_Arguments = ParamSpec("_Arguments")


def cached_chart(build: Callable[_Arguments, "alt.TopLevelMixin"]) -> Callable[_Arguments, ChartSpec]:
    """Decorate a function that builds an Altair chart, so that it returns the chart's cached specification.

    The cache key is the `repr` of the arguments, so the chart must depend on nothing else. Pass only its
    layout that way. Numbers and labels go in `Figure.values`, so that later periods reuse the same entry.
    """

    @wraps(build)
    def spec(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> ChartSpec:
        call = repr((build.__module__, build.__name__, args, kwargs))
        return json.loads(_cached(call, lambda: json.dumps(build(*args, **kwargs).to_dict(validate=False))))

    return spec


@cache
def vega_bundle() -> str:
    """Vega, Vega-Lite and Vega-Embed as one script, escaped so that it can stand in a script element."""
    script = _read_or_make(
        bundle_path(),
        lambda: vl_convert.javascript_bundle(vl_version=_vega_lite_version()),  # type: ignore[call-arg]
    )
    return re.sub(r"<(?=/script|!--)", r"\\x3C", script, flags=re.IGNORECASE)


def bundle_path() -> Path:
    return _cache_folder() / f"vega-{version('vl-convert-python')}-{_vega_lite_version()}.js.gz"


def render(spec: dict[str, Any], image_format: str) -> bytes:
    """A whole specification as `svg`, `png` or `pdf`, drawn with no browser and no network."""
    # Vega shortens labels by UTF-16 units, and the converter fails on half a character, so characters that
    # take two units are spelled out.
    text = json.dumps(spec, ensure_ascii=False)
    text = re.sub("[\U00010000-\U0010ffff]", lambda found: f"[U+{ord(found[0]):X}]", text)
    svg = vl_convert.vegalite_to_svg(text, vl_version=_vega_lite_version(), allowed_base_urls=[])
    if image_format == "png":
        return vl_convert.svg_to_png(svg, ppi=_PRINT_PPI)
    return vl_convert.svg_to_pdf(svg) if image_format == "pdf" else svg.encode()


@cache
def _vega_lite_version() -> str:
    """The version that Altair writes for, such as `6.4`. It is cached so as not to import Altair."""
    return _cached("version", lambda: ".".join(alt.SCHEMA_VERSION.lstrip("v").split(".")[:2]))


def _cached(key: str, make: Callable[[], str]) -> str:
    """Cache text that depends only on `key`, on Altair's version and on the report's source code."""
    name = digest(code_hash(), version("altair"), key)[:32]
    return _read_or_make(_cache_folder() / "templates" / f"{name}.gz", make)


def _cache_folder() -> Path:
    return user_cache_path() / "surveillance-platform"


def _read_or_make(path: Path, make: Callable[[], str]) -> str:
    """The text of a cache file. If that is missing or damaged, make the text and try to save it there."""
    # Gzip's checksum catches a file that is damaged, or that another run is still writing.
    with suppress(OSError, EOFError, zlib.error):
        if content := gzip.decompress(path.read_bytes()):
            return content.decode()
    text = make()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(text.encode(), compresslevel=1, mtime=0))
    return text
