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
    """Apply one of the square's eight flips and rotations to axes 0 and 1; 0 changes nothing."""
    return np.rot90(image[::-1] if symmetry >= 4 else image, symmetry % 4)


def as_batch(crops: Sequence[NDArray[Any]]) -> Tensor:
    """Stack `[H, W, bands]` crops as NCHW, channels-last in memory, which convolves fastest."""
    return torch.from_numpy(np.ascontiguousarray(np.stack(crops))).permute(0, 3, 1, 2)


def corners(
    wanted: NDArray[Any], size: int, random: np.random.Generator
) -> Iterator[tuple[int, int]]:
    """Yield endless top left corners of crops, each holding a random non-zero `wanted` pixel."""
    pixels = np.flatnonzero(wanted)
    last = np.maximum(np.array(wanted.shape) - size, 0)
    while True:
        pixel = np.array(divmod(random.choice(pixels), wanted.shape[1]))
        line, sample = np.clip(pixel - random.integers(size, size=2), 0, last)
        yield int(line), int(sample)


def window_starts(length: int, size: int, stride: int) -> list[int]:
    """List where windows of `size` start. The last is moved back to end at the edge."""
    last = max(0, length - size)
    return [*range(0, last, stride), last]


def labelled_batches(
    scene: TrainingScene,
    labels: LabelMap,
    normalisation: Normalisation,
    tile: int,
    batch: int,
    seed: int | np.random.Generator,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield pixels `[batch, bands, tile, tile]` and outputs k `[batch, tile, tile]`, or -1."""
    random = np.random.default_rng(seed)
    places = corners(labels, tile, random)
    while True:
        pixels, targets = [], []
        for symmetry in random.integers(SYMMETRIES, size=batch):
            corner = next(places)
            pixels.append(oriented(scene.crop(*corner, tile, normalisation), symmetry))
            targets.append(oriented(cut(labels, *corner, tile), symmetry))
        yield as_batch(pixels), torch.from_numpy(np.stack(targets)).long() - 1
