"""Bias-corrected Bayesian surveillance of many exposure-outcome pairs. Start with `fit`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from surveillance_platform.errors import InputError, SamplingError, SettingsError, SurveillanceError
from surveillance_platform.version import VERSION as __version__

if TYPE_CHECKING:
    from surveillance_platform.analysis.api import FitResult, fit
    from surveillance_platform.planning.api import plan
    from surveillance_platform.scanning.api import scan

__all__ = [
    "FitResult",
    "InputError",
    "SamplingError",
    "SettingsError",
    "SurveillanceError",
    "__version__",
    "fit",
    "plan",
    "scan",
]
_HOMES = {"FitResult": "analysis.api", "fit": "analysis.api", "plan": "planning.api", "scan": "scanning.api"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that commands that fit nothing never import Numba.
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
