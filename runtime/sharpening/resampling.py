"""Between the cube's coarse grid and the panchromatic image's fine one.

Images are `[..., lines, samples, bands]`. The grids share their corners, and edges are mirrored.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ...formats.normalisation import Floats

REACH = 3
"""In coarse pixels: how far `enlarged(degraded(x))` looks."""


def mirror(indices: NDArray[np.intp], length: int) -> NDArray[np.intp]:
    """Reflect positions beyond either edge back into the image."""
    folded = indices % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded)


def _matrix(places: NDArray[np.intp], weights: NDArray[np.float64], length: int) -> Floats:
    matrix = np.zeros((len(places), length), np.float32)
    rows = np.arange(len(places))[:, None]
    np.add.at(matrix, (rows, mirror(places, length)), weights / weights.sum(1, keepdims=True))
    return matrix


@functools.lru_cache
def _blur(coarse: int, ratio: int) -> Floats:
    places = np.arange(coarse)[:, None] * ratio + np.arange(-(ratio // 2), ratio + ratio // 2)
    gaps = (places + 0.5) / ratio - (np.arange(coarse)[:, None] + 0.5)
    return _matrix(places, np.exp(-4 * math.log(2) * gaps**2), coarse * ratio)


@functools.lru_cache
def _cubic(coarse: int, ratio: int) -> Floats:
    centres = (np.arange(coarse * ratio)[:, None] + 0.5) / ratio - 0.5
    places = np.floor(centres).astype(np.intp) + np.arange(-1, 3)
    gaps = np.abs(places - centres)
    near, far = (1.5 * gaps - 2.5) * gaps**2 + 1, ((2.5 - 0.5 * gaps) * gaps - 4) * gaps + 2
    return _matrix(places, np.where(gaps <= 1, near, far), coarse)


def _resampled(image: Floats, down: Floats, across: Floats) -> Floats:
    *batch, lines, samples, bands = image.shape
    rows = down @ image.reshape(*batch, lines, samples * bands)
    if bands == 1:
        return (rows @ across.T)[..., None]
    return across @ rows.reshape(*batch, len(down), samples, bands)


def degraded(image: Floats, ratio: int) -> Floats:
    """Blur with a Gaussian whose FWHM is one coarse pixel, then decimate (Wald's protocol)."""
    return _resampled(image, *(_blur(side // ratio, ratio) for side in image.shape[-3:-1]))


def enlarged(image: Floats, ratio: int) -> Floats:
    """Enlarge by bicubic interpolation, with Keys's kernel."""
    return _resampled(image, *(_cubic(side, ratio) for side in image.shape[-3:-1]))
