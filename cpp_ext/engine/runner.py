"""A plan, loaded into the compiled engine at one size."""

import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.model.folder import GateWindow
from ...formats.model.native_plan import NativePlan
from .library import SINKS, LayerStruct, TensorStruct, library
from .schedule import Schedule
from .structs import layer_struct, tensor_struct

# With fewer pixels than this in a tile's deepest convolution, fetching its weights takes longer
# than using them, so tiles go through each layer together.
_MIN_PIXELS = 64
_MAX_STACK = 32


class Engine:
    """Runs a plan on `[batch, lines, samples, bands]` input: uint8, or float32 if the plan's is.

    With `delay`, the input is one endless image in strips, and the output trails it by that many
    lines. Without, each item of the batch is a whole square image, and `batch` is the usual count.
    `stack` is how many go through each layer together, if that is not left to their size.
    A plan with `maps` needs a delay, and goes by `advance` rather than `run`.
    A `timed` engine keeps the figures for `layer_seconds`.
    """

    def __init__(
        self,
        plan: NativePlan,
        lines: int,
        samples: int,
        workers: int,
        *,
        logits: bool = False,
        with_confidence: bool = False,
        delay: int | None = None,
        window: GateWindow | None = None,
        instruction_set: int = 0,
        batch: int = 1,
        stack: int = 0,
        timed: bool = False,
    ) -> None:
        window = window or GateWindow(lines, 0)
        schedule = Schedule(plan, window, delay)
        schedule.check(lines, samples)
        stack = (stack or _stack(plan, lines * samples, batch)) if delay is None else 0
        tensors = [tensor_struct(ring, lines, stack) for ring in schedule.rings]
        layers = [layer_struct(schedule, i, lines, samples, stack) for i in range(len(tensors))]
        if not plan.maps:
            layers[-1].sink = SINKS.index(
                "logits" if logits else "confidence" if with_confidence else "classes"
            )
            tensors[-1].capacity = 0  # the result goes straight to the caller
        self._maps = [(index, schedule.rings[index].tensor) for index in schedule.maps]
        self._delay = delay
        self._deepest = max(each.stride for each in tensors)
        for layer in layers:
            layer.reach = window.reach
        self._item = (lines, samples, plan.input.channels)
        self._dtype = np.dtype(np.float32 if plan.input.is_float else np.uint8)
        pixel_bytes = 4 * tensors[-1].channels if logits else 2 if with_confidence else 1
        self._output_bytes = 0 if plan.maps else lines * samples * pixel_bytes
        self._handle = library().swath_engine_create(
            instruction_set,
            (TensorStruct * len(tensors))(*tensors),
            len(tensors),
            (LayerStruct * len(layers))(*layers),
            len(layers),
            lines,
            samples,
            workers,
            stack,
        )
        if not self._handle:
            raise MemoryError("the native engine could not allocate its buffers or threads")
        self.close = weakref.finalize(self, library().swath_engine_destroy, self._handle)
        self.close.atexit = False  # a stuck worker may still be inside it
        self._origins = schedule.origins
        self._layer_count = len(plan.layers)
        self._nanoseconds = np.zeros((workers, len(layers)), np.int64) if timed else None
        if self._nanoseconds is not None:
            library().swath_engine_time_layers(self._handle, self._nanoseconds.ctypes.data)

    def run(self, lines: NDArray[Any], valid: int, output: NDArray[Any]) -> None:
        fits = lines.shape[1:] == self._item and output.nbytes == len(lines) * self._output_bytes
        fits = fits and lines.dtype == self._dtype and lines.flags.c_contiguous
        if not (fits and self.close.alive):
            wanted = f"contiguous {self._dtype} items of {self._item}"
            raise ValueError(f"expected {wanted} and an open engine")
        library().swath_engine_run(
            self._handle, lines.ctypes.data, len(lines), int(valid), output.ctypes.data
        )

    def advance(self, lines: NDArray[Any], valid: int) -> list[NDArray[Any]]:
        """Run a strip `[lines, samples, bands]`; return each map's `[rows, columns, channels]`."""
        self.run(lines[None], valid, np.empty(0))
        maps = []
        for index, tensor in self._maps:
            shape = *(side // tensor.stride for side in lines.shape[:2]), tensor.channels
            maps.append(np.empty(shape, np.float32 if tensor.is_float else np.uint8))
            library().swath_engine_read(self._handle, index, self._delay, maps[-1].ctypes.data)
        return maps

    def layer_seconds(self) -> list[float]:
        """Return the time of each of the plan's layers so far, summed over threads.

        A layer that its readers do for themselves takes none. Waiting for a task is not counted.
        The figures are still there after `close`.
        """
        if self._nanoseconds is None:
            raise ValueError("expected an engine that was made with timed=True")
        seconds = 1e-9 * self._nanoseconds.sum(0)
        return [float(each) for each in np.bincount(self._origins, seconds, self._layer_count)]

    def reset(self, samples: int | None = None) -> None:
        """Start a new image. A plan with maps may change width without repacking its weights."""
        lines, before, bands = self._item
        if samples not in (None, before) and self.close.alive:
            if not (self._maps and samples and samples > 0) or samples % self._deepest:
                raise ValueError(f"this engine cannot change to {samples} samples")
            if not library().swath_engine_resize(self._handle, samples):
                self.close()
                raise MemoryError("the native engine could not allocate its buffers")
            self._item = lines, samples, bands
        if self.close.alive:
            library().swath_engine_reset(self._handle)


def _stack(plan: NativePlan, pixels: int, batch: int) -> int:
    """Return how many tiles pass each layer together: near-equal parts of the batch, or one."""
    if pixels >= _MIN_PIXELS * plan.deepest_stride**2:
        return 1
    parts = -(-batch // _MAX_STACK)
    return -(-batch // parts)
