"""A detector's fastest sound form for this CPU, made in haste: enough to score it, not to fly."""

from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from ...formats.errors import SwathError
from ...formats.model.folder import Graph
from ...formats.normalisation import Normalisation
from ...models.detection.checkpoint import DetectorCheckpoint
from ...runtime.backends import Choice, candidates, cpu_library
from ...runtime.backends.base import usable_cores
from ...runtime.backends.catalogue import NATIVE, ONNXRUNTIME
from ...runtime.detection.band.flight import stream_image
from ...runtime.detection.band.heads import BandWorkers
from ...runtime.detection.options import adjusted
from ...runtime.detection.stages import StagedModel
from ...runtime.detection.workers import WindowWorkers, open_workers
from ..steps.build import Build
from .agreement import SURE, agreement
from .band.graphs import add_band, why_windows
from .calibration import calibrate_parts, draw_windows
from .exporter import BUDGET, begin
from .graphs import Graphs
from .tracing import Parts


def hasty_workers(
    checkpoint: DetectorCheckpoint,
    normalisation: Normalisation,
    calib: Sequence[Path],
    folder: Path,
) -> WindowWorkers:
    """Streamed in INT8 if that finds FP32's confident objects in `calib`; else FP32 in windows.

    The graphs go into `folder`, which must outlive the workers.
    """
    names = tuple(checkpoint.categories.values())
    graphs, build, parts = begin(checkpoint, folder, normalisation, names, None, BUDGET)
    staged = graphs.add_cpu(Graph("", "tiles", "fp32", "cpu"), parts.dense)
    in_windows = NATIVE.unusable() or why_windows(staged.detector)
    streamed = None if in_windows else _streamed(build, graphs, parts, staged, calib)
    in_fp32 = Choice(cpu_library(staged.model).name, staged.trunk)
    return streamed or open_workers(staged.model, in_fp32, usable_cores())


def _streamed(
    build: Build, graphs: Graphs, parts: Parts, exact: StagedModel, calib: Sequence[Path]
) -> BandWorkers | None:
    reference = Choice(ONNXRUNTIME.name, exact.trunk)
    # Early in training nothing may pass the threshold, and the heads need boxes to calibrate on.
    for least in exact.detector.rules.min_score, 0:
        opened = open_workers(adjusted(exact.model, least, None), reference)
        with closing(opened) as workers, suppress(SwathError):
            sample = draw_windows(calib, workers)
            calibrations = calibrate_parts(parts, workers, sample.fit, hasty=True)
            break
    else:
        return None
    add_band(build, [graphs.add_quantised(calibrations, []).trunk])
    model = build.model
    for choice in candidates(model, [NATIVE.name], "continuous", "int8"):
        band = BandWorkers(model, choice, usable_cores())
        found = [stream_image(band, band.encoding.apply(w), model.tile, 0) for w in sample.held_out]
        if agreement(found, sample.expected, SURE)[0] >= BUDGET:
            return band
        band.close()
    return None
