"""MTF-GLP: each band is enlarged, and gets its share of the detail that only the fine image has.

That detail is the panchromatic image less what the cube's own blur would leave of it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...formats.errors import SwathError
from ...formats.normalisation import Floats
from .pair import GroundBlock, Mask, Pair
from .resampling import degraded, enlarged


@dataclass(frozen=True, eq=False)
class Fit:
    """How the bands go with the panchromatic image, on the coarse grid."""

    gains: Floats
    correlation: float
    """Of the band whose detail is most like the panchromatic image's; 0 if that has none."""
    pixels: int
    means: Floats
    """Of the bands, and last of the panchromatic image."""


def fit_gains(parts: Iterable[tuple[Floats, Floats, Mask]]) -> Fit:
    """Fit each band's gain from coarse parts of the cube, the degraded image and their mask.

    The regression is on differences of neighbours. On the values themselves it would follow the
    broad layout of the scene, which says less of its detail. A part's last line and sample count
    only as neighbours.
    """
    sums = np.zeros((3, 1))
    pixels = 0
    for cube, pan, valid in parts:
        both = np.concatenate([cube, pan], axis=2)
        own, kept = both[:-1, :-1], valid[:-1, :-1]
        beside = np.s_[1:, :-1], np.s_[:-1, 1:]
        steps = np.concatenate([(both[k] - own)[kept & valid[k]] for k in beside], dtype=np.float64)
        found = steps[:, -1] @ steps, np.square(steps).sum(0), own[kept].sum(0, np.float64)
        sums = sums + found
        pixels = pixels + int(kept.sum())
    products = sums[0]
    squares = sums[1]
    means = sums[2] / max(1, pixels)
    if squares[-1] <= pixels * (1e-6 * means[-1]) ** 2:  # no more than float32's rounding
        return Fit(np.zeros(len(means) - 1, np.float32), 0.0, pixels, means.astype(np.float32))
    spreads = np.sqrt(squares[:-1] * squares[-1])
    correlation = float(np.max(np.abs(products[:-1]) / np.where(spreads > 0, spreads, 1)))
    gains = (products[:-1] / squares[-1]).astype(np.float32)
    return Fit(gains, correlation, pixels, means.astype(np.float32))


def survey(pair: Pair) -> Fit:
    """Fit the gains in one pass over both files. Raise SwathError if nothing can be sharpened."""

    def coarse(block: GroundBlock) -> tuple[Floats, Floats, Mask]:
        part = tuple(slice(own.start, own.stop + 1) for own in block.own())
        return block.values[part], degraded(block.pan, pair.ratio)[part], block.covered()[part]

    fit = fit_gains(map(coarse, pair.blocks("comparing the images")))
    if not fit.pixels:
        cause = f"has no pixel with data where {pair.pan.path.name} has"
        raise SwathError(pair.cube.path, cause, "Check both files and their no-data values.")
    if not fit.correlation:
        cause = f"shows no detail in common with {pair.cube.path.name}"
        raise SwathError(pair.pan.path, cause, "Check that neither is blank.")
    return fit


def sharpened(cube: Floats, pan: Floats, gains: Floats, ratio: int) -> Floats:
    result = enlarged(cube, ratio)
    result += (pan - enlarged(degraded(pan, ratio), ratio)) * gains
    return result
