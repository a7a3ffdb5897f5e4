"""The former path of `analysis.fitting.estimates`."""

from surveillance_platform.analysis.fitting.estimates import likelihood_grid  # noqa: F401
