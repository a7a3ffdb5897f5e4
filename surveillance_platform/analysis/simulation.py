"""The released home of `read_truth`. The simulations are in the package `simulation`."""

from surveillance_platform.inputs.truth import read_truth

__all__ = ["read_truth"]
