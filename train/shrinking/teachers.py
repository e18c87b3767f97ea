"""Reads the original and the cubes that it is to teach on."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from ...formats.cubes.opening import cubes_in, open_input
from ...formats.errors import SwathError
from ...formats.normalisation import choose_normalisation
from ...formats.paths import PathLike
from ...models.detection.checkpoint import DetectorCheckpoint
from ...models.detection.importer import load_detector
from ...models.loading.checkpoint import Checkpoint, load_checkpoint
from ...models.loading.weights import is_detector, read_weights
from ...models.segmentation.architectures import KNOWN
from ..data.labels import LabelMap, read_labels
from ..data.scene import TrainingScene, read_scene
from ..data.unlabelled import MAX_REGIONS, Loader, read_regions
from ..ranges import check_range
from .classifiers import ClassifierTeacher
from .detectors import DetectorTeacher, crop_sides

DEFAULT_TILE = 64
Teacher = ClassifierTeacher | DetectorTeacher


@dataclass(frozen=True)
class DistillationData:
    teacher: Teacher
    seen: list[TrainingScene]
    held_out: list[TrainingScene]
    """Empty if there are too few regions."""
    truth: tuple[LabelMap, TrainingScene] | None

    @property
    def scored(self) -> list[TrainingScene]:
        """The regions on which agreement is measured."""
        return self.held_out or self.seen


def cube_files(calib: PathLike | Sequence[PathLike], labels: PathLike | None) -> list[Path]:
    """List the cubes. A folder stands for its own, or an even sample if regions would run out."""
    paths: list[Path] = []
    for path in map(Path, [calib] if isinstance(calib, str | os.PathLike) else calib):
        found = cubes_in(path) if path.is_dir() else [path]
        paths += [found[i] for i in np.unique(np.arange(MAX_REGIONS) * len(found) // MAX_REGIONS)]
    if not paths or (labels and len(paths) > 1):
        raise SwathError("--calib", f"names {len(paths)} cubes", "With --labels, give exactly one.")
    return paths


def read_original(
    path: Path, config: PathLike | None, fold_gates: bool | None, tile: int | None
) -> Checkpoint | DetectorCheckpoint:
    """Load the network or detector to shrink, with its tile settled."""
    if is_detector(read_weights(path)):
        detector = load_detector(path, config, fold_gates)
        check_range("tile", tile, minimum=2, maximum=8192)
        return replace(detector, tile=tile or detector.tile)
    if config or fold_gates:
        cause = "is not a detector, which --config and --fold-gates are for"
        raise SwathError(path, cause, "Leave them out.")
    original = load_checkpoint(path)
    tile = tile or original.tile or DEFAULT_TILE
    multiple = KNOWN[original.arch].multiple
    if tile % multiple or tile <= multiple:
        fix = f"Give a multiple of {multiple}, at least {2 * multiple}."
        raise SwathError("--tile", f"is {tile}", fix)
    return replace(original, tile=tile)


def read_distillation_data(
    source: Path,
    original: Checkpoint | DetectorCheckpoint,
    paths: Sequence[Path],
    *,
    scale: float | None,
    mean_std: PathLike | None,
    labels: PathLike | None,
    device: torch.device,
    seed: int,
) -> DistillationData:
    """Read the regions to distil on and to score on, and make `original` their teacher."""
    normalisation = choose_normalisation(
        source, original.normalisation, original.bands, scale, mean_std
    )
    side = crop_sides(original)[0] if isinstance(original, DetectorCheckpoint) else original.tile
    assert side
    with ExitStack() as stack:
        cubes = [stack.enter_context(open_input(path)) for path in paths]
        for cube in cubes:
            if cube.bands != original.bands:
                cause = f"has {cube.bands} bands, but {source} takes {original.bands}"
                raise SwathError(cube.path, cause, "Give a cube like those it was trained on.")
        truth = (read_labels(labels, cubes[0])[0], read_scene(cubes[0])) if labels else None
        seen, held_out = read_regions(cubes, side, seed)
        wavelengths = original.wavelengths_nm or cubes[0].wavelengths_nm
    original = replace(original, normalisation=normalisation, wavelengths_nm=wavelengths)
    original.network.to(device)
    loader = Loader(side, normalisation, device)
    if isinstance(original, DetectorCheckpoint):
        return DistillationData(DetectorTeacher(original, loader), seen, held_out, truth)
    return DistillationData(ClassifierTeacher(original, loader), seen, held_out, truth)
