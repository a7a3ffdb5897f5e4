"""Names for the types of NumPy arrays, and the allocation of the samplers' work arrays."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
Indices = NDArray[np.uint64]  # unsigned, so that indexing by them needs no check for negatives

_MARGIN = 24  # numbers left free between two work arrays


class Arena:
    """Allocates work arrays from blocks of at least `size` numbers, so the system can use large pages.

    Arrays are padded, so that two of them never share a cache line or a vector load.
    """

    def __init__(self, size: int = 0) -> None:
        self._size, self._free = size, np.empty(0)

    def full(self, shape: int | tuple[int, ...], value: float | Floats | None = None) -> Floats:
        """A new array of zeros, or filled with `value`."""
        size = shape if isinstance(shape, int) else math.prod(shape)
        taken = size + -size % 8 + _MARGIN
        if taken > len(self._free):
            block = np.zeros(max(self._size, taken) + _MARGIN)
            self._free = block[_MARGIN - block.ctypes.data % 64 // 8 :]
        array, self._free = self._free[:size].reshape(shape), self._free[taken:]
        if value is not None:
            array[...] = value
        return array


def full(shape: int | tuple[int, ...], value: float | Floats | None = None) -> Floats:
    """Allocate one padded work array."""
    return Arena().full(shape, value)
