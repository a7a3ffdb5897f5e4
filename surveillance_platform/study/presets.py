"""Presets: defaults for other keys of `study.toml`. A key that is written wins."""

from collections.abc import Mapping
from typing import Any

ORIGINAL: dict[str, dict[str, Any]] = {
    "model": {"rank": 2, "bias": "normal", "shared_bias": None},
    "priors": {"mu_sd": 0.2, "tau_sd": None, "bias_df": 3},
    "signal": {"test": "probability"},
}
"""The paper's model, priors and rule. The settings' own defaults are those of `"robust"`."""


def with_preset(values: Any) -> Any:
    """Fill in the preset's defaults under the values of `study.toml`. Invalid values pass unchanged."""
    if not isinstance(values, Mapping):
        return values
    written = {name: values.get(name, {}) for name in ORIGINAL}
    if not all(isinstance(section, Mapping) for section in written.values()):
        return values
    defaults: dict[str, dict[str, Any]] = {}
    if {"tau2_shape", "tau2_scale"} & set(written["priors"]):
        defaults["priors"] = {"tau_sd": None}
    inference = written["model"].get("inference", "modular")
    if inference != "modular":  # joint and paper inference support none of the model's extensions
        defaults["model"] = ORIGINAL["model"]
    if inference == "paper":
        defaults["priors"] = ORIGINAL["priors"]
    if values.get("preset") == "original":
        defaults = ORIGINAL
    return {**values, **{name: {**section, **written[name]} for name, section in defaults.items()}}
