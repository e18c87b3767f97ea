"""Runs a `PixelPlan` on the native engine. The structures mirror cpu/engine/pixels/api.h."""

import ctypes
import weakref
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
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
        *((name, ctypes.c_int32) for name in ("bands", "patch_lines", "patch_samples", "planes")),
        *((name, ctypes.c_int32) for name in ("constant_count", "step_count", "classes")),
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
        self._bands, self._classes, self._patch = plan.bands, len(plan.scores), plan.patch
        held = _Arrays()
        steps = (_StepStruct * len(plan.steps))(*(_described(step, held) for step in plan.steps))
        described = _PlanStruct(
            bands=plan.bands,
            patch_lines=plan.patch[0],
            patch_samples=plan.patch[1],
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

    def run(self, image: Floats, scores: bool = False) -> NDArray[Any]:
        """Classify each whole patch of `[lines, samples, bands]`.

        Returns uint8 classes `[lines, samples]` or float32 `scores` `[classes, lines, samples]`,
        of fewer lines and samples by what a patch needs beyond one pixel.
        """
        if image.shape[2:] != (self._bands,) or np.any(np.less(image.shape[:2], self._patch)):
            raise ValueError(f"expected [lines, samples, {self._bands}] that hold a patch")
        if not self.close.alive:
            raise ValueError("expected an open engine")
        image = np.ascontiguousarray(image, np.float32)
        width, lines = image.shape[1], len(image) - self._patch[0] + 1
        # Patches that run over the end of a line are computed too, and left out below.
        samples = width - self._patch[1] + 1
        count = (lines - 1) * width + samples
        output = np.empty((self._classes, count), "f4") if scores else np.empty(count, np.uint8)
        outputs = (None, output.ctypes.data) if scores else (output.ctypes.data, None)
        library().swath_pixels_run(self._handle, image.ctypes.data, width, count, *outputs)
        return np.asarray(sliding_window_view(output, samples, -1, writeable=True)[..., ::width, :])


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
