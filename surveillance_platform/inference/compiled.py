"""The former path of `inference.jit.kernels`."""

from surveillance_platform.inference.jit.kernels import cached  # noqa: F401
