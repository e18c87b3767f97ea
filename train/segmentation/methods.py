"""What each method shows a network: its input channels, its batches and their loss."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from ...formats.normalisation import Floats, Normalisation
from ...formats.text.values import Values
from ..data.crops import labelled_batches
from ..data.labels import LabelMap, edge_share, median_frequency_weights
from ..data.light import Relighting
from ..data.mosaics import COARSE_SIDES, SIDES, Variation, mosaic_batches
from ..data.scene import TrainingScene
from ..data.whitening import noise_adjusted, principal, whitened
from ..optimisation.recipe import Recipe
from .start import Start
from .teacher import FOR_DETAIL, FOR_FIELDS, Teaching, soft_labels

_FINE_DETAIL = 0.05  # of the pairs of labelled neighbours differ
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
    relighting: Relighting | None = None
    """The other light that the transfer method trains for."""
    teaching: Teaching = FOR_FIELDS

    @property
    def fine_detail(self) -> bool:
        """Whether classes change within a few pixels, so that nothing may be blurred."""
        return self.teaching is FOR_DETAIL


@dataclass(frozen=True, eq=False)
class MethodSetup:
    basis: Tensor
    """`[channels, bands]`: from normalised bands to what the network reads."""
    batches: Iterator[tuple[Tensor, Tensor]]
    """Pixels and targets."""
    loss: Callable[[Tensor, Tensor], Tensor]
    """Of logits `[batch, H, W, classes]` and targets."""


def teaching_for(labels: LabelMap) -> Teaching:
    return FOR_DETAIL if edge_share(labels) > _FINE_DETAIL else FOR_FIELDS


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


def _components(
    data: TrainingData, count: int, effects: Values | None = None
) -> tuple[Tensor, Tensor]:
    """Return the projection to learn from, and the spectra by which fields differ."""
    if not data.fine_detail:
        return noise_adjusted(data.scene, data.normalisation, count, effects)
    basis = principal(data.scene, data.normalisation, count, effects)
    return basis, basis[:0]


def transfer(
    start: Start, data: TrainingData, recipe: Recipe, random: np.random.Generator
) -> MethodSetup:
    """Train on mosaics of noise-adjusted components, with a teacher's labels between true ones."""
    labels, valid = data.labels, data.scene.valid
    count = recipe.components or Recipe.components
    basis, patterns = _components(data, count)
    scene, normalisation = whitened(data.scene, data.normalisation, basis)
    targets = soft_labels(scene.values, valid, labels, data.classes, data.teaching)
    targets[data.held_out > 0] = 0
    if light := data.relighting:
        effects = light.effects() * data.normalisation.affine(basis.shape[1])[0]
        basis = _components(data, count, effects)[0]
    if (start.init and not start.forgets_light) or not recipe.components:
        basis = start.basis(data.scene, data.normalisation, recipe.components, basis)
        if not light:
            scene, normalisation = _as_read(data, basis, recipe)

    def read(where: Any, piece: NDArray[np.intp]) -> Floats:
        if not light:
            return scene.normalised(where, normalisation)
        relit = TrainingScene(light.apply(data.scene.with_nan(where), piece, random), valid)
        return np.asarray(relit.normalised(..., data.normalisation) @ basis.numpy().T)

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
        valid, targets, odds, read, variation, recipe.tile, recipe.batch, random, sides
    )
    return MethodSetup(basis, batches, loss)
