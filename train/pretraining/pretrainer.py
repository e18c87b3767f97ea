"""`swath pretrain`: an encoder from cubes without labels, for `swath train --init`."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...formats.cubes.opening import open_input
from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ...models import Checkpoint, save_checkpoint
from ...models.segmentation.architectures import architecture
from ...models.segmentation.hyperkon import Contrastive
from ..data.crops import SYMMETRIES, corners
from ..data.presets import Preset, preset_named
from ..data.scene import TrainingScene, pooled_sample, read_scene
from ..data.unlabelled import Crop, Loader
from ..optimisation.journal import Journal, check_outputs, digest, first_version_weights
from ..optimisation.loop import choose_device, final_loss, half_type, optimise, seeded
from ..optimisation.recipe import (
    Recipe,
    check_recipe,
    count_steps,
    fitted_to,
    settings_of,
    with_defaults,
)
from ..segmentation.start import Start
from .contrastive import Contrast, gallery
from .restoration import BETAS, DAMAGE, Restoration

TASKS = (*DAMAGE, "contrastive")
_SAMPLE = 50_000


@dataclass(frozen=True)
class PretrainReport:
    """What `pretrain` did: `steps` of `task` with `arch`, in `seconds` on `device`.

    `checkpoint` and `curve` are the paths of the weights and of the loss's plot.
    """

    checkpoint: str
    arch: str
    task: str
    device: str
    steps: int
    seconds: float
    loss: float
    """Mean of the last tenth of the steps."""
    curve: str
    retrieval: dict[str, float] | None
    """For the contrastive task: `top_1` and `top_5` accuracy among so many `patches`."""

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def usual_task(arch: str) -> str:
    """Return the pre-training task that the architecture's paper chose."""
    return "contrastive" if arch.startswith("hyperkon") else "inpainting"


def usual_recipe(task: str, preset: str | None = None) -> Recipe:
    if preset:
        return preset_named(preset).recipe
    return Recipe(batch=32, tile=32) if task == "contrastive" else Recipe()


def _read(
    paths: Sequence[PathLike], preset: Preset | None
) -> tuple[list[TrainingScene], tuple[float, ...] | None]:
    scenes: list[TrainingScene] = []
    wavelengths = preset.wavelengths_nm if preset else None
    for path in paths:
        with open_input(path) as cube:
            if preset:  # The validation and test parts stay unseen.
                scenes.append(read_scene(cube, *preset.windows(cube)[0], preset.bands(cube)))
            elif scenes and cube.bands != scenes[0].values.shape[2]:
                cause = f"has {cube.bands} bands, but {paths[0]} has {scenes[0].values.shape[2]}"
                raise SwathError(path, cause, "Give cubes from one camera.")
            else:
                scenes.append(read_scene(cube))
            wavelengths = wavelengths or cube.wavelengths_nm
        if not scenes[-1].valid.any():
            raise SwathError(path, "has no pixel with data", "Leave it out.")
    return scenes, wavelengths


def _batches(
    scenes: Sequence[TrainingScene], recipe: Recipe, random: np.random.Generator
) -> Iterator[list[Crop]]:
    places = [corners(scene.valid, recipe.tile, random) for scene in scenes]
    areas = np.array([scene.valid.sum() for scene in scenes])
    while True:
        crops = []
        for k in random.choice(len(scenes), recipe.batch, p=areas / areas.sum()):
            line, sample = next(places[k])
            crops.append(Crop(scenes[k], line, sample, int(random.integers(SYMMETRIES))))
        yield crops


def _check(arch: str, task: str, recipe: Recipe) -> None:
    if task not in TASKS:
        raise SwathError(task, "is not a task", f"Choose from {', '.join(TASKS)}.")
    if task == "contrastive" and usual_task(arch) != task:
        fix = "Use hyperkon or hyperkon-small, or --task inpainting."
        raise SwathError(arch, "has no projection head for the contrastive task", fix)
    if task == "contrastive" and recipe.batch < 2:
        raise SwathError("--batch", "leaves no negatives to compare with", "Give 2 or more.")
    if recipe.tile < 16:
        raise SwathError("--tile", f"is {recipe.tile}, too small to learn from", "Give 16 or more.")


