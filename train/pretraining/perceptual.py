"""HyperKon's hyperspectral perceptual loss, for training networks that restore or sharpen cubes."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ...models import load_checkpoint
from ...models.segmentation.hyperkon import Contrastive
from ..data.stretch import Stretch, takes_stretched
from .embedding import Normalise


class PerceptualLoss(nn.Module):
    """The mean squared difference of two images' features in a frozen HyperKon backbone.

    Images are `[batch, bands, H, W]` of any size, in the units of the cubes it was pre-trained on.
    For a file from HyperKon's authors, both are stretched by the target's percentiles. `weights`
    are for the stem and each stage in turn, five in a ResNeXt, and are by default all 1. `bands` is
    how many it takes.

    Raises SwathError if `checkpoint` is not a HyperKon with a known normalisation.
    """

    def __init__(self, checkpoint: PathLike, weights: Sequence[float] | None = None) -> None:
        super().__init__()
        found = load_checkpoint(checkpoint, pretrained=True)
        known = found.normalisation or takes_stretched(found)
        if not isinstance(found.network, Contrastive) or not known:
            fix = "Give a file from swath pretrain --arch hyperkon or hyperkon-small."
            raise SwathError(checkpoint, "is not a HyperKon with its normalisation", fix)
        levels = len(found.network.backbone.widths)
        self.bands = found.bands
        self.weights = tuple([1] * levels if weights is None else weights)
        if len(self.weights) != levels or min(self.weights) < 0:
            raise ValueError(f"give {levels} weights of 0 or more: the stem's and each stage's")
        self.backbone = found.network.backbone.requires_grad_(False)
        stored = found.normalisation
        self.normalise = Normalise(stored, found.bands) if stored else None

    def train(self, mode: bool = True) -> "PerceptualLoss":
        """Set the training `mode`. The backbone keeps its batch statistics either way."""
        super().train(mode)
        self.backbone.eval()
        return self

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return the scalar loss. Raise ValueError unless `prediction` and `target` fit."""
        bands = self.bands
        if prediction.shape != target.shape or target.ndim != 4 or target.shape[1] != bands:
            shapes = f"{tuple(prediction.shape)} and {tuple(target.shape)}"
            raise ValueError(f"expected two images [batch, {bands}, H, W], got {shapes}")
        normalise = self.normalise or partial(Stretch(), like=target.detach())
        with torch.no_grad():
            wanted = self.backbone(normalise(target))
        levels = zip(self.weights, self.backbone(normalise(prediction)), wanted, strict=True)
        return torch.stack([w * functional.mse_loss(a, b) for w, a, b in levels]).sum()
