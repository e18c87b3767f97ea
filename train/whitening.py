"""Training on whitened principal components, then folding them into the first layer.

Neighbouring bands are nearly equal, which makes gradient descent crawl. The projection is linear
with no offset, so the fold is exact even at the zero padding, and the network takes plain bands.
"""

import numpy as np
import torch
from torch import Tensor

from ..formats.normalisation import Normalisation
from .scene import Scene

_PIXELS = 50_000
_FLOOR = 1e-2
"""Of the mean variance. Faint components are not raised so far that INT8 rounding drowns them."""


def whitening(scene: Scene, normalisation: Normalisation, components: int) -> Tensor:
    """The projection `[at most components, bands]`; for 0 components, the identity."""
    if components == 0:
        return torch.eye(scene.values.shape[2])
    pixels = np.flatnonzero(scene.valid)
    pixels = np.random.default_rng(0).choice(pixels, min(len(pixels), _PIXELS), replace=False)
    spectra = scene.normalised(np.unravel_index(pixels, scene.valid.shape), normalisation)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(spectra.T, bias=True)))
    basis = directions / np.sqrt(variances + _FLOOR * variances.mean() + 1e-12)
    return torch.from_numpy(basis.T[::-1][:components].astype(np.float32).copy())


def project(pixels: Tensor, basis: Tensor) -> Tensor:
    """`[N, bands, H, W]` to `[N, components, H, W]`."""
    return (pixels.permute(0, 2, 3, 1) @ basis.T).permute(0, 3, 1, 2)


def fold(weight: Tensor, basis: Tensor) -> Tensor:
    """The convolution weight that does on bands what `weight` does on their projection."""
    return torch.einsum("ochw,cb->obhw", weight, basis)
