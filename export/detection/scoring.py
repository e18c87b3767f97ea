"""A detector's fastest sound form for this CPU: enough to score it after training, not to fly."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ...formats.errors import SwathError
from ...formats.normalisation import Normalisation
from ...models.detection.checkpoint import DetectorCheckpoint
from ...runtime.backends import Choice, candidates, cpu_library
from ...runtime.backends.base import usable_cores
from ...runtime.backends.catalogue import NATIVE
from ...runtime.detection.streamed.detector import stream_image
from ...runtime.detection.streamed.heads import StreamedWorkers
from ...runtime.detection.workers import WindowWorkers, open_workers
from ..pipeline import add_graphs
from ..steps.task import Effort, ExportRequest
from .agreement import SURE, agreement
from .families import family_of
from .task import DetectionTask


def scoring_workers(
    checkpoint: DetectorCheckpoint,
    normalisation: Normalisation,
    calib: Sequence[Path],
    folder: Path,
) -> WindowWorkers:
    """Stream in INT8 if that finds FP32's confident objects in `calib`, or else use FP32 windows.

    The graphs go into `folder`, which must outlive the workers.
    """
    in_windows = NATIVE.unusable() or family_of(checkpoint.rules).keeps_to_windows
    precision = "fp32" if in_windows else "int8"
    names = checkpoint.class_names
    request = ExportRequest(
        folder, folder, normalisation, names, precision, calib=calib, effort=Effort.QUICK
    )
    task = DetectionTask(request, checkpoint)
    with suppress(SwathError):  # It finds nothing to calibrate on, and so has FP32 alone.
        add_graphs(task)
    model, sample = task.build.model, task.sample
    for choice in candidates(model, [NATIVE.name], "continuous", "int8"):
        assert sample
        workers = StreamedWorkers(model, choice, usable_cores())
        found = [
            stream_image(workers, workers.encoding.apply(w), model.tile, 0) for w in sample.held_out
        ]
        if agreement(found, sample.expected, SURE)[0] >= task.budget:
            return workers
        workers.close()
    return open_workers(model, Choice(cpu_library(model).name, task.exact.trunk), usable_cores())
