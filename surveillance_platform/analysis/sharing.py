"""The former path of `analysis.site_summary`."""

from surveillance_platform.analysis.site_summary import count_masked, shared_likelihoods  # noqa: F401
