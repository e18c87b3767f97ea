"""`swath train`: from a cube and its labels to a checkpoint."""

import logging
import math
import os
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from ..formats.cube import open_cube
from ..formats.errors import SwathError
from ..formats.new_file import check_new, new_file
from ..formats.normalisation import Normalisation
from ..metrics.semantic import Scores, score
from ..models import Checkpoint, save_checkpoint
from ..models.architectures import architecture
from .labels import LabelMap, read_labels, stratified_split
from .loop import choose_device
from .scene import read_scene, standardisation
from .supervised import Recipe, fit, predict

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class TrainReport:
    checkpoint: str
    arch: str
    device: str
    steps: int
    seconds: float
    loss: float
    """Mean of the last tenth of the steps."""
    training_pixels: int
    test_labels: str | None
    test: Scores | None
    """FP32 on tiles, on the held-out labels; None if there are none."""

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def _check_settings(recipe: Recipe, multiple: int, fraction: float, scale: float | None) -> None:
    least = {"epochs": 1, "batch": 1, "base_width": 1, "components": 0, "spread": 0, "seed": 0}
    for name, low in least.items():
        if (value := getattr(recipe, name)) is not None and not low <= value < 2**63:
            raise SwathError(f"--{name.replace('_', '-')}", f"is {value}", f"Give {low} or more.")
    for flag, value in (("--learning-rate", recipe.learning_rate), ("--scale", scale)):
        if value is not None and not 0 < value < math.inf:
            raise SwathError(flag, f"is {value}", "Give a number above 0.")
    if recipe.tile % multiple or recipe.tile <= multiple:
        fix = f"Give a multiple of {multiple}, at least {2 * multiple}."
        raise SwathError("--tile", f"{recipe.tile} does not fit the network's poolings", fix)
    if not 0 < fraction <= 1:
        raise SwathError("--train-fraction", f"is {fraction}", "Give a share above 0, at most 1.")


def _class_names(
    source: PathLike, labels: LabelMap, given: Sequence[str] | None, stored: Sequence[str]
) -> tuple[str, ...]:
    classes = int(labels.max())
    if given and len(given) != classes:
        cause = f"has labels up to {classes}, but {len(given)} class names were given"
        raise SwathError(source, cause, f"Give one name for each label from 1 to {classes}.")
    names = tuple(given or stored)[:classes]
    return names + tuple(f"class {k + 1}" for k in range(len(names), classes))


def held_out_path(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"{checkpoint.stem}.test_labels.npy")


def train(
    data: PathLike,
    labels: PathLike,
    output: PathLike,
    *,
    arch: str,
    recipe: Recipe | None = None,
    train_fraction: float = 0.8,
    scale: float | None = None,
    ignore: int = 0,
    class_names: Sequence[str] | None = None,
    device: str = "auto",
) -> TrainReport:
    """Train on a share of each class's labels; save the checkpoint, and the rest beside it."""
    started, output, recipe = time.perf_counter(), Path(output), recipe or Recipe()
    multiple, processor = architecture(arch).multiple, choose_device(device)
    _check_settings(recipe, multiple, train_fraction, scale)
    check_new(output)
    check_new(held_out_path(output))
    with open_cube(data) as cube:
        truth, stored_names = read_labels(labels, cube, ignore)
        names = _class_names(labels, truth, class_names, stored_names)
        scene, wavelengths = read_scene(cube), cube.wavelengths_nm
    if not truth[scene.valid].any():
        fix = "If some bands are missing everywhere, mark them in the header's bbl list."
        raise SwathError(data, "has no data at any labelled pixel", fix)
    if lost := np.count_nonzero(truth[~scene.valid]):
        log.warning("%s: leaving out %d labelled pixels that have no data", data, lost)
        truth[~scene.valid] = 0
    if len(np.unique(truth[truth > 0])) < 2:
        fix = "Label at least two, from 1 up: 0 means unlabelled, not background."
        raise SwathError(labels, "has only one class", fix)
    if scale and np.mean(scene.values[truth > 0] > scale) > 0.25:
        log.warning("%s: over a quarter of its values are clipped at --scale %g", data, scale)

    covering = max(2, math.ceil(max(truth.shape) / multiple)) * multiple
    recipe = replace(recipe, tile=min(recipe.tile, covering))
    normalisation = Normalisation(scale=scale) if scale else standardisation(scene)
    training, held_out = stratified_split(truth, train_fraction, recipe.seed)
    network, losses = fit(arch, scene, training, len(names), normalisation, recipe, processor)
    bands = scene.values.shape[2]
    save_checkpoint(
        Checkpoint(
            network, arch, bands, len(names), names, wavelengths, normalisation, recipe.tile
        ),
        output,
    )
    scores = None
    if held_out.any():
        with new_file(held_out_path(output)) as file:
            np.save(file, held_out)
        scores = score(predict(network, scene, normalisation, recipe.tile, held_out), held_out)
    return TrainReport(
        checkpoint=str(output),
        arch=arch,
        device=processor.type,
        steps=len(losses),
        seconds=time.perf_counter() - started,
        loss=fmean(losses[len(losses) * 9 // 10 :]),
        training_pixels=int(np.count_nonzero(training)),
        test_labels=str(held_out_path(output)) if scores else None,
        test=scores,
    )