def pretrain(
    data: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    arch: str | None = None,
    task: str | None = None,
    recipe: Recipe | None = None,
    preset: str | None = None,
    resume: bool = False,
    scale: float | None = None,
    device: str = "auto",
) -> PretrainReport:
    """Learn an encoder from cubes without labels, for `train(init=...)`.

    Args:
        data: One cube, or several with the same bands.
        output: A new .pt or .safetensors file.
        arch: A name from `list_models`.
        task: "inpainting", "denoising" or "contrastive"; by default what suits `arch`.
        recipe: By default the task's own.
        preset: "aerorit", for that paper's bands and schedule.
        resume: Go on with an interrupted run, if there is one.
        scale: Clip to 0..`scale` and divide by it, in place of per-band z-scores.
        device: "auto", "cpu" or "cuda".

    Raises:
        SwathError: `output` exists, the cubes or settings do not fit, or training diverges.
    """
    started = time.perf_counter()
    output = Path(output)
    processor = choose_device(device)
    paths = [data] if isinstance(data, str | os.PathLike) else list(data)
    if protocol := preset_named(preset) if preset else None:
        arch = arch or protocol.arch
        scale = scale or protocol.scale
    if arch is None or not paths:
        raise SwathError("pretrain", "needs a network and a cube", "Give DATA and --arch NAME.")
    resumed_weights = first_version_weights(output, "generator.0.") if resume else {}
    start = Start(architecture(arch), resumed_weights=resumed_weights)
    task = task or usual_task(arch)
    recipe = with_defaults(replace(recipe or usual_recipe(task, preset), method="plain"))
    check_recipe(recipe, start.known.multiple, scale)
    _check(arch, task, recipe)
    check_outputs(output, resume)
    scenes, wavelengths = _read(paths, protocol)
    side = max(16, *(max(scene.valid.shape) for scene in scenes))
    recipe = fitted_to(recipe, side, start.known.multiple)
    sample = pooled_sample(scenes, _SAMPLE)
    normalisation = start.normalisation(sample, scale)
    basis = start.basis(sample, normalisation, recipe.components)
    classes = len(basis) if task in DAMAGE else 1
    network = start.network(basis, classes, recipe)

    settings = settings_of(recipe, version=1) | {"arch": arch, "task": task, "scale": scale}
    journal = Journal(output, settings | {"the data": digest(*(s.values for s in scenes))})
    loader = Loader(recipe.tile, normalisation, processor)
    random = np.random.default_rng(recipe.seed)
    batches = _batches(scenes, recipe, random)
    group: dict[str, Any] = {"lr": recipe.learning_rate, "weight_decay": recipe.weight_decay}
    learner: nn.Module
    loss: Callable[[list[Crop]], Tensor]
    if task in DAMAGE:
        with seeded(recipe.seed):
            gan = Restoration(network, basis, recipe.base_width or start.known.base_width, task)
        learner = gan
        group["betas"] = BETAS

        def loss(crops: list[Crop]) -> Tensor:
            return gan.loss(loader.pixels(crops), loader.valid(crops), random, journal.note)
    else:
        assert isinstance(network, Contrastive)
        if len(gallery(scenes, recipe.tile)) < 2:
            fix = "Give a larger cube or a smaller --tile."
            raise SwathError(paths[0], "is one patch, with no other to tell it from", fix)
        spectra = torch.from_numpy(sample.normalised(0, normalisation))
        learner = contrast = Contrast(network, basis, spectra, loader)

        def loss(crops: list[Crop]) -> Tensor:
            return contrast.loss(crops, random)

    learner.to(processor, memory_format=torch.channels_last)  # type: ignore[call-overload]
    journal.follow(learner, random)
    losses = optimise(
        [group | {"params": learner.parameters()}],
        lambda: loss(next(batches)),
        count_steps(recipe, *(scene.valid for scene in scenes)),
        "pre-training",
        schedule=recipe.schedule,
        half=half_type(processor),
        journal=journal,
    )
    checkpoint = Checkpoint(
        start.finished(network, basis),
        arch,
        bands=basis.shape[1],
        classes=classes,
        wavelengths_nm=wavelengths,
        normalisation=normalisation,
        tile=recipe.tile,
        pretext=task,
    )
    save_checkpoint(checkpoint, output)
    curve = journal.close()
    retrieval = None
    if isinstance(learner, Contrast):
        retrieval = learner.retrieval(gallery(scenes, recipe.tile), recipe.seed)
    return PretrainReport(
        checkpoint=str(output),
        arch=arch,
        task=task,
        device=processor.type,
        steps=len(losses),
        seconds=time.perf_counter() - started,
        loss=final_loss(losses),
        curve=str(curve),
        retrieval=retrieval,
    )
