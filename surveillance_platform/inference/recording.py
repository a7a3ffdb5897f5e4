"""The former path of `inference.draws`."""

from surveillance_platform.inference.draws import layout_of  # noqa: F401
