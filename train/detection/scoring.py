"""Runs a detector over whole images as `swath run` would, and scores it."""

import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ...cpp_ext.boxes import resize
from ...formats.annotations.coco import Dataset, Image
from ...formats.annotations.instances import Instance
from ...formats.errors import first_line
from ...formats.model.detector import window_overlap
from ...formats.normalisation import Floats, Normalisation
from ...formats.progress import progress_bar
from ...metrics.instances import score_instances
from ...models.detection.checkpoint import DetectorCheckpoint
from ...runtime.detection.families import family_of
from ...runtime.detection.paste import BoxesAndMasks
from ...runtime.detection.pieces import DetectionWindow
from ...runtime.detection.stitch import stitch_image
from ...runtime.detection.streamed.heads import StreamedWorkers
from ...runtime.detection.workers import WindowWorkers
from ...runtime.flight.images import detect_image
from ..data.scene import TrainingScene
from .data import Scenes

log = logging.getLogger(__name__)

WORTH_EXPORTING = 2e14
"""Pixels times parameters. PyTorch does less than this in the time that an export takes."""


@torch.inference_mode()
def detect_whole(
    checkpoint: DetectorCheckpoint, image: Floats, min_side: int = 0
) -> list[Instance]:
    """Detect the objects in one normalised `[lines, samples, bands]` image.

    It is resized by the network's own rule, and then padded to sides of at least `min_side`.
    """
    network = checkpoint.network
    size = image.shape[0], image.shape[1]
    rules = network.design.rules
    device = next(network.parameters()).device
    seen = rules.resized(*size)
    batch = torch.from_numpy(resize(image, seen))[None].permute(0, 3, 1, 2)
    found = BoxesAndMasks(*(values.cpu().numpy() for values in network(batch.to(device), min_side)))
    return family_of(rules).paste(found, seen, size, rules, checkpoint.categories)


def _detect_scene(
    checkpoint: DetectorCheckpoint,
    scene: TrainingScene,
    normalisation: Normalisation,
    whole: bool = False,
) -> list[Instance]:
    rules, tile = checkpoint.network.design.rules, checkpoint.tile
    # SOLO's grids divide the padding too, so a short window must have as much as in flight.
    is_padded = checkpoint.network.head.pads_windows and not whole
    min_side = rules.resized(tile, tile)[0] if is_padded else 0

    def detect(windows: list[DetectionWindow]) -> Iterator[list[Instance]]:
        for left, top, right, bottom in (window.rect for window in windows):
            part = scene.normalised((slice(top, bottom), slice(left, right)), normalisation)
            yield detect_whole(checkpoint, part, min_side)

    size = scene.values.shape[0], scene.values.shape[1]
    return stitch_image(size, tile, window_overlap(tile), detect)


def _detect_exported(
    workers: WindowWorkers, scene: TrainingScene, normalisation: Normalisation
) -> list[Instance]:
    image = workers.staged.encode(scene.normalised(..., normalisation))
    return detect_image(workers, image, window_overlap(workers.staged.model.tile))


def _exported(
    checkpoint: DetectorCheckpoint,
    normalisation: Normalisation,
    calib: Sequence[Path],
    stack: ExitStack,
) -> WindowWorkers | None:
    """Export for scoring. Return None on any failure, since the training must not be lost."""
    try:
        from ...export.detection.scoring import scoring_workers

        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="swath-score-")))
        return stack.enter_context(
            closing(scoring_workers(checkpoint, normalisation, calib, folder))
        )
    except Exception as error:  # The libraries' exceptions share no narrower base.
        log.warning("Scoring in PyTorch, which is slower: export failed: %s", first_line(error))
        return None


def _is_worth_exporting(checkpoint: DetectorCheckpoint, dataset: Dataset) -> bool:
    weights = list(checkpoint.network.parameters())
    rules = checkpoint.network.design.rules
    pixels = sum(image.height * image.width for image in dataset.images) * rules.zoom**2
    work = pixels * sum(each.numel() for each in weights)
    return weights[0].device.type == "cpu" and not rules.resize and work >= WORTH_EXPORTING


def score_detector(
    checkpoint: DetectorCheckpoint,
    dataset: Dataset,
    scenes: Scenes,
    normalisation: Normalisation,
    whole: bool = False,
    calib: Sequence[Image] = (),
) -> dict[str, Any]:
    """Score a detector on `dataset`. With `whole`, each image is one window, like a photograph.

    Given other images to calibrate on, a long job goes through an exported form of the network.
    The result's `scored_with` says which.
    """
    results = []
    form = "PyTorch FP32, " + ("whole images" if whole else "in windows")
    detect: Callable[[TrainingScene, Normalisation], list[Instance]]
    detect = partial(_detect_scene, checkpoint, whole=whole)
    images = dataset.images
    with ExitStack() as stack:
        wanted = calib and _is_worth_exporting(checkpoint, dataset)
        files = [scenes.files[image.id] for image in calib]
        if wanted and (workers := _exported(checkpoint, normalisation, files, stack)):
            detect = partial(_detect_exported, workers)
            streams = isinstance(workers, StreamedWorkers)
            form = "INT8, continuous" if streams else "FP32, in windows"
        bar = stack.enter_context(progress_bar("scoring", len(images), "image"))
        for image in images:
            objects = detect(scenes[image], normalisation)
            results += [each.to_coco(image.id, image.height, image.width) for each in objects]
            bar.update()
    cap = max(100, checkpoint.network.design.rules.detections)
    scores = score_instances(results, dataset, list(checkpoint.categories), cap)
    return scores | {"scored_with": form}
