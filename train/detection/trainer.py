"""`swath train` for detectors: from images or cubes and COCO annotations to a checkpoint."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...formats.annotations.coco import Dataset
from ...formats.annotations.coco_labels import read_objects
from ...formats.errors import SwathError
from ...formats.model.detector import padded
from ...formats.model.versions import stored
from ...formats.new_file import check_new
from ...formats.normalisation import Normalisation
from ...formats.paths import PathLike
from ...models.detection.checkpoint import DetectorCheckpoint, save_detector
from ...models.detection.design import preset
from ...models.detection.network import HEADS, DetectorNetwork
from ..optimisation.journal import Journal, check_outputs
from ..optimisation.loop import choose_device, final_loss, half_type, optimise, seeded
from ..ranges import check_positive
from ..segmentation.other_light import describe_scenes
from .data import Crops, Scenes, labels_digest, split, write_json
from .head_losses import detector_losses
from .losses import Sampling
from .overlap import same_ground
from .recipe import SGD_SCHEDULES, DetectorRecipe
from .scoring import score_detector
from .start import read_start

log = logging.getLogger(__name__)

WEIGHT_DECAY, SGD_WEIGHT_DECAY, SGD_MOMENTUM = 0.05, 1e-4, 0.9


@dataclass(frozen=True)
class DetectorReport:
    """What `train_detector` did: `steps` with `arch`, in `seconds` on `device`.

    It learnt from `training_objects` in `training_images`. `checkpoint`, `curve`, `train_labels`
    and `test_labels` are the paths written; the last two are None if nothing is held out.
    """

    checkpoint: str
    arch: str
    device: str
    steps: int
    seconds: float
    loss: float
    """Mean of the last tenth of the steps."""
    training_images: int
    training_objects: int
    curve: str
    train_labels: str | None
    test_labels: str | None
    test: dict[str, Any] | None
    """On the held-out images, in the form that its `scored_with` names; None with no object."""

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def train_detector(
    data: PathLike,
    labels: PathLike,
    output: PathLike,
    *,
    arch: str,
    parts: Mapping[str, str | None] | None = None,
    recipe: DetectorRecipe | None = None,
    categories: Sequence[str] | None = None,
    train_fraction: float = 0.8,
    disjoint: bool = False,
    scale: float | None = None,
    init: PathLike | None = None,
    resume: bool = False,
    device: str = "auto",
    keep_resizing: bool = True,
    fold_gates: bool | None = None,
) -> DetectorReport:
    """Train on a share of the images; save the checkpoint, and each share's annotations.

    Args:
        data: A folder of images or cubes, or one cube.
        labels: COCO annotations, or a label map.
        output: A new .pt or .safetensors file.
        arch: A detector's name from `list_models`.
        parts: A "backbone", "neck", "upsampler", "assigner", "head", "bottom_up", "pooling" or
            "mask_branch" in place of its own.
        recipe: By default what suits the design.
        categories: Names or ids to learn; by default all.
        train_fraction: The share of the images to train on.
        disjoint: Keep images that show the same ground on one side of the split.
        scale: Clip to 0..`scale` and divide by it, in place of per-band z-scores.
        init: What to start from, with the same backbone: a detector, whose normalisation is kept;
            an ImageNet ResNet's file; or its name on Hugging Face, such as timm/resnet50.a1_in1k.
        resume: Go on with an interrupted run, if there is one.
        device: "auto", "cpu" or "cuda".
        keep_resizing: Resize images as the detector of `init` does, if the recipe's zoom is 1.
        fold_gates: For the detector of `init`, as in `export`.

    Raises:
        SwathError: An output exists, the images do not fit the labels, or there are no objects.
    """
    started = time.perf_counter()
    output = Path(output)
    design = preset(arch, **parts or {})
    recipe = recipe or DetectorRecipe.for_design(design)
    processor = choose_device(device)
    if not 0 < train_fraction <= 1:
        raise SwathError("--train-fraction", f"is {train_fraction}", "Give above 0, at most 1.")
    check_positive("scale", scale)
    shares = [output.with_name(f"{output.stem}.{name}.json") for name in ("train", "test")]
    check_outputs(output, resume)
    for path in shares:
        check_new(path)
    for flag, given in ("--fold-gates", fold_gates), ("--freeze", recipe.freeze):
        if given and not init:
            raise SwathError(flag, "has no checkpoint to act on", "Add --init, or leave it out.")
    start = read_start(init, design, fold_gates) if init else None
    design = start.design_for(design) if start else design
    rules = replace(design.rules, zoom=recipe.zoom)
    if start and start.detector and keep_resizing and recipe.zoom == 1:
        theirs = start.detector.network.design.rules
        rules = replace(rules, zoom=theirs.zoom, resize=theirs.resize)
    design = replace(design, rules=rules)
    tile = max(1, round(recipe.tile / rules.zoom))
    if start and start.detector and rules.resize:  # The window's side then sets a flight's scale.
        tile = start.detector.tile
    side = padded(rules.resized(tile, tile)[0])
    if HEADS[design.head].pads_windows and side != recipe.crop:
        message = "%s's grids divide what it sees: crops of %d, but windows of %d. Give --crop %d"
        log.warning(message, design.head, recipe.crop, side, side)
    dataset = read_objects(labels, data)
    names = {key: dataset.categories[key] for key in dataset.category_ids(categories)}
    scenes = Scenes(dataset, Path(data)) if dataset.images else None
    together = same_ground(dataset.images, scenes) if scenes and disjoint else []
    training, held_out = split(dataset, train_fraction, recipe.seed, together)
    if not (scenes and _has_objects(training, names)):
        raise SwathError(labels, "has no objects to train on", "Check it, and --categories.")
    if disjoint:
        log.info("%d images show %d separate places", len(dataset.images), len(together))
    normalisation = Normalisation(scale=scale) if scale else scenes.standardisation(training.images)
    if start and not scale:
        normalisation = start.normalisation_for(scenes.bands, normalisation)
    # As swath run does: a folder's images are resized whole, and a flight line by the window.
    whole = bool(rules.resize) and Path(data).is_dir()
    zoom = rules.resized(tile, tile)[0] / tile if rules.resize else rules.zoom
    crops = Crops(
        training,
        scenes,
        list(names),
        normalisation,
        side=recipe.crop,
        zoom=rules if whole else zoom,
        scales=recipe.multi_scale,
    )
    with seeded(recipe.seed):
        network = DetectorNetwork(scenes.bands, len(names), design)
    if start:
        start.load_into(network, scenes.wavelengths_nm)
    settings = stored(recipe)[0] | {"arch": stored(design)[0], "categories": names}
    settings |= {"init": bool(init), "labels": labels_digest(dataset)}
    settings |= {"train_fraction": train_fraction}
    settings |= {"held_out": [image.id for image in held_out.images]} if disjoint else {}
    journal = Journal(output, settings | {"data": normalisation.to_json()})
    losses = fit(network, crops, recipe, processor, journal)

    spectra = describe_scenes([scenes.sample(training.images)])
    checkpoint = DetectorCheckpoint(
        network, names, normalisation, tile, scenes.wavelengths_nm, spectra
    )
    save_detector(checkpoint, output)
    curve = journal.close()
    test = None
    for path, share in zip(shares, (training, held_out), strict=True) if held_out.images else ():
        write_json(path, share.to_json())
    if _has_objects(held_out, names):
        longest = max(max(image.height, image.width) for image in held_out.images)
        scored = replace(checkpoint, tile=longest) if whole else checkpoint
        test = score_detector(scored, held_out, scenes, normalisation, whole, calib=training.images)
    return DetectorReport(
        checkpoint=str(output),
        arch=checkpoint.arch,
        device=processor.type,
        steps=len(losses),
        seconds=time.perf_counter() - started,
        loss=final_loss(losses),
        training_images=len(training.images),
        training_objects=crops.objects,
        curve=str(curve),
        train_labels=str(shares[0]) if held_out.images else None,
        test_labels=str(shares[1]) if held_out.images else None,
        test=test,
    )


def _has_objects(dataset: Dataset, categories: Mapping[int, str]) -> bool:
    listed = (each for image in dataset.images for each in dataset.annotations[image.id])
    return any(each["category_id"] in categories and not each["iscrowd"] for each in listed)


def fit(
    network: DetectorNetwork,
    crops: Crops,
    recipe: DetectorRecipe,
    device: torch.device,
    journal: Journal | None = None,
) -> list[float]:
    """Train `network` in place, and return each step's loss."""
    network.to(device, memory_format=torch.channels_last).train()  # type: ignore[call-overload]
    for name, tensor in network.backbone.named_parameters():
        tensor.requires_grad_(not recipe.freeze or name.startswith("gates"))
    random = np.random.default_rng(recipe.seed)
    drops = SGD_SCHEDULES.get(recipe.schedule)
    sampling = Sampling(recipe.rois, recipe.masks, random, per_anchor=bool(drops))
    if journal:
        journal.follow(network, random)

    def next_loss() -> Tensor:
        images, truths = zip(*(crops.draw(random) for _ in range(recipe.batch)), strict=True)
        batch = torch.stack(images).to(device, memory_format=torch.channels_last)
        losses = detector_losses(network, batch, [truth.to(device) for truth in truths], sampling)
        return torch.stack(list(losses.values())).sum()

    groups = [
        {
            "params": [tensor for tensor in network.parameters() if (tensor.ndim > 1) == decays],
            "lr": recipe.learning_rate,
            "weight_decay": (SGD_WEIGHT_DECAY if drops else WEIGHT_DECAY) * decays,
        }
        for decays in (True, False)
    ]
    losses = optimise(
        groups,
        next_loss,
        recipe.steps,
        "training",
        schedule=drops or recipe.schedule,
        momentum=SGD_MOMENTUM if drops else None,
        half=half_type(device) or (torch.bfloat16 if recipe.bfloat16 else None),
        journal=journal,
    )
    network.eval()
    return losses
