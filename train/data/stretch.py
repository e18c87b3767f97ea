"""The input of HyperKon's authors: each band from its 1st percentile at 0 to its 99th at 1."""

import numpy as np
import torch
from torch import Tensor, nn

from ...formats.normalisation import Normalisation
from ...models import Checkpoint
from .scene import TrainingScene, pooled_sample

_SHARE, _SAMPLE = 0.01, 50_000


def takes_stretched(checkpoint: Checkpoint) -> bool:
    """Tell whether it is the authors' backbone. `swath pretrain` always stores a normalisation."""
    return checkpoint.pretext == "contrastive" and checkpoint.normalisation is None


class Stretch(nn.Module):
    """Stretches each image of `[batch, bands, H, W]` by its own percentiles, or by `like`'s."""

    def forward(self, x: Tensor, like: Tensor | None = None) -> Tensor:
        pixels = (x if like is None else like).flatten(2)
        rank, part = divmod(_SHARE * (pixels.shape[2] - 1), 1)
        count = min(int(rank) + 2, pixels.shape[2])
        # `quantile` does not export, and would sort everything.
        ends = (pixels.topk(count, largest=top).values for top in (False, True))
        low, high = (
            (end[..., int(rank)] + part * (end[..., -1] - end[..., int(rank)]))[..., None, None]
            for end in ends
        )
        varies = high > low
        return (x - low) * torch.where(varies, 1 / torch.where(varies, high - low, 1.0), 0.0)


def stretching(scene: TrainingScene) -> Normalisation:
    """Measure one stretch for a whole scene, since a model in flight has one normalisation."""
    spectra = pooled_sample([scene], _SAMPLE).values[0].astype(np.float64)
    spectra[:, np.isnan(spectra).all(0)] = 0
    low, high = np.nanquantile(spectra, (_SHARE, 1 - _SHARE), axis=0)
    span = np.where(high > low, high - low, np.maximum(np.abs(low), 1))
    return Normalisation(mean=tuple(low.tolist()), std=tuple(span.tolist()))
