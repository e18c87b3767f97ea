"""The Python face of the fused ingest kernel. The structures mirror cpu/ingest/plan.h."""

import ctypes
import platform
from ctypes import c_float, c_int32, c_int64, c_void_p
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.sensor.profile import SensorProfile
from ..buffers import aligned_zeros
from ..loader import load_library
from .plan import Counts, IngestPlan, as_float32, find_repairs
from .reference import NumpyIngest

_ARM = platform.machine() in ("aarch64", "arm64")
KERNELS = ("portable", "neon") if _ARM else ("portable", "avx2", "avx512")
TYPES = ("uint8", "int8", "uint16", "int16", "float32")
RAW_TYPES = ("uint8", "uint16", "int16", "float32")
_TAP = np.dtype([("band", "i4"), ("weight", "f4")])
_REPAIR = np.dtype(
    [("sample", "i4"), ("source", "i4", 2), ("gain", "f4", 2), ("offset", "f4", 2), ("share", "f4")]
)
_BAND = np.dtype(
    [("taps", "i4", 2), ("repairs", "i4", 2), ("required", "i4")]
    + [(name, "f4") for name in ("low", "high", "gain", "offset", "fill")]
)


class _IngestStruct(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("samples", "raw_bands", "bands")),
        *((name, c_int32) for name in ("raw_type", "encoded_type", "has_ignore")),
        *((name, c_float) for name in ("ignore", "saturation", "clip_low", "clip_high")),
        *((name, c_void_p) for name in ("band", "taps", "repairs", "pixel_gain", "bias")),
    )


def native_kernels() -> tuple[str, ...]:
    """List the kernels that this install and processor can run, fastest last."""
    library = load_library("ingest")
    return KERNELS[: library.swath_ingest_best_kernel() + 1] if library else ()


def open_ingest(plan: IngestPlan) -> "NativeIngest | NumpyIngest":
    """Open the fastest kernel there is. Its `name` says which."""
    kernels = native_kernels()
    return NativeIngest(plan, kernels[-1]) if kernels else NumpyIngest(plan)


class NativeIngest:
    def __init__(self, plan: IngestPlan, kernel: str) -> None:
        library = load_library("ingest")
        if library is None or kernel not in native_kernels():
            raise ValueError(f"asked for the {kernel} kernel; available: {native_kernels()}")
        self.plan = plan
        self.name = kernel
        self._kernel = KERNELS.index(kernel)
        self._raw_type = np.dtype(plan.dtype.name if plan.dtype.name in RAW_TYPES else "float32")
        self._tables = plan_tables(plan)  # the structure below only points at these
        self._plan = _IngestStruct(
            plan.samples,
            plan.raw_bands,
            plan.bands,
            TYPES.index(self._raw_type.name),
            TYPES.index(plan.encoding.dtype.name),
            plan.ignore_value is not None,
            as_float32(plan.ignore_value),
            as_float32(plan.saturation),
            *plan.encoding.clip,
            *(table.ctypes.data for table in self._tables),
        )
        library.swath_ingest_scratch_bytes.restype = c_int64
        scratch_bytes = library.swath_ingest_scratch_bytes(ctypes.byref(self._plan))
        self._scratch = aligned_zeros((scratch_bytes,), np.dtype(np.uint8))
        self._call = library.swath_ingest
        self._call.argtypes = (c_void_p, c_int32, c_void_p, c_int64, *[c_void_p] * 4)
        self._call.restype = None

    def encode_as(self, plan: IngestPlan) -> None:
        """Go on with a plan that differs only in its encoding, its range and its fill."""
        self.plan = plan
        self._plan.clip_low, self._plan.clip_high = plan.encoding.clip
        _set_encoding(self._tables[0], plan)

    def __call__(
        self, raw: NDArray[Any], encoded: NDArray[Any], valid: NDArray[np.bool_]
    ) -> Counts:
        plan = self.plan
        lines = len(raw)
        if raw.dtype != self._raw_type or not (raw.flags.c_contiguous and raw.flags.aligned):
            with np.errstate(over="ignore"):
                raw = raw.astype(self._raw_type, order="C")
        _check(raw, (lines, plan.raw_bands, plan.samples), self._raw_type)
        _check(encoded, (lines, plan.samples, plan.bands), plan.encoding.dtype)
        _check(valid, (lines, plan.samples), np.dtype(bool))
        counts = (c_int64 * 3)()
        buffers = encoded.ctypes.data, valid.ctypes.data, self._scratch.ctypes.data
        self._call(ctypes.byref(self._plan), self._kernel, raw.ctypes.data, lines, *buffers, counts)
        return Counts(*counts)


def _check(array: NDArray[Any], shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if array.shape != shape or array.dtype != dtype or not array.flags.c_contiguous:
        raise ValueError(f"expected contiguous {dtype} {shape}, got {array.dtype} {array.shape}")


def _spans(owners: NDArray[np.intp], count: int) -> NDArray[np.intp]:
    """Return where each owner's entries begin and end in a list sorted by owner."""
    return np.searchsorted(owners, np.arange(count)[:, None] + (0, 1))


def _set_encoding(bands: NDArray[Any], plan: IngestPlan) -> None:
    bands["low"], bands["high"], bands["fill"] = plan.low, plan.high, plan.fill
    bands["gain"], bands["offset"] = plan.encoding.gain, plan.encoding.offset


def plan_tables(plan: IngestPlan) -> list[NDArray[Any]]:
    """Build the tables of bands and taps; with a profile also repairs, pixel gains and biases."""
    profile = plan.profile
    bands = np.zeros(plan.bands, _BAND)
    bands["required"] = plan.required
    _set_encoding(bands, plan)
    output, source = np.nonzero(profile.weights) if profile else (np.arange(plan.bands),) * 2
    bands["taps"] = _spans(output, plan.bands)
    taps = np.zeros(len(source), _TAP)
    taps["band"] = source
    if profile is None:
        return [bands, taps]
    taps["weight"] = profile.weights[output, source]
    owners, repairs = _repair_table(profile)
    bands["repairs"] = _spans(owners, plan.bands)
    # Every step is linear, so the dark frame can be resampled once instead of with each line.
    bias = profile.offset[:, None] - profile.weights @ (profile.dark.astype(float) * profile.gain)
    gains, biases = (aligned_zeros(f.shape, np.dtype(np.float32)) for f in (profile.gain, bias))
    gains[:], biases[:] = profile.gain, bias
    return [bands, taps, repairs, gains, biases]


def _repair_table(profile: SensorProfile) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """Return one entry for each bad pixel in each output band it feeds, and those bands."""
    found = find_repairs(profile)
    output, which = np.nonzero((profile.weights != 0)[:, found.band])
    band, sides = found.band[which, None], found.sides[which]
    table = np.zeros(len(which), _REPAIR)
    table["sample"], table["share"] = found.sample[which], found.first_share[which]
    table["source"] = band * profile.samples + sides
    table["gain"] = profile.weights[output[:, None], band] * profile.gain[band, sides]
    table["offset"] = -table["gain"] * profile.dark[band, sides]
    return output, table
