"""Presets: defaults for other keys of `study.toml`. A key that is written wins."""

from collections.abc import Mapping
from typing import Any

ROBUST: dict[str, dict[str, Any]] = {
    "model": {"rank": "auto", "bias": "student_t", "shared_bias": True},
    "priors": {"mu_sd": 0.5, "tau_sd": 0.5, "bias_df": 4},
    "signal": {"test": "calibrated"},
}


def with_preset(values: Any) -> Any:
    """The values of `study.toml`, over the defaults of their preset. Wrong ones are left to be refused."""
    if not isinstance(values, Mapping) or values.get("preset") != "robust":
        return values
    written = {name: values.get(name, {}) for name in ROBUST}
    if not all(isinstance(section, Mapping) for section in written.values()):
        return values
    defaults = {name: dict(section) for name, section in ROBUST.items()}
    inference = written["model"].get("inference", "modular")
    if inference != "modular":  # the other kinds have none of the extensions
        defaults["model"] = {}
    if inference == "paper" or {"tau2_shape", "tau2_scale"} & set(written["priors"]):
        del defaults["priors"]["tau_sd"]
    return {**values, **{name: {**defaults[name], **written[name]} for name in ROBUST}}
