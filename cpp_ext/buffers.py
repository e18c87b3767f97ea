"""Memory for the native kernels."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Starts on a cache line. Every page is touched now, so memory does not grow under load."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.full(size + CACHE_LINE, 0, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)
