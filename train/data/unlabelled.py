"""A bounded sample of unlabelled cubes, with whole regions held out where there are enough."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...formats.cubes.opening import Cube
from ...formats.errors import SwathError
from ...formats.normalisation import Normalisation
from .crops import SYMMETRIES, as_batch, corners, oriented
from .light import Relighting
from .scene import TrainingScene, cut, read_scene

MAX_REGIONS = 60
HOLD_OUT_EVERY = 5


@dataclass(frozen=True)
class Crop:
    region: TrainingScene
    line: int
    sample: int
    symmetry: int = 0
    light: int | None = None
    """The seed of the other light that it is seen in, by a loader that has any."""


def _spans(length: int, size: int) -> list[tuple[int, int]]:
    """Divide `length` into spans of `size`. The last takes the remainder too."""
    return list(itertools.pairwise([*range(0, max(length - size, 0) + 1, size), length]))


def read_regions(
    cubes: Sequence[Cube], tile: int, seed: int
) -> tuple[list[TrainingScene], list[TrainingScene]]:
    """Read regions of about two tiles square: those to learn from, and any that are held out."""
    places = [
        (cube, lines, samples)
        for cube in cubes
        for lines in _spans(cube.lines, 2 * tile)
        for samples in _spans(cube.samples, 2 * tile)
    ]
    regions: list[TrainingScene] = []
    for index in np.random.default_rng(seed).permutation(len(places)):
        cube, lines, samples = places[index]
        region = read_scene(cube, slice(*lines), slice(*samples))
        if region.valid.any():
            regions.append(region)
        if len(regions) == MAX_REGIONS:
            break
    if not regions:
        raise SwathError(cubes[0].path, "has no pixel with data", "Give a cube from a real flight.")
    held = len(regions) // HOLD_OUT_EVERY
    return regions[held:], regions[:held]


def grid_crops(regions: Sequence[TrainingScene], tile: int) -> list[Crop]:
    """List the tiles that `swath run --mode tiles` would cut, where they hold data."""
    return [
        Crop(region, line, sample)
        for region in regions
        for line in range(0, region.valid.shape[0], tile)
        for sample in range(0, region.valid.shape[1], tile)
        if cut(region.valid, line, sample, tile).any()
    ]


def random_crops(regions: Sequence[TrainingScene], tile: int, count: int, seed: int) -> list[Crop]:
    """Draw crops at any offset and in any orientation, from each region in turn."""
    random = np.random.default_rng(seed)
    places = [(region, corners(region.valid, tile, random)) for region in regions]
    return [
        Crop(region, *next(corner), int(random.integers(SYMMETRIES)))
        for region, corner in itertools.islice(itertools.cycle(places), count)
    ]


@dataclass(frozen=True)
class Loader:
    """Turns crops into a network's input."""

    tile: int
    normalisation: Normalisation
    device: torch.device
    relighting: Relighting | None = None

    def pixels(self, crops: Sequence[Crop]) -> Tensor:
        tiles = [
            oriented(self._lit(c).crop(0, 0, self.tile, self.normalisation), c.symmetry)
            for c in crops
        ]
        return as_batch(tiles).to(self.device)

    def _lit(self, crop: Crop) -> TrainingScene:
        part = crop.region.tile(crop.line, crop.sample, self.tile)
        if self.relighting is None or crop.light is None:
            return part
        whole = np.zeros(part.valid.shape, np.intp)
        values = self.relighting.apply(part.with_nan(), whole, np.random.default_rng(crop.light))
        return TrainingScene(values, part.valid)

    def valid(self, crops: Sequence[Crop]) -> Tensor:
        masks = [
            oriented(cut(c.region.valid, c.line, c.sample, self.tile), c.symmetry) for c in crops
        ]
        return torch.from_numpy(np.stack(masks)).to(self.device)
