"""Lets the GPU address a NumPy array. The caller's CUDA context must be current.

This asks the driver itself, because PyCUDA 2026.1's `register_host_memory` crashes.
"""

import ctypes
import functools
from typing import Any

from numpy.typing import NDArray

from .kernels import KernelError

_DEVICE_MAP = 2  # CU_MEMHOSTREGISTER_DEVICEMAP


def lock(array: NDArray[Any]) -> int:
    """Page-lock and map `array`, whose pages hold nothing else. Return its address on the GPU."""
    start = ctypes.c_void_p(array.ctypes.data)
    mapped = ctypes.c_uint64()
    _call("cuMemHostRegister_v2", start, ctypes.c_size_t(array.nbytes), _DEVICE_MAP)
    _call("cuMemHostGetDevicePointer_v2", ctypes.byref(mapped), start, 0)
    return mapped.value


def unlock(array: NDArray[Any]) -> None:
    _call("cuMemHostUnregister", ctypes.c_void_p(array.ctypes.data))


@functools.cache
def _driver() -> ctypes.CDLL:
    return ctypes.CDLL("libcuda.so.1")


def _call(name: str, *arguments: object) -> None:
    if status := _driver()[name](*arguments):
        raise KernelError(f"{name} gave CUDA error {status}")
