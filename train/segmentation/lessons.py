"""What each method shows a network: its input channels, its batches and their loss."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...formats.normalisation import Normalisation
from ..data.crops import labelled_batches
from ..data.labels import LabelMap, median_frequency_weights
from ..data.mosaics import COARSE_SIDES, SIDES, Variation, mosaic_batches
from ..data.scene import TrainingScene
from ..data.whitening import noise_adjusted, whitened
from ..optimisation.recipe import Recipe
from .start import Start
from .teacher import taught

LABELLED_SHARE = 0.5
"""Of a mosaic's pieces, at least so many are centred on a true label."""


@dataclass(frozen=True, eq=False)
class TrainingData:
    """What training may use."""

    scene: TrainingScene
    normalisation: Normalisation
    labels: LabelMap
    classes: int
    held_out: LabelMap
    """Pixels that must stay out of the loss."""


@dataclass(frozen=True, eq=False)
class Lesson:
    basis: Tensor
    """`[channels, bands]`: from normalised bands to what the network reads."""
    batches: Iterator[tuple[Tensor, Tensor]]
    """Pixels and targets."""
    loss: Callable[[Tensor, Tensor], Tensor]
    """Of logits `[batch, H, W, classes]` and targets."""


def _as_read(
    ground: TrainingData, basis: Tensor, recipe: Recipe
) -> tuple[TrainingScene, Normalisation]:
    if recipe.components:
        return whitened(ground.scene, ground.normalisation, basis)
    return ground.scene, ground.normalisation


def plain(
    start: Start, ground: TrainingData, recipe: Recipe, random: np.random.Generator
) -> Lesson:
    """Real crops and true labels, as in the papers."""
    basis = start.basis(ground.scene, ground.normalisation, recipe.components)
    scene, normalisation = _as_read(ground, basis, recipe)
    weights = torch.from_numpy(median_frequency_weights(ground.labels, ground.classes))

    def loss(logits: Tensor, targets: Tensor) -> Tensor:
        known = targets >= 0
        chosen = logits[known].float()
        return functional.cross_entropy(chosen, targets[known], weights.to(logits.device))

    sizes = recipe.tile, recipe.batch
    return Lesson(
        basis, labelled_batches(scene, ground.labels, normalisation, *sizes, random), loss
    )


def transfer(
    start: Start, ground: TrainingData, recipe: Recipe, random: np.random.Generator
) -> Lesson:
    """Mosaics of noise-adjusted components, with a teacher's labels between the true ones."""
    labels, valid = ground.labels, ground.scene.valid
    count = recipe.components or Recipe.components
    basis, patterns = noise_adjusted(ground.scene, ground.normalisation, count)
    scene, normalisation = whitened(ground.scene, ground.normalisation, basis)
    targets = taught(scene.values, valid, labels, ground.classes)
    targets[ground.held_out > 0] = 0
    if start.init or not recipe.components:
        basis = start.basis(ground.scene, ground.normalisation, recipe.components, basis)
        scene, normalisation = _as_read(ground, basis, recipe)
    dark = torch.from_numpy(ground.normalisation.affine(basis.shape[1])[1])
    variation = Variation((patterns @ basis.T).numpy(), (basis @ dark).numpy())

    # Only classes rarer than the median are raised: lowering the common ones costs accuracy.
    rarity = np.sqrt(np.maximum(median_frequency_weights(labels, ground.classes), 1))
    true = np.append(np.float32(0), rarity)[labels]
    odds = LABELLED_SHARE * true / true.sum() + (1 - LABELLED_SHARE) * valid / np.float32(
        valid.sum()
    )
    weights = torch.from_numpy(rarity)

    def loss(logits: Tensor, targets: Tensor) -> Tensor:
        weighted = targets * weights.to(logits.device)
        return -(logits.float().log_softmax(3) * weighted).sum() / weighted.sum().clamp(min=1)

    settings = recipe.tile, recipe.batch, random, COARSE_SIDES if start.is_coarse else SIDES
    batches = mosaic_batches(scene, targets, odds, normalisation, variation, *settings)
    return Lesson(basis, batches, loss)
