"""Files to validated frames. `reading` takes them through `containers`, `rows`, `assembly` and `shapes`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from surveillance_platform.inputs.study_data import StudyData

if TYPE_CHECKING:
    from surveillance_platform.inputs.reading import Source, read_inbox, read_source

__all__ = ["Source", "StudyData", "read_inbox", "read_source"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that listing an inbox loads no reader.
    if name in __all__:
        return getattr(import_module(f"{__name__}.reading"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
