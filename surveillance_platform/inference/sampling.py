"""The former path of `inference.sampler`."""

from surveillance_platform.inference.sampler import Run, draw_chunks, start_chains  # noqa: F401
