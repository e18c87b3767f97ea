"""Draws pixels evenly from all the ground in some cubes."""

from collections.abc import Sequence

import numpy as np

from ...formats.cubes.opening import open_input
from ...formats.model.spectra import KnownSpectra
from ...formats.paths import PathLike
from ..int8.tiles import missing_pixels
from .describing import PIXELS, describe

_MAX_CUBES, _LINES = 32, 256


def describe_cubes(paths: Sequence[PathLike]) -> KnownSpectra | None:
    """Describe the spectra of cubes that have the same bands, each with an equal share."""
    chosen = paths[:: -(-len(paths) // _MAX_CUBES)]
    random = np.random.default_rng(0)
    found = []
    bad_bands = set[int]()
    for path in chosen:
        with open_input(path) as cube:
            bad_bands.update(cube.bad_bands)
            lines = random.permutation(cube.lines)[: _LINES // len(chosen)]
            # More than are needed, as some have no data.
            wanted = 2 * PIXELS // (len(lines) * len(chosen)) + 1
            for line in np.sort(lines).tolist():
                pixels = cube.read(line, line + 1)[0].T[random.permutation(cube.samples)[:wanted]]
                found.append(pixels[~missing_pixels(cube, pixels)].astype(np.float32))
    return describe(np.concatenate(found), bad_bands)
