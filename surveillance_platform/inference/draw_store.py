"""The former path of `inference.draws`."""

from surveillance_platform.inference.draws import DrawStore  # noqa: F401
