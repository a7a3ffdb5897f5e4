"""The former path of `inference.summary`."""

from surveillance_platform.inference.summary import MIN_ESS  # noqa: F401
