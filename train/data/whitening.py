"""Training on whitened principal components, then folding them into the first layer.

Neighbouring bands are nearly equal, which makes gradient descent crawl. The projection is linear
with no offset, so the fold is exact even at the zero padding, and the network takes plain bands.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...formats.normalisation import Normalisation, unchanged
from ...formats.text.values import Values
from .scene import TrainingScene

_PIXELS = 50_000
_BLOCK = 32
_RANK = 1e-4  # of the largest singular value; what is under it is the rounding of an earlier fold
_FLOOR = 1e-2
"""Of the mean variance. Faint components are not raised so far that INT8 rounding drowns them."""
_NOISE_FLOOR = 1e-3
"""Likewise, the minimum noise that any direction is taken to have."""


def _draw_pixels(mask: NDArray[np.bool_], random: np.random.Generator) -> NDArray[np.intp]:
    """Draw the lines and samples `[2, n]` of up to `_PIXELS` pixels of `mask`."""
    pixels = np.flatnonzero(mask)
    chosen = random.choice(pixels, min(len(pixels), _PIXELS), replace=False)
    return np.array(np.unravel_index(chosen, mask.shape))


def whitening(
    scene: TrainingScene,
    normalisation: Normalisation,
    components: int,
    weights: Sequence[Tensor] = (),
) -> Tensor:
    """Return the whitening projection `[at most components, bands]`; for 0, the identity.

    It is widened by whatever else the convolution `weights` read, so that they lose nothing.
    """
    if components == 0:
        return torch.eye(scene.values.shape[2])
    pixels = _draw_pixels(scene.valid, np.random.default_rng(0))
    spectra = scene.normalised(tuple(pixels), normalisation)
    covariance = np.atleast_2d(np.cov(spectra.T, bias=True))
    variances, directions = np.linalg.eigh(covariance)
    floor = _FLOOR * variances.mean() + 1e-12
    if weights:
        read = (weight.transpose(1, 3).flatten(0, 2).double().numpy() for weight in weights)
        span = _row_space(np.concatenate([directions.T[-components:], *map(_row_space, read)]))
        variances, turned = np.linalg.eigh(span @ covariance @ span.T)
        directions = span.T @ turned
        components = len(span)
    basis = directions / np.sqrt(variances + floor)
    return torch.from_numpy(basis.T[::-1][:components].astype(np.float32).copy())


def noise_adjusted(
    scene: TrainingScene,
    normalisation: Normalisation,
    components: int,
    effects: Values | None = None,
) -> tuple[Tensor, Tensor]:
    """Find the directions in which the scene varies most against its noise (the MNF transform).

    Noise is what differs between neighbours. Returns the projection, and the spectrum that one unit
    of each component stands for; both are `[at most components, bands]`.

    `effects[n, bands]` are what other light adds to a normalised pixel. They count as noise, so the
    components hardly feel them.
    """
    valid = scene.valid
    random = np.random.default_rng(0)

    def spectra(where: NDArray[np.intp]) -> NDArray[np.float64]:
        return scene.normalised(tuple(where), normalisation).astype(np.float64)

    covariance = np.atleast_2d(np.cov(spectra(_draw_pixels(valid, random)).T, bias=True))
    floor = np.eye(len(covariance)) * (_NOISE_FLOOR * covariance.diagonal().mean() + 1e-12)
    noise = floor.copy()
    for step, pairs in (((1, 0), valid[:-1] & valid[1:]), ((0, 1), valid[:, :-1] & valid[:, 1:])):
        first = _draw_pixels(pairs, random)
        differences = spectra(first) - spectra(first + np.array(step)[:, None])
        noise += differences.T @ differences / (4 * max(len(differences), 1))
    if effects is not None:
        noise = noise + effects.T @ effects
    evened = np.linalg.inv(np.linalg.cholesky(noise))
    ratios, turned = np.linalg.eigh(evened @ (covariance + floor) @ evened.T)
    ratios, rows = ratios[::-1][:components], (turned.T @ evened)[::-1][:components]
    if effects is not None:  # What is mostly light must not be raised above the noise.
        ratios = ratios.clip(1)
    # Halfway between whitening and even noise, so that the cleanest components stay the largest.
    scales = (ratios**-0.25 / np.sqrt(np.sqrt(ratios).mean()))[:, None]
    basis = (rows * scales).astype(np.float32)
    patterns = (rows @ noise / scales).astype(np.float32)
    return torch.from_numpy(basis), torch.from_numpy(patterns)


def principal(
    scene: TrainingScene,
    normalisation: Normalisation,
    components: int,
    effects: Values | None = None,
) -> Tensor:
    """Return principal components that nearly keep their sizes, for a scene with fine detail.

    What differs between neighbours is no noise there. `effects` are as for `noise_adjusted`.
    """
    pixels = _draw_pixels(scene.valid, np.random.default_rng(0))
    spectra = scene.normalised(tuple(pixels), normalisation).astype(np.float64)
    covariance = np.atleast_2d(np.cov(spectra.T, bias=True))
    noise = np.eye(len(covariance)) * (_FLOOR * covariance.diagonal().mean() + 1e-12)
    evened = np.linalg.inv(
        np.linalg.cholesky(noise if effects is None else noise + effects.T @ effects)
    )
    ratios, turned = np.linalg.eigh(evened @ covariance @ evened.T)
    ratios, rows = ratios[::-1][:components].clip(0), (turned.T @ evened)[::-1][:components]
    scales = (ratios + 1) ** -0.15
    scales /= np.sqrt(np.mean((ratios * scales**2)[:4]) + 1e-12)
    return torch.from_numpy((rows * scales[:, None]).astype(np.float32))


def _row_space(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    _, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(rows[sizes > _RANK * sizes[0]], np.float64)


def whitened(
    scene: TrainingScene, normalisation: Normalisation, basis: Tensor
) -> tuple[TrainingScene, Normalisation]:
    """Project the scene once. Return its components, and a normalisation that leaves them alone."""
    values = np.empty((*scene.valid.shape, len(basis)), np.float32)
    for line in range(0, len(values), _BLOCK):
        block = np.s_[line : line + _BLOCK]
        values[block] = scene.normalised(block, normalisation) @ basis.numpy().T
    return TrainingScene(values, scene.valid), unchanged(len(basis))


def project(pixels: Tensor, basis: Tensor) -> Tensor:
    """Project `[N, bands, H, W]` to `[N, components, H, W]`."""
    return (pixels.permute(0, 2, 3, 1) @ basis.T).permute(0, 3, 1, 2)


def fold(weight: Tensor, basis: Tensor) -> Tensor:
    """Return the convolution weight that does on bands what `weight` does on their projection."""
    return torch.einsum("ochw,cb->obhw", weight, basis)
