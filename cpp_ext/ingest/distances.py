"""Squared distances of encoded pixels from their nearest centre. Mirrors cpu/ingest/plan.h."""

import ctypes
from ctypes import c_int32, c_int64, c_void_p
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.normalisation import Floats
from ...formats.text.values import Values
from ..loader import load_library
from .native import KERNELS, TYPES, native_kernels

_PANEL_ROWS, _SCRATCH_FLOATS = 6, 32


class _DistancesStruct(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("bands", "encoded_type", "panels", "whitening_panels")),
        *((name, c_void_p) for name in ("middle", "weights", "ends", "lengths")),
    )


class Distances:
    """Of `whitening @ (pixel - middle)` from the nearest of `centres`. Not thread-safe."""

    def __init__(
        self,
        middle: Values,
        whitening: Values,
        centres: Values,
        dtype: np.dtype[Any],
        kernel: str | None = None,
    ) -> None:
        """A lower triangular `whitening` is quickest. `kernel` may also be "numpy", the oracle."""
        self._dtype = dtype
        self._middle = middle.astype(np.float32)
        # The square is |z|^2 - 2 c.z + |c|^2, and the last centre fills its panel.
        centres = np.pad(centres, ((0, -len(centres) % _PANEL_ROWS), (0, 0)), "edge")
        padded = np.pad(whitening, ((0, -len(whitening) % _PANEL_ROWS), (0, 0)))
        self._rows = np.concatenate([padded, -2 * centres @ whitening]).astype(np.float32)
        self._lengths = np.square(centres).sum(axis=1).astype(np.float32)
        self._kernel = kernel or ("numpy", *native_kernels())[-1]
        panels = self._rows.reshape(-1, _PANEL_ROWS, len(middle)).swapaxes(1, 2).copy()
        ends = (panels.any(axis=2) * np.arange(1, len(middle) + 1)).max(axis=1).astype(np.int32)
        self._tables = self._middle, panels, ends, self._lengths  # the structure points at these
        self._plan = _DistancesStruct(
            len(middle),
            TYPES.index(dtype.name),
            len(panels),
            len(padded) // _PANEL_ROWS,
            *(table.ctypes.data for table in self._tables),
        )
        self._scratch = np.zeros((len(middle), _SCRATCH_FLOATS), np.float32)

    def __call__(self, pixels: NDArray[Any]) -> Floats:
        """Take `[n, bands]`, and return `[n]`."""
        if pixels.shape[1:] != self._middle.shape or pixels.dtype != self._dtype:
            raise ValueError(f"expected {self._dtype} [n, {len(self._middle)}]")
        library = load_library("ingest")
        if self._kernel == "numpy" or library is None:
            with np.errstate(all="ignore"):
                sums = self._rows @ (pixels - self._middle).T
                whitened, products = np.split(sums, [len(sums) - len(self._lengths)])
                nearest = (products + self._lengths[:, None]).min(axis=0)
                return np.asarray(np.einsum("ij,ij->j", whitened, whitened) + nearest)
        pixels = np.ascontiguousarray(pixels)
        squares = np.empty(len(pixels), np.float32)
        call = library.swath_distances
        call.argtypes = c_void_p, c_int32, c_void_p, c_int64, c_void_p, c_void_p
        call.restype = None
        buffers = self._scratch.ctypes.data, squares.ctypes.data
        kernel = KERNELS.index(self._kernel)
        call(ctypes.byref(self._plan), kernel, pixels.ctypes.data, len(pixels), *buffers)
        return squares
