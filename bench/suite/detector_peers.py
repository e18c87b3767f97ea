"""A detector's peers: bare loops over the same windows, normalised and already in memory.

They do not read, stitch, paste masks or write. Each gets the better of two uses of the cores:
all on one window, or a window each. The INT8 peers run the MODEL's own stages (uint8, with weights
per channel) and have Swath's native RoIAlign and NMS between them.
"""

import itertools
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...cpp_ext.boxes import resize
from ...formats.errors import SwathError
from ...formats.model.detector import window_overlap
from ...formats.model.folder import PLAIN_GRAPH, Model
from ...formats.normalisation import Floats
from ...formats.paths import PathLike
from ...runtime.backends import Choice, candidates, unusable
from ...runtime.detection.families import staged_model
from ...runtime.detection.loading import load_stages
from ...runtime.detection.stages import Array, StagedModel, Stages, detector_of, window_side
from ...runtime.detection.stitch import spans
from ...runtime.timing import rate_of
from .peers import Peer, cpu_session
from .workload import pattern, period

Detect = Callable[[Any], object]
_LONGEST_STEP = 4.0  # seconds. A slower peer takes a few of the windows at a time
_INT8 = {"onnxruntime": "ONNX Runtime INT8, uint8 per channel", "openvino": "OpenVINO INT8"}


class DetectorPeers:
    def __init__(
        self, model: Model, samples: int, threads: int, folder: Path, checkpoint: PathLike | None
    ) -> None:
        self._model, self._threads, self._checkpoint = model, threads, checkpoint
        tile = model.tile
        overlap = window_overlap(model.tile)
        side = window_side(model)
        lines = pattern(model, folder, samples)
        self._windows = list[Floats]()
        for top in range(-overlap, period(model) - overlap, tile - overlap):
            rows = lines[np.arange(top, top + tile) % len(lines)].swapaxes(1, 2)
            for left, right, *_ in spans(samples, tile, overlap):
                window = model.normalisation.apply(rows[:, left:right])
                window = resize(window, (side, max(1, round((right - left) * side / tile))))
                self._windows.append(np.ascontiguousarray(window.transpose(2, 0, 1)[None]))
        self.skipped: list[str] = []

    def all(self, strips: list[int]) -> list[Peer]:
        if self._checkpoint is None:
            self.skipped.append("PyTorch peers: a detector's need --checkpoint")
        eager = self._pytorch(self._checkpoint) if self._checkpoint else ()
        plain = self._best("ONNX Runtime FP32", self._onnxruntime, self._windows)
        return [*eager, plain, *self._int8()]

    def _best(self, name: str, make: Callable[[int], Detect], windows: list[Any]) -> Peer:
        """Return the peer in its faster use of the cores. `make` takes one window's threads."""
        lines = period(self._model) / len(windows)
        ring = itertools.cycle(windows)

        def step(detect: Detect, streams: int, count: int) -> float:
            with ThreadPoolExecutor(streams) as pool:
                list(pool.map(detect, itertools.islice(ring, count)))
            return lines * count

        steps = {n: partial(step, make(self._threads // n), n) for n in {1, self._threads}}
        rates = {}
        few = 2 * self._threads
        for streams, each in steps.items():
            each(streams)
            ring = itertools.cycle(windows)
            rates[streams] = rate_of(partial(each, few), seconds=0)
        streams = max(rates, key=rates.__getitem__)
        count = len(windows) if lines * len(windows) / rates[streams] < _LONGEST_STEP else few
        form = "a window a core" if streams > 1 else "all cores on one window"
        return Peer(name, partial(steps[streams], count), form=form)

    def _int8(self) -> Iterator[Peer]:
        for backend, name in _INT8.items():
            choices = candidates(self._model, [backend], "tiles", "int8")
            if reason := unusable(backend) if choices else "the MODEL has no INT8 graph for it":
                self.skipped.append(f"{name}: {reason}")
                continue
            staged = staged_model(self._model, choices[0].graph)
            make = partial(self._staged, staged, choices[0])
            yield self._best(name, make, self._encoded(staged))

    def _encoded(self, staged: StagedModel) -> list[tuple[Array, tuple[int, int]]]:
        """Return each window as the trunk takes it, and how much of that is image."""
        trunk = staged.trunk
        windows = [each[0].transpose(1, 2, 0) for each in self._windows]
        canvas = np.full(staged.job("trunk").input_shape, trunk.input_zero_point, trunk.input_dtype)
        found = [(canvas.copy(), (each.shape[0], each.shape[1])) for each in windows]
        for (image, (lines, samples)), each in zip(found, windows, strict=True):
            image[0, :lines, :samples] = staged.encode(each)
        return found

    def _staged(self, staged: StagedModel, choice: Choice, threads: int) -> Detect:
        idle: queue.SimpleQueue[Stages] = queue.SimpleQueue()
        for each in load_stages(staged, choice, self._threads // threads, self._threads):
            idle.put(each)

        def detect(window: tuple[Array, tuple[int, int]]) -> None:
            stages = idle.get()
            staged.find(stages, *window)
            idle.put(stages)

        return detect

    def _onnxruntime(self, threads: int) -> Detect:
        session = cpu_session(self._model.folder / PLAIN_GRAPH, threads, stop_spinning=True)
        return lambda window: session.run(None, {"input": window})

    def _pytorch(self, checkpoint: PathLike) -> Iterator[Peer]:
        import torch

        from ...models.detection.importer import load_detector

        layouts = {"": torch.contiguous_format, ", channels last": torch.channels_last}
        for suffix, layout in layouts.items():
            loaded = load_detector(checkpoint, fold_gates=bool(self._model.report.folded_gates))
            if (loaded.arch, loaded.bands) != (self._model.architecture, self._model.bands):
                cause = f"is not the checkpoint of {self._model.folder}"
                raise SwathError(checkpoint, cause, "Name the file that it was exported from.")
            network = loaded.network.to(memory_format=layout)  # type: ignore[call-overload]
            network.head.rules = detector_of(self._model).rules

            def make(threads: int, network: torch.nn.Module = network) -> Detect:
                @torch.inference_mode()
                def detect(window: Any) -> object:
                    torch.set_num_threads(threads)
                    return network(window)

                return detect

            windows = [torch.from_numpy(w).contiguous(memory_format=layout) for w in self._windows]
            yield self._best(f"PyTorch eager{suffix}", make, windows)
