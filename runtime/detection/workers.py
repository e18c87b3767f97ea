"""Runs a detector's stages on windows, one window to a core."""

import logging
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import numpy as np

from ...cpp_ext.boxes import is_native, resize
from ...formats.annotations.instances import Instance
from ...formats.errors import SwathError
from ...formats.model.detector import padded
from ...formats.model.folder import Model
from ..backends import Choice
from ..backends.base import usable_cores
from .decode import Size
from .families import staged_model
from .loading import LoadedStages, load_stages
from .stages import Array, StagedModel, warm_up, window_side

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")
_GPU_STREAMS = 2  # one window's boxes are sorted on the CPU while the other's are on the GPU


class WindowWorkers:
    def __init__(
        self, staged: StagedModel, stages: Sequence[LoadedStages], any_size: bool = False
    ) -> None:
        """Start the threads. With `any_size`, images are padded only as the network needs."""
        self.staged = staged
        self.any_size = any_size
        self.stages = stages
        self.encoding = staged.model.encoding(staged.trunk)
        self._pool = ThreadPoolExecutor(len(stages), "swath-window")
        self.submit = self._pool.submit
        self._idle: queue.SimpleQueue[LoadedStages] = queue.SimpleQueue()
        for each in stages:
            self._idle.put(each)

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Apply `work` to the items side by side, as many at a time as `detect` can serve."""
        return list(self._pool.map(work, items))

    def detect_window(self, window: Array, tile: int | None = None) -> list[Instance]:
        """Find objects in up to `tile` x `tile` encoded pixels, scaled as a whole window is."""
        scale = window_side(self.staged.model) / (tile or self.staged.model.tile)
        lines, samples = (max(1, round(side * scale)) for side in window.shape[:2])
        return self.detect(window, (lines, samples))

    def detect(self, image: Array, seen: Size) -> list[Instance]:
        """Find objects in encoded `[lines, samples, bands]`, resized to `seen` for the network."""
        stages = self._idle.get()
        staged = self.staged
        try:
            found = staged.find(stages, self.prepared(image, seen), seen)
        finally:
            self._idle.put(stages)
        size = image.shape[0], image.shape[1]
        return staged.paste(found, seen, size, staged.rules, staged.model.categories)

    def prepared(self, image: Array, seen: Size) -> Array:
        if image.dtype == np.int8 and image.shape[:2] != seen:
            image = (resize(image.view(np.uint8) ^ 128, seen) ^ 128).view(np.int8)
        image = resize(image, seen)
        size = tuple(map(padded, seen)) if self.any_size else (self.staged.side,) * 2
        if size == seen:
            return np.ascontiguousarray(image)[None]
        canvas = np.empty((1, *size, image.shape[2]), image.dtype)
        canvas[0, : seen[0], : seen[1]] = image
        canvas[0, seen[0] :] = canvas[0, :, seen[1] :] = self.staged.trunk.input_zero_point
        return canvas

    def close(self) -> None:
        self._pool.shutdown()
        for each in self.stages:
            each.close()


def checked_threads(threads: int | None) -> int:
    threads = usable_cores() if threads is None else threads
    if threads < 1:
        raise SwathError("--threads", f"is {threads}", "Give 1 or more.")
    if not is_native():
        log.warning("RoIAlign and NMS run in NumPy; install a C++ compiler and reinstall Swath")
    return threads


def streams_for(choice: Choice, windows: int, threads: int) -> int:
    """Return how many windows to work on at once, of `windows` that lie side by side."""
    return min(windows, threads, _GPU_STREAMS if choice.traits.on_gpu else threads)


def open_workers(
    model: Model,
    choice: Choice,
    windows: int = 1,
    threads: int | None = None,
    any_size: bool = False,
) -> WindowWorkers:
    """Load workers for up to `windows` windows at once. Only the CPU grants `any_size`."""
    staged = staged_model(model, choice.graph)
    threads = checked_threads(threads)
    any_size = any_size and staged.on_cpu
    stages = load_stages(staged, choice, streams_for(choice, windows, threads), threads, any_size)
    workers = WindowWorkers(staged, stages, any_size)
    workers.map(partial(warm_up, staged), stages if staged.on_cpu and not any_size else ())
    return workers
