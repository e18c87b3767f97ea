"""Runs a `PixelPlan` on the native engine. The structures mirror cpu/engine/pixels/api.h."""

import ctypes
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.model.pixel_plan import OPERATIONS, PixelPlan, Step
from ...formats.normalisation import Floats
from .library import library

_TREE_INDICES = ("roots", "targets", "features", "children", "missing")


class _StepStruct(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int32) for name in ("op", "places", "inputs", "outputs")),
        *((name, ctypes.c_int32) for name in ("trees", "splits", "leaves", "leaf_width")),
        *((name, ctypes.c_void_p) for name in ("first", "second", "results", "weights")),
        *((name, ctypes.c_void_p) for name in (*_TREE_INDICES, "thresholds")),
    )


class _PlanStruct(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int32) for name in ("bands", "planes", "constant_count")),
        *((name, ctypes.c_int32) for name in ("step_count", "classes")),
        *((name, ctypes.c_void_p) for name in ("constants", "steps", "scores")),
    )


class _Arrays(list[NDArray[Any]]):
    """Keeps arrays alive while the engine copies them."""

    def address(self, values: NDArray[Any], dtype: type = np.int32) -> int:
        self.append(np.ascontiguousarray(values, dtype))
        return int(self[-1].ctypes.data)


class PixelEngine:
    """Not thread-safe. `portable` takes the kernels that every processor runs."""

    def __init__(self, plan: PixelPlan, workers: int, portable: bool = False) -> None:
        self._bands, self._classes = plan.bands, len(plan.scores)
        held = _Arrays()
        steps = (_StepStruct * len(plan.steps))(*(_described(step, held) for step in plan.steps))
        described = _PlanStruct(
            bands=plan.bands,
            planes=plan.planes,
            constant_count=len(plan.constants),
            step_count=len(steps),
            classes=self._classes,
            constants=held.address(plan.constants, np.float32),
            steps=ctypes.addressof(steps),
            scores=held.address(plan.scores),
        )
        self._handle = library().swath_pixels_create(ctypes.byref(described), workers, portable)
        if not self._handle:
            raise MemoryError("the native engine could not allocate its buffers")
        self.close = weakref.finalize(self, library().swath_pixels_destroy, self._handle)

    def run(self, pixels: Floats, output: NDArray[Any]) -> None:
        """Take `[n, bands]`. Write uint8 classes `[n]`, or float32 scores `[classes, n]`."""
        count, is_classes = len(pixels), output.dtype == np.uint8
        wanted = ((count,), "uint8") if is_classes else ((self._classes, count), "float32")
        if pixels.shape[1:] != (self._bands,) or (output.shape, str(output.dtype)) != wanted:
            raise ValueError(f"expected [n, {self._bands}], and room for its classes or scores")
        if not (self.close.alive and output.flags.c_contiguous and output.flags.writeable):
            raise ValueError("expected an open engine, and an output that is contiguous")
        pixels = np.ascontiguousarray(pixels, np.float32)
        outputs = (output.ctypes.data, None) if is_classes else (None, output.ctypes.data)
        library().swath_pixels_run(self._handle, pixels.ctypes.data, count, *outputs)


def _described(step: Step, held: _Arrays) -> _StepStruct:
    struct = _StepStruct(OPERATIONS.index(step.operation), *step.first.shape, step.results.shape[1])
    struct.first, struct.second = held.address(step.first), held.address(step.second)
    struct.results = held.address(step.results)
    struct.weights = held.address(step.weights, np.float32)
    if trees := step.trees:
        struct.trees, struct.splits = len(trees.roots), len(trees.features)
        struct.leaves, struct.leaf_width = step.weights.shape
        struct.thresholds = held.address(trees.thresholds, np.float32)
        for name in _TREE_INDICES:
            setattr(struct, name, held.address(getattr(trees, name)))
    return struct
