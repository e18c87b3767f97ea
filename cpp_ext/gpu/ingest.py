"""The Python face of the CUDA ingest kernel. The structures mirror cuda/ingest.cuh."""

import ctypes
from collections.abc import Sequence
from ctypes import c_int32, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..ingest.native import RAW_TYPES, plan_tables
from ..ingest.plan import Counts, IngestPlan, as_float32
from .kernels import TYPES, Call, KernelError, Kernels

_REPAIR_WORDS = 8
_VALID, _SATURATED, _DRIFTED = 1, 2, 4  # `Status` in cuda/ingest.cuh


class _CudaIngestStruct(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("limits", "band", "taps", "repairs", "gain", "bias")),
        *((name, c_int32) for name in ("raw_bands", "bands", "samples", "encoded")),
    )


class _Lines(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("raw", "encoded", "statuses")),
        *((name, c_int32) for name in ("count", "type")),
    )


def reads(dtype: np.dtype[Any]) -> bool:
    """Tell whether the kernel takes raw values of this type as they are."""
    return dtype.isnative and dtype.name in RAW_TYPES


def device_tables(plan: IngestPlan) -> list[NDArray[Any]]:
    """Return limits, bands, taps, repairs, gains and biases. The last three need a profile."""
    bands, taps, *profile = plan_tables(plan)
    nothing = np.zeros((0, 0, 0), np.float32)
    repairs, gain, bias = profile or (np.zeros(0, np.int32), nothing, nothing)
    limits = as_float32(plan.ignore_value), as_float32(plan.saturation), *plan.encoding.clip
    return [
        np.array(limits, np.float32),
        *(table.view(np.int32).reshape(len(table), -1) for table in (bands, taps)),
        repairs.view(np.int32).reshape(len(repairs), _REPAIR_WORDS),
        *(frame.reshape(1, len(frame), plan.samples) for frame in (gain, bias)),
    ]


def read_statuses(statuses: NDArray[np.uint8], valid: NDArray[np.bool_]) -> Counts:
    """Count the kernel's flags and fill `valid`, which may be the same memory."""
    good, saturated, drifted = (
        int(np.count_nonzero(statuses & flag)) for flag in (_VALID, _SATURATED, _DRIFTED)
    )
    np.bitwise_and(statuses, _VALID, out=valid.view(np.uint8))
    return Counts(statuses.size - good, saturated, drifted)


class Launcher:
    """Queues the kernel on a stream. Every address is the device's."""

    def __init__(self, library: Path, plan: IngestPlan, tables: Sequence[int]) -> None:
        """Load the kernel. `tables` are the addresses of `device_tables(plan)`, 0 if empty."""
        try:
            self._function = ctypes.CDLL(str(library)).swath_cuda_ingest
        except OSError as error:
            raise KernelError(str(error)) from error
        self._function.restype = ctypes.c_char_p
        self._raw_type = TYPES.index(plan.dtype.name)
        encoded = TYPES.index(plan.encoding.dtype.name)
        self._plan = _CudaIngestStruct(*tables, plan.raw_bands, plan.bands, plan.samples, encoded)

    def __call__(self, count: int, raw: int, encoded: int, statuses: int, stream: int) -> None:
        lines = _Lines(raw, encoded, statuses, count, self._raw_type)
        if fault := self._function(ctypes.byref(self._plan), ctypes.byref(lines), c_void_p(stream)):
            raise KernelError(fault.decode())


def ingest_call(plan: IngestPlan, raw: NDArray[Any]) -> Call:
    """Make the call that gives `[lines, samples, bands, 1]`. Its last input gets the statuses."""
    with np.errstate(over="ignore"):
        raw = raw.astype(raw.dtype.name if raw.dtype.name in RAW_TYPES else "float32", copy=False)
    inputs = [raw, *device_tables(plan), np.zeros((len(raw), plan.samples), np.uint8)]
    return Call("SwathIngest", inputs, dtype=plan.encoding.dtype.name, filled=len(inputs) - 1)


class CudaIngest:
    """For checking the kernel between guard bytes: it copies the tables on every call."""

    name = "cuda"

    def __init__(self, plan: IngestPlan, kernels: Kernels) -> None:
        self.plan = plan
        self._kernels = kernels

    def __call__(
        self, raw: NDArray[Any], encoded: NDArray[Any], valid: NDArray[np.bool_]
    ) -> Counts:
        call = ingest_call(self.plan, raw)
        encoded[:] = self._kernels.run(call)[..., 0]
        return read_statuses(call.inputs[-1], valid)
