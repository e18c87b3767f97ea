"""Random crops, flipped and rotated."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...formats.normalisation import Normalisation
from .labels import LabelMap
from .scene import TrainingScene, cut

SYMMETRIES = 8


def oriented(image: NDArray[Any], symmetry: int) -> NDArray[Any]:
    """One of the square's eight flips and rotations, on the first two axes; 0 changes nothing."""
    return np.rot90(image[::-1] if symmetry >= 4 else image, symmetry % 4)


def as_batch(crops: Sequence[NDArray[Any]]) -> Tensor:
    """`[H, W, bands]` crops as NCHW, left channels-last in memory, which convolves fastest."""
    return torch.from_numpy(np.ascontiguousarray(np.stack(crops))).permute(0, 3, 1, 2)


def corners(
    wanted: NDArray[Any], size: int, random: np.random.Generator
) -> Iterator[tuple[int, int]]:
    """Endless top left corners of crops, each holding a random non-zero pixel of `wanted`."""
    pixels = np.flatnonzero(wanted)
    last = np.maximum(np.array(wanted.shape) - size, 0)
    while True:
        pixel = np.array(divmod(random.choice(pixels), wanted.shape[1]))
        line, sample = np.clip(pixel - random.integers(size, size=2), 0, last)
        yield int(line), int(sample)


def labelled_batches(
    scene: TrainingScene,
    labels: LabelMap,
    normalisation: Normalisation,
    tile: int,
    batch: int,
    seed: int | np.random.Generator,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Endless pixels `[batch, bands, tile, tile]` and outputs k `[batch, tile, tile]`, or -1."""
    random = np.random.default_rng(seed)
    places = corners(labels, tile, random)
    while True:
        pixels, targets = [], []
        for symmetry in random.integers(SYMMETRIES, size=batch):
            corner = next(places)
            pixels.append(oriented(scene.crop(*corner, tile, normalisation), symmetry))
            targets.append(oriented(cut(labels, *corner, tile), symmetry))
        yield as_batch(pixels), torch.from_numpy(np.stack(targets)).long() - 1
