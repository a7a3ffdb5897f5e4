"""The former path of `analysis.roles`."""

from surveillance_platform.analysis.roles import screen_controls  # noqa: F401
