"""Training a segmentation network on a labelled scene."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..formats.normalisation import Normalisation
from ..formats.progress import progress_bar
from ..models.architectures import architecture
from .crops import as_batch, labelled_batches
from .labels import LabelMap, median_frequency_weights, spread_labels
from .loop import optimise, seeded
from .scene import Scene
from .whitening import fold, project, whitening

WEIGHT_DECAY = 0.05


@dataclass(frozen=True)
class Recipe:
    """How to train. docs/training.md explains each field, as the flag of the same name."""

    epochs: int = 200
    batch: int = 4
    tile: int = 64
    learning_rate: float = 2e-3
    base_width: int | None = None
    components: int = 32
    spread: int = 0
    seed: int = 0


def _steps(labels: LabelMap, recipe: Recipe) -> int:
    """An epoch is as many crops as there are grid tiles with a label in them."""
    tiles = labels > 0
    for axis in (0, 1):
        tiles = np.logical_or.reduceat(tiles, np.arange(0, labels.shape[axis], recipe.tile), axis)
    return math.ceil(recipe.epochs * int(tiles.sum()) / recipe.batch)


def _initialise(network: nn.Module) -> None:
    """PyTorch's default weights fade the signal through a decoder that has no batch norm."""
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d) and layer.kernel_size != (1, 1):
            nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")


def _silence(weight: Tensor, bias: Tensor, absent: Tensor) -> None:
    """Put absent classes just under the mean logit: they never win, nor widen INT8's range."""
    weight[absent], bias[absent] = weight[~absent].mean(dim=0), bias[~absent].mean() - 1


def fit(
    arch: str,
    scene: Scene,
    labels: LabelMap,
    classes: int,
    normalisation: Normalisation,
    recipe: Recipe,
    device: torch.device,
) -> tuple[nn.Module, list[float]]:
    """A trained network, in eval mode on `device`, and the loss of each step."""
    known = architecture(arch)
    labels = spread_labels(labels, recipe.spread) * scene.valid
    basis = whitening(scene, normalisation, recipe.components).to(device)
    with seeded(recipe.seed):
        network = known.build(len(basis), classes, recipe.base_width or known.base_width)
        _initialise(network)
    network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    weights = torch.from_numpy(median_frequency_weights(labels, classes)).to(device)
    batches = labelled_batches(scene, labels, normalisation, recipe.tile, recipe.batch, recipe.seed)

    def next_loss() -> Tensor:
        pixels, targets = (tensor.to(device) for tensor in next(batches))
        labelled = targets >= 0
        logits = network(project(pixels, basis)).permute(0, 2, 3, 1)[labelled]
        return functional.cross_entropy(logits, targets[labelled], weights)

    group = {"params": network.parameters(), "lr": recipe.learning_rate}
    steps = _steps(labels, recipe)
    losses = optimise([group | {"weight_decay": WEIGHT_DECAY}], next_loss, steps, "training")
    state = network.state_dict()
    state[known.first_key] = fold(state[known.first_key], basis)
    head_bias = known.last_key.removesuffix("weight") + "bias"
    _silence(state[known.last_key], state[head_bias], weights == 0)
    with seeded(recipe.seed):
        trained = known.sized_for(state)
    trained.load_state_dict(state)
    return trained.to(device).eval(), losses


@torch.no_grad()
def predict(
    network: nn.Module, scene: Scene, normalisation: Normalisation, tile: int, wanted: LabelMap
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
