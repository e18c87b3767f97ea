"""Training a segmentation network on a labelled scene."""

from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor, nn

from ...formats.normalisation import Normalisation
from ...formats.progress import progress_bar
from ...metrics.semantic import score
from ...models.segmentation.ressu import Ressu
from ...models.segmentation.segnet import SegNet
from ..data.crops import as_batch
from ..data.labels import LabelMap
from ..data.scene import TrainingScene
from ..data.whitening import whitened
from ..optimisation.journal import Journal
from ..optimisation.loop import half_type, optimise
from ..optimisation.recipe import Recipe, count_steps
from .lessons import TrainingData, plain, transfer
from .smooth_kernels import smooth_kernels
from .start import Start


@torch.no_grad()
def _silence(weight: Tensor, bias: Tensor, absent: Tensor) -> None:
    """Put absent classes just under the mean logit: they never win, nor widen INT8's range."""
    if weight.ndim == 1:  # SegNet ends in a batch norm and a ReLU, where nothing is under 0.
        weight[absent] = bias[absent] = 0
    else:
        weight[absent] = weight[~absent].mean(dim=0)
        bias[absent] = bias[~absent].mean() - 1


def fit(
    start: Start,
    ground: TrainingData,
    validation: tuple[TrainingScene, LabelMap],
    recipe: Recipe,
    device: torch.device,
    journal: Journal,
) -> tuple[nn.Module, list[float]]:
    """A trained network, in eval mode on `device`, and the loss of each step."""
    random = np.random.default_rng(recipe.seed)
    transfers = recipe.method == "transfer"
    lesson = (transfer if transfers else plain)(start, ground, recipe, random)
    network = start.network(lesson.basis, ground.classes, recipe)
    network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    (part, truth), normalisation = validation, ground.normalisation
    if recipe.components and truth.any():
        part, normalisation = whitened(part, normalisation, lesson.basis)

    def next_loss() -> Tensor:
        pixels, targets = (tensor.to(device) for tensor in next(lesson.batches))
        outputs = network.every_output(pixels) if isinstance(network, Ressu) else [network(pixels)]
        losses = [lesson.loss(logits.permute(0, 2, 3, 1), targets) for logits in outputs]
        return torch.stack(losses).mean()

    def validate() -> float:
        result = score(predict(network.eval(), part, normalisation, recipe.tile, truth), truth)
        start.set_training(network)
        return result.miou

    journal.follow(network, random, validate if truth.any() else None)
    fresh = transfers and not start.init
    if fresh and isinstance(network, SegNet):
        network.lift_logits()
    with smooth_kernels(network, blurred=not start.is_coarse) if fresh else nullcontext():
        learning = [tensor for tensor in network.parameters() if tensor.requires_grad]
        losses = optimise(
            [{"params": learning, "lr": recipe.learning_rate, "weight_decay": recipe.weight_decay}],
            next_loss,
            count_steps(recipe, ground.labels, length_factor=start.length_factor),
            "training",
            schedule=recipe.schedule,
            half=half_type(device),
            journal=journal,
        )
    trained = start.finished(network, lesson.basis)
    last = start.known.last_key
    head = (trained.get_parameter(key) for key in (last, last.removesuffix("weight") + "bias"))
    absent = np.bincount(ground.labels.ravel(), minlength=ground.classes + 1)[1:] == 0
    _silence(next(head), next(head), torch.from_numpy(absent))
    return trained.to(device), losses


@torch.no_grad()
def predict(
    network: nn.Module,
    scene: TrainingScene,
    normalisation: Normalisation,
    tile: int,
    wanted: LabelMap,
) -> LabelMap:
    """Outputs k + 1 on the grid tiles where `wanted` is not all 0; 0 elsewhere and for no data."""
    device = next(network.parameters()).device
    result = np.zeros(wanted.shape, np.uint8)
    grid = [(y, x) for y in range(0, len(wanted), tile) for x in range(0, wanted.shape[1], tile)]
    with progress_bar("scoring", len(grid), "tile") as bar:
        for line, sample in grid:
            window = np.s_[line : line + tile, sample : sample + tile]
            if wanted[window].any():
                pixels = as_batch([scene.crop(line, sample, tile, normalisation)]).to(device)
                height, width = result[window].shape
                result[window] = network(pixels)[0, :, :height, :width].argmax(0).cpu().numpy() + 1
            bar.update()
    result[~scene.valid] = 0
    return result
