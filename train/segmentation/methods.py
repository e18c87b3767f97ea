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
from .teacher import soft_labels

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
class MethodSetup:
    basis: Tensor
    """`[channels, bands]`: from normalised bands to what the network reads."""
    batches: Iterator[tuple[Tensor, Tensor]]
    """Pixels and targets."""
    loss: Callable[[Tensor, Tensor], Tensor]
    """Of logits `[batch, H, W, classes]` and targets."""


def _as_read(
    data: TrainingData, basis: Tensor, recipe: Recipe
) -> tuple[TrainingScene, Normalisation]:
    if recipe.components:
        return whitened(data.scene, data.normalisation, basis)
    return data.scene, data.normalisation


def plain(
    start: Start, data: TrainingData, recipe: Recipe, random: np.random.Generator
) -> MethodSetup:
    """Train on real crops and true labels, as in the papers."""
    basis = start.basis(data.scene, data.normalisation, recipe.components)
    scene, normalisation = _as_read(data, basis, recipe)
    weights = torch.from_numpy(median_frequency_weights(data.labels, data.classes))

    def loss(logits: Tensor, targets: Tensor) -> Tensor:
        known = targets >= 0
        chosen = logits[known].float()
        return functional.cross_entropy(chosen, targets[known], weights.to(logits.device))

    batches = labelled_batches(scene, data.labels, normalisation, recipe.tile, recipe.batch, random)
    return MethodSetup(basis, batches, loss)


def transfer(
    start: Start, data: TrainingData, recipe: Recipe, random: np.random.Generator
) -> MethodSetup:
    """Train on mosaics of noise-adjusted components, with a teacher's labels between true ones."""
    labels, valid = data.labels, data.scene.valid
    count = recipe.components or Recipe.components
    basis, patterns = noise_adjusted(data.scene, data.normalisation, count)
    scene, normalisation = whitened(data.scene, data.normalisation, basis)
    targets = soft_labels(scene.values, valid, labels, data.classes)
    targets[data.held_out > 0] = 0
    if start.init or not recipe.components:
        basis = start.basis(data.scene, data.normalisation, recipe.components, basis)
        scene, normalisation = _as_read(data, basis, recipe)
    dark = torch.from_numpy(data.normalisation.affine(basis.shape[1])[1])
    variation = Variation((patterns @ basis.T).numpy(), (basis @ dark).numpy())

    # Only classes rarer than the median are raised: lowering the common ones costs accuracy.
    rarity = np.sqrt(np.maximum(median_frequency_weights(labels, data.classes), 1))
    true = np.append(np.float32(0), rarity)[labels]
    odds = LABELLED_SHARE * true / true.sum()
    odds = odds + (1 - LABELLED_SHARE) * valid / np.float32(valid.sum())
    weights = torch.from_numpy(rarity)

    def loss(logits: Tensor, targets: Tensor) -> Tensor:
        weighted = targets * weights.to(logits.device)
        return -(logits.float().log_softmax(3) * weighted).sum() / weighted.sum().clamp(min=1)

    sides = COARSE_SIDES if start.is_coarse else SIDES
    batches = mosaic_batches(
        scene, targets, odds, normalisation, variation, recipe.tile, recipe.batch, random, sides
    )
    return MethodSetup(basis, batches, loss)
