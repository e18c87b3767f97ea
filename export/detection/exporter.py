"""`swath export` for a detector."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...formats.cubes.opening import open_cube
from ...formats.errors import SwathError
from ...formats.model.detector import Detector, padded
from ...formats.model.folder import PLAIN_GRAPH, Graph, Model
from ...formats.normalisation import Normalisation
from ...formats.paths import PathLike
from ...models.detection.checkpoint import DetectorCheckpoint
from ...runtime.backends import Choice
from ...runtime.backends.catalogue import ONNXRUNTIME
from ...runtime.detection.stages import window_side
from ...runtime.detection.workers import open_workers
from ..graph.operators import multiply_adds
from ..graph.probe import shapes
from ..steps.build import Build
from ..steps.sample import add_detector_sample
from .agreement import agreement
from .band.default_mode import choose_mode
from .band.gpu_graphs import add_gpu_bands
from .band.graphs import add_band
from .calibration import calibrate_parts, calibration_files, draw_windows
from .graphs import Graphs, NotForTensorRTError
from .pytorch_check import check_with_pytorch
from .refining.pointrend import pointrend_parts
from .refining.queryinst import queryinst_parts
from .single_stage import SingleStage
from .solo.graphs import SoloGraphs, solo_parts
from .solo.whole import whole_solo
from .tracing import TRACED_SIDE, Parts, dense_parts
from .whole import whole_graph

log = logging.getLogger(__name__)

BUDGET = 0.95
_PARTS = {"pointrend": pointrend_parts, "queryinst": queryinst_parts}
_PARTS |= {"solo": solo_parts, "solov2": solo_parts}
"""For the heads that `dense_parts` does not cover."""


def with_limits(
    source: Path,
    checkpoint: DetectorCheckpoint | SingleStage,
    arch: str | None,
    tile: int | None,
    detections: int | None,
) -> DetectorCheckpoint | SingleStage:
    for flag, value, most in ("--tile", tile, 8192), ("--max-detections", detections, 100_000):
        if value is not None and not 2 <= value <= most:
            raise SwathError(flag, f"is {value}", f"Give 2 to {most}.")
    if isinstance(checkpoint, SingleStage):
        rules = replace(checkpoint.rules, detections=detections or checkpoint.rules.detections)
        return replace(checkpoint, rules=rules, arch=arch or checkpoint.arch)
    network = checkpoint.network
    if arch not in (None, checkpoint.arch):
        raise SwathError(source, f"holds {checkpoint.arch}, not {arch}", "Leave out --arch.")
    rules = network.design.rules
    if (rules.queries or rules.grids) and not rules.resize and tile not in (None, checkpoint.tile):
        message = "%s learnt where to look in windows of %d, so score it at --tile %d before flight"
        log.warning(message, source, checkpoint.tile, tile)
    if detections:
        # Each object needs a proposal, and proposals crowd on large objects.
        counts: dict[str, Any] = {
            name: max(getattr(rules, name), 2 * detections)
            for name in (() if rules.queries else ("proposals", "proposals_per_level"))
        }
        if rules.queries and detections > rules.proposals:
            message = "%s has %d queries, and can find no more objects than that in a window"
            log.warning(message, source, rules.proposals)
        if grids := rules.grids:
            counts = {"grids": replace(grids, candidates=max(grids.candidates, 2 * detections))}
        network.head.rules = replace(rules, detections=detections, **counts)
        network.design = replace(network.design, rules=network.head.rules)
    return replace(checkpoint, tile=tile or checkpoint.tile)


def begin(
    checkpoint: DetectorCheckpoint | SingleStage,
    folder: Path,
    normalisation: Normalisation,
    names: tuple[str, ...],
    wavelengths: tuple[float, ...] | None,
    budget: float,
) -> tuple[Graphs, Build, Parts]:
    """What adds graphs, a MODEL that has none yet, and the networks to make them from."""
    if isinstance(checkpoint, SingleStage):
        detector = Detector(checkpoint.rules, tuple(range(1, len(names) + 1)), 0)
        parts, side = Parts({"trunk": checkpoint.network}), checkpoint.tile
    else:
        design = checkpoint.network.design
        detector = Detector(design.rules, tuple(checkpoint.categories), design.channels)
        parts, side = _PARTS.get(design.head, dense_parts)(checkpoint.network), TRACED_SIDE
    facts = checkpoint.arch, checkpoint.bands, wavelengths, normalisation, names, checkpoint.tile
    trunk = parts.dense["trunk"]
    build = Build(Model(folder, *facts, (), detector=detector), trunk)
    work, window = multiply_adds(trunk, shapes(trunk, side, side)), padded(window_side(build.model))
    per_pixel = work / side**2
    if detector.rules.grids:  # They cost the same at any size, so only the rest grows with it.
        per_pixel = (multiply_adds(trunk, shapes(trunk, 2 * side, side)) - work) / side**2
    work += round(per_pixel * (window**2 - side**2))
    build.update(macs_per_pixel=round(work / checkpoint.tile**2))
    graphs = (SoloGraphs if detector.rules.grids else Graphs)(build, parts, None, budget)
    return graphs, build, parts


def export_detector(
    source: Path,
    checkpoint: DetectorCheckpoint | SingleStage,
    folder: Path,
    normalisation: Normalisation,
    names: tuple[str, ...],
    precision: str,
    calib: Sequence[PathLike],
    coco: PathLike | None,
    budget: float | None,
) -> Model:
    """Fills `folder` with every file but the manifest."""
    files, bands = calibration_files(calib, coco), checkpoint.bands
    wavelengths, budget = checkpoint.wavelengths_nm, BUDGET if budget is None else budget
    if files:
        with open_cube(files[0]) as cube:
            wavelengths = wavelengths or (cube.wavelengths_nm if cube.bands == bands else None)
    graphs, build, parts = begin(checkpoint, folder, normalisation, names, wavelengths, budget)
    staged = graphs.add_cpu(Graph("", "tiles", "fp32", "cpu"), parts.dense)
    join = whole_solo if staged.detector.rules.grids else whole_graph
    whole = join(staged, parts) if staged.levels else build.network
    (folder / PLAIN_GRAPH).write_bytes(whole.to_bytes())
    exact = Choice(ONNXRUNTIME.name, staged.trunk)
    if files:
        with closing(open_workers(staged.model, exact)) as workers:
            graphs.sample = draw_windows(files, workers)
    sample, calibrations = graphs.sample, None
    with closing(open_workers(staged.model, exact, 1, torch.get_num_threads(), True)) as workers:
        if isinstance(checkpoint, DetectorCheckpoint):
            window = sample.fit[0] if sample else None
            build.note("pytorch", check_with_pytorch(source, checkpoint, whole, workers, window))
        if sample and precision == "int8":
            calibrations = calibrate_parts(parts, workers, sample.fit)
    if sample and calibrations:
        counts = {"calibration_tiles": len(sample.fit), "held_out_tiles": len(sample.held_out)}
        counts["objects"] = agreement(sample.expected, sample.expected)[1]
        build.note("int8", graphs.add_cpu_int8(calibrations, source) | counts | {"budget": budget})
        bounds = np.array([[window.min((0, 1)), window.max((0, 1))] for window in sample.fit])
        low, high = bounds[:, 0].min(0).tolist(), bounds[:, 1].max(0).tolist()
        build.update(calibrated_range=(tuple(low), tuple(high)))
    on_gpu: dict[str, Any] = {}
    try:
        if calibrations:
            on_gpu["int8"] = graphs.add_gpu_int8(calibrations)
        if precision != "fp32":
            on_gpu["fp16"] = graphs.add_gpu_fp16()
        if all("refused" in result for result in on_gpu.values()):
            graphs.add_gpu(Graph("", "tiles", "fp32", "tensorrt"), parts.dense)
    except NotForTensorRTError as error:
        log.warning("%s will run on CPUs only: %s", source, error)
        on_gpu["fp32"] = {"refused": str(error)}
    build.note("tensorrt", on_gpu)
    add_band(build, [g for g in build.model.graphs if (g.stage, g.family) == ("trunk", "cpu")])
    add_gpu_bands(build, graphs.gpu_trunks.values())
    choose_mode(build, sample, budget)
    add_detector_sample(build, sample.held_out[0] if sample else None)
    return build.model
