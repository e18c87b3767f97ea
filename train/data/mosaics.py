"""Crops pasted together from pieces of a scene, each as if it were another field on another day.

In a real crop a field always has the same neighbours, the same light and the same soil, and a
network learns those as readily as the crop that grows there.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...formats.errors import require
from ...formats.normalisation import Floats
from .crops import as_batch

SIDES = (7.0, 28.0)
"""A crop's pieces are about this wide, at least and at most."""
COARSE_SIDES = (16.0, 64.0)
"""For a network that has no skips, and so cannot draw small pieces."""
SHIFT = 0.15
"""Deviation of the offset that a piece gets in each component."""
GAIN = 0.02
"""Deviation of its brightness."""
PixelReader = Callable[[Any, NDArray[np.intp]], Floats]
"""From the lines and samples of a crop's pixels, and their pieces, to the network's input."""


@dataclass(frozen=True, eq=False)
class Variation:
    """How spectra may differ between fields, in the network's input channels."""

    patterns: Floats
    """`[components, channels]`: what one unit of each component adds."""
    dark: Floats
    """`[channels]`: a pixel that gets no light."""

    def applied(
        self, pixels: Floats, piece: NDArray[np.intp], random: np.random.Generator
    ) -> Floats:
        count = int(piece.max()) + 1
        gain = GAIN * random.standard_normal((count, 1), np.float32)
        shift = SHIFT * random.standard_normal((count, len(self.patterns)), np.float32)
        result: Floats = pixels * (1 + gain)[piece]
        result += (shift @ self.patterns - gain * self.dark)[piece]
        return result


def _mirrored(index: NDArray[np.intp], size: int) -> NDArray[np.intp]:
    index = index % (2 * size)
    return np.minimum(index, 2 * size - 1 - index)


def _stand_ins(valid: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return each pixel's flat index, or for an invalid one its mirror image's in the edge."""
    ndimage = require("scipy.ndimage", "train", "swath train")
    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    beyond = np.ravel_multi_index(2 * nearest - np.indices(valid.shape), valid.shape, "clip")
    edge = np.ravel_multi_index(nearest, valid.shape)
    return np.asarray(np.where(valid.flat[beyond], beyond, edge))


def _pieces(
    tile: int, sides: tuple[float, float], random: np.random.Generator
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Draw Voronoi cells. Return each pixel's piece, and `[2, tile, tile]` steps from its centre.

    The steps are flipped and turned, alike within a piece.
    """
    across = max(1, round(tile / np.exp(random.uniform(*np.log(sides)))))
    # With one centre in each square of a grid, a pixel need look only at the nine around its own.
    grid = np.indices((across, across)).reshape(2, -1)
    centres = ((grid + random.random(grid.shape)) * tile / across).astype(np.intp)
    places = np.indices((tile, tile))
    around = (places * across // tile)[:, None] + np.indices((3, 3)).reshape(2, 9, 1, 1) - 1
    neighbours = np.ravel_multi_index(tuple(around), (across, across), "clip")
    closest = np.square(centres[:, neighbours] - places[:, None]).sum(0).argmin(0)
    piece = np.take_along_axis(neighbours, closest[None], 0)[0]
    steps = (places - centres[:, piece]) * random.choice((-1, 1), centres.shape)[:, piece]
    return piece, np.where((random.random(across**2) < 0.5)[piece], steps[::-1], steps)


def mosaic_batches(
    valid: NDArray[np.bool_],
    targets: NDArray[np.float16],
    odds: Floats,
    read: PixelReader,
    variation: Variation,
    tile: int,
    batch: int,
    random: np.random.Generator,
    sides: tuple[float, float] = SIDES,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield endless pixels `[batch, channels, tile, tile]` and their `targets`, classes last.

    Pieces are centred on pixels in proportion to their `odds`.
    """
    lines, samples = odds.shape
    stand_ins = _stand_ins(valid)
    cumulative = np.cumsum(odds, dtype=float)
    while True:
        pixels, answers = [], []
        for _ in range(batch):
            piece, steps = _pieces(tile, sides, random)
            drawn = np.searchsorted(
                cumulative, cumulative[-1] * random.random(piece.max() + 1), "right"
            )
            line, sample = np.array(np.divmod(drawn, samples))[:, piece] + steps
            where = np.divmod(
                stand_ins[_mirrored(line, lines), _mirrored(sample, samples)], samples
            )
            pixels.append(variation.applied(read(where, piece), piece, random))
            answers.append(targets[where])
        yield as_batch(pixels), torch.from_numpy(np.stack(answers)).float()
