"""Training a segmentation network on a labelled scene."""

import logging
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from ...formats.normalisation import Floats, Normalisation
from ...formats.progress import progress_bar
from ...metrics.semantic import score
from ...models.segmentation.ressu import Ressu
from ...models.segmentation.segnet import SegNet
from ..data.crops import as_batch
from ..data.labels import LabelMap
from ..data.light import MIN_STEPS
from ..data.scene import TrainingScene
from ..data.whitening import whitened
from ..optimisation.journal import Journal
from ..optimisation.loop import half_type, optimise
from ..optimisation.recipe import Recipe, count_steps
from .methods import TrainingData, plain, transfer
from .smooth_kernels import smooth_kernels
from .start import Start

log = logging.getLogger(__name__)


@torch.no_grad()
def _suppress_absent(weight: Tensor, bias: Tensor, absent: Tensor) -> None:
    """Put absent classes just under the mean logit: they never win, nor widen INT8's range."""
    if weight.ndim == 1:  # SegNet ends in a batch norm and a ReLU, where nothing is under 0.
        weight[absent] = bias[absent] = 0
    else:
        weight[absent] = weight[~absent].mean(dim=0)
        bias[absent] = bias[~absent].mean() - 1


def fit(
    start: Start,
    data: TrainingData,
    validation: tuple[TrainingScene, LabelMap],
    recipe: Recipe,
    device: torch.device,
    journal: Journal,
    steps: int | None = None,
) -> tuple[nn.Module, list[float]]:
    """Train a network. Return it in eval mode on `device`, with the loss of each step.

    `steps` takes the place of the recipe's epochs.
    """
    random = np.random.default_rng(recipe.seed)
    transfers = recipe.method == "transfer"
    steps = steps or count_steps(recipe, data.labels, length_factor=start.length_factor)
    if transfers and data.relighting and steps < MIN_STEPS:
        log.info("A run of under %d steps does not train for other light", MIN_STEPS)
        data = replace(data, relighting=None)
    setup = (transfer if transfers else plain)(start, data, recipe, random)
    network = start.network(setup.basis, data.classes, recipe)
    network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    part, truth = validation
    normalisation = data.normalisation
    if recipe.components and truth.any():
        part, normalisation = whitened(part, normalisation, setup.basis)

    def next_loss() -> Tensor:
        pixels, targets = (tensor.to(device) for tensor in next(setup.batches))
        outputs = network.every_output(pixels) if isinstance(network, Ressu) else [network(pixels)]
        losses = [setup.loss(logits.permute(0, 2, 3, 1), targets) for logits in outputs]
        return torch.stack(losses).mean()

    def validate() -> float:
        result = score(predict(network.eval(), part, normalisation, recipe.tile, truth), truth)
        start.set_training(network)
        return result.miou

    journal.follow(network, random, validate if truth.any() else None)
    fresh = transfers and not start.init
    if fresh and isinstance(network, SegNet):
        network.lift_logits()
    with (
        smooth_kernels(network, blurred=not start.is_coarse, sharp=data.fine_detail)
        if fresh
        else nullcontext()
    ):
        learning = [tensor for tensor in network.parameters() if tensor.requires_grad]
        losses = optimise(
            [{"params": learning, "lr": recipe.learning_rate, "weight_decay": recipe.weight_decay}],
            next_loss,
            steps,
            "training",
            schedule=recipe.schedule,
            half=half_type(device),
            journal=journal,
        )
    trained = start.finished(network, setup.basis)
    last = start.known.last_key
    weight = trained.get_parameter(last)
    bias = trained.get_parameter(last.removesuffix("weight") + "bias")
    absent = np.bincount(data.labels.ravel(), minlength=data.classes + 1)[1:] == 0
    absent[list(start.inherited or ())] = False
    _suppress_absent(weight, bias, torch.from_numpy(absent))
    return trained.to(device), losses


@torch.no_grad()
def predict(
    network: nn.Module,
    scene: TrainingScene,
    normalisation: Normalisation,
    tile: int,
    wanted: LabelMap,
    change: Callable[[Floats], Floats] | None = None,
) -> LabelMap:
    """Return outputs k + 1 on grid tiles where `wanted` is not all 0; else, or with no data, 0.

    `change` is applied to the stored values first.
    """
    device = next(network.parameters()).device
    result = np.zeros(wanted.shape, np.uint8)
    grid = [(y, x) for y in range(0, len(wanted), tile) for x in range(0, wanted.shape[1], tile)]
    with progress_bar("scoring", len(grid), "tile") as bar:
        for line, sample in grid:
            window = np.s_[line : line + tile, sample : sample + tile]
            if wanted[window].any():
                part = scene.part(window).changed(change) if change else scene.part(window)
                pixels = as_batch([part.crop(0, 0, tile, normalisation)]).to(device)
                height, width = result[window].shape
                result[window] = network(pixels)[0, :, :height, :width].argmax(0).cpu().numpy() + 1
            bar.update()
    result[~scene.valid] = 0
    return result
