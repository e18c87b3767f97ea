"""Memory for the native kernels."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

CACHE_LINE = 64
Zeros = Callable[[tuple[int, ...], np.dtype[Any]], NDArray[Any]]
"""An allocator: `aligned_zeros`, or one whose memory a GPU can address."""


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Allocate zeros on a cache line. Every page is touched now, so memory use stays flat."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.full(size + CACHE_LINE, 0, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)
