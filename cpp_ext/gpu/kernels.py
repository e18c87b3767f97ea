"""Runs one CUDA operator on NumPy arrays, to check and time it. docs/kernels.md lists them.

Every buffer lies between guard bytes: a write to them is reported, and a read of them gives NaN.
"""

import ctypes
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .layouts import LAYOUTS, from_layout, stored_shape, to_layout

Array = NDArray[Any]

TYPES = ("float32", "float16", "int32", "uint8", "int8", "uint16", "int16")  # `Type` in operator.h
# Where each plugin's feature maps begin and end among its inputs. The rest are FP32 or INT32.
PLUGIN_FEATURES = {
    "SwathChannelGate": slice(0, 1),
    "SwathSpatialGate": slice(0, 1),
    "SwathCellPool": slice(0, 1),
    "SwathLevelFusion": slice(2, None),
    "SwathRoiAlign": slice(4, None),
}
_SETTINGS = 6
_GUARD = 4096
_POISON = 0xFF


class KernelError(Exception):
    """The operator refused its inputs, the GPU failed, or it wrote what it must not."""


@dataclass(frozen=True, eq=False)
class Call:
    operator: str
    inputs: Sequence[Array]
    settings: Mapping[str, float] = field(default_factory=dict)
    dtype: str = "float32"
    """The output's type."""
    filled: int | None = None
    """An input that the operator writes. The array is updated in place."""
    feature_layout: str = "linear"
    """How the features lie on the device. Here they, and the result, are always NCHW."""
    output_layout: str = "linear"

    def input_layouts(self) -> list[str]:
        indices = range(len(self.inputs))
        features = indices[PLUGIN_FEATURES.get(self.operator, slice(0))]
        return [self.feature_layout if index in features else "linear" for index in indices]


class _CudaTensorStruct(ctypes.Structure):
    _fields_ = (
        ("data", ctypes.c_void_p),
        ("type", ctypes.c_int32),
        ("rank", ctypes.c_int32),
        ("dims", ctypes.c_int64 * 4),
        ("layout", ctypes.c_int32),
    )


class _CallStruct(ctypes.Structure):
    _fields_ = (
        ("settings", ctypes.POINTER(ctypes.c_double)),
        ("inputs", ctypes.POINTER(_CudaTensorStruct)),
        ("count", ctypes.c_int32),
        ("output", _CudaTensorStruct),
        ("workspace", ctypes.c_void_p),
        ("stream", ctypes.c_void_p),
    )


class Kernels:
    def __init__(self, library: Path, guarded: bool = True) -> None:
        """Load a library. Turn `guarded` off for a memory checker, which takes guards for data."""
        self._library = ctypes.CDLL(str(library))
        self._guard = _GUARD if guarded else 0

    def run(self, call: Call, skew: int = 0) -> Array:
        """Run a call, with each array starting `skew` items past an aligned address."""
        return self._execute(call, skew, timed=0)[0]

    def seconds(self, call: Call, repeats: int) -> float:
        """Measure the mean time of a run, with the data already on the device."""
        return self._execute(call, skew=0, timed=repeats)[1] / repeats

    def copy_bandwidth(self, size: int, repeats: int) -> float:
        """Measure the bytes read and written a second when the device copies `size` bytes."""
        with ExitStack() as stack:
            source = self._allocate(size, stack)
            target = self._allocate(size, stack)
            first_byte = np.zeros(1, np.uint8)

            def copy(count: int) -> float:
                start = time.perf_counter()
                for _ in range(count):
                    self._copy(target, source, size)
                # A copy within the device is only queued. One to the host waits for them all.
                self._copy(first_byte.ctypes.data, target, 1)
                return time.perf_counter() - start

            copy(repeats)  # which raises an idle GPU's clocks
            return 2 * size * repeats / copy(repeats)

    def _execute(self, call: Call, skew: int, timed: int) -> tuple[Array, float]:
        name = call.operator.encode()
        with ExitStack() as stack:
            tensors = (_CudaTensorStruct * len(call.inputs))()
            for index, layout in enumerate(call.input_layouts()):
                array = call.inputs[index]
                address = self._upload(to_layout(array, layout), skew, stack)
                dims = (*array.shape, 1, 1, 1, 1)[:4]
                kind = TYPES.index(array.dtype.name)
                tensors[index] = _CudaTensorStruct(
                    address, kind, array.ndim, dims, LAYOUTS.index(layout)
                )
            output = _CudaTensorStruct(
                type=TYPES.index(call.dtype), layout=LAYOUTS.index(call.output_layout)
            )
            request = _CallStruct(self._settings(call), tensors, len(tensors), output)
            scratch = ctypes.c_size_t()
            self._call("prepare", name, ctypes.byref(request), ctypes.byref(scratch))
            result = np.empty(stored_shape(request.output.dims, call.output_layout), call.dtype)
            result.reshape(-1).view(np.uint8)[:] = _POISON
            request.output.data = self._upload(result, skew, stack)
            request.workspace = self._upload(np.full(scratch.value, _POISON, np.uint8), 0, stack)
            self._call("run", name, ctypes.byref(request), 1)
            start = time.perf_counter()
            self._call("run", name, ctypes.byref(request), timed)
            seconds = time.perf_counter() - start
            self._copy(result.ctypes.data, request.output.data, result.nbytes)
            if call.filled is not None:
                array = call.inputs[call.filled]
                self._copy(array.ctypes.data, tensors[call.filled].data, array.nbytes)
        result, padding = from_layout(result, call.output_layout, request.output.dims[1])
        if padding.any():
            raise KernelError("a kernel left the padding of its result other than zero")
        return result, seconds

    def _settings(self, call: Call) -> Any:
        names = (ctypes.c_char_p * _SETTINGS)()
        values = (ctypes.c_double * _SETTINGS)()
        self._call("settings", call.operator.encode(), names, values)
        known = [name.decode() for name in names if name]
        for name, value in call.settings.items():
            if name not in known:
                raise KernelError(f"{call.operator} has no setting {name}; it has {known}")
            values[known.index(name)] = value
        return values

    def _allocate(self, size: int, stack: ExitStack) -> int:
        pointer = ctypes.c_void_p()
        self._call("allocate", ctypes.byref(pointer), ctypes.c_size_t(max(size, 1)))
        stack.callback(self._call, "free", pointer)
        return pointer.value or 0

    def _upload(self, array: Array, skew: int, stack: ExitStack) -> int:
        """Copy to the device. Closing `stack` checks the guards, then frees the memory."""
        before = self._guard + skew * array.itemsize
        image = np.full(before + array.nbytes + self._guard, _POISON, np.uint8)
        inside = slice(before, before + array.nbytes)
        image[inside] = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        address = self._allocate(image.nbytes, stack)
        self._copy(address, image.ctypes.data, image.nbytes)

        def check_guards() -> None:
            self._copy(image.ctypes.data, address, image.nbytes)
            image[inside] = _POISON
            if (image != _POISON).any():
                raise KernelError("a kernel wrote outside its buffers")

        stack.callback(check_guards)
        return address + before

    def _copy(self, to: int, source: int, size: int) -> None:
        self._call("copy", ctypes.c_void_p(to), ctypes.c_void_p(source), ctypes.c_size_t(size))

    def _call(self, name: str, *arguments: object) -> None:
        function = self._library[f"swath_cuda_{name}"]
        function.restype = ctypes.c_char_p
        if fault := function(*arguments):
            raise KernelError(fault.decode())
