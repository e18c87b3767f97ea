"""A paper's whole protocol for its own scene: bands, normalisation, split and schedule."""

import itertools
from dataclasses import dataclass

import numpy as np

from ...formats.annotations.labels import Colour
from ...formats.cubes.opening import Cube
from ...formats.errors import SwathError
from ..optimisation.recipe import Recipe
from .labels import LabelMap
from .splits import SplitPart, Window


@dataclass(frozen=True)
class Preset:
    name: str
    arch: str
    recipe: Recipe
    scale: float
    wavelengths_nm: tuple[float, ...]
    margin: tuple[int, int]
    """Lines and samples dropped from the top left."""
    lines: int
    columns: tuple[int, int, int]
    """Widths of the training, validation and test parts, from the left."""
    class_names: tuple[str, ...]
    colours: tuple[Colour, ...]
    """Of each class in the label image, then of unlabelled pixels."""

    def windows(self, cube: Cube) -> list[Window]:
        """Return the training, validation and test windows of a cube with or without margin."""
        top, left = cube.lines - self.lines, cube.samples - sum(self.columns)
        if (top, left) not in (self.margin, (0, 0)):
            lines, samples = np.add(self.margin, (self.lines, sum(self.columns)))
            cause = f"has {cube.lines} lines x {cube.samples} samples, not {lines} x {samples}"
            raise SwathError(cube.path, cause, f"--preset {self.name} is for that scene alone.")
        edges = itertools.accumulate(self.columns, initial=left)
        return [(slice(top, None), slice(*span)) for span in itertools.pairwise(edges)]

    def bands(self, cube: Cube) -> list[int]:
        """Return the cube's band nearest to each wavelength."""
        wanted = np.array(self.wavelengths_nm)
        if cube.wavelengths_nm is None and cube.bands == len(wanted):
            return list(range(cube.bands))
        gaps = np.abs(np.subtract.outer(wanted, cube.wavelengths_nm or [np.inf]))
        if gaps.min(1).max() > np.diff(wanted).min() / 2:
            cause = f"does not list a band for each of {wanted[0]:g}, {wanted[1]:g}, ..., "
            fix = f"Give the cube with {len(wanted)} bands, or one with its wavelengths."
            raise SwathError(cube.path, f"{cause}{wanted[-1]:g} nm", fix)
        return [int(band) for band in gaps.argmin(1)]


def parts_in(labels: LabelMap, windows: list[Window]) -> tuple[SplitPart, SplitPart, SplitPart]:
    parts = [SplitPart(np.zeros_like(labels), window) for window in windows]
    for part in parts:
        part.labels[part.window] = labels[part.window]
    return parts[0], parts[1], parts[2]


# The paper's epoch is its 59 x 53 half-overlapping chips, four times over. One here is 30 x 27.
_AERORIT_EPOCHS = round(60 * 4 * 59 * 53 / (30 * 27))
PRESETS = {
    "aerorit": Preset(
        "aerorit",
        "unet-m-se-prelu",
        Recipe(
            epochs=_AERORIT_EPOCHS,
            batch=100,
            tile=64,
            learning_rate=1e-4,
            components=0,
            schedule="steps",
            weight_decay=0,
            method="plain",
        ),
        scale=16384,
        wavelengths_nm=tuple(map(float, range(400, 901, 10))),
        margin=(53, 7),
        lines=1920,
        columns=(1728, 512, 1728),
        class_names=("buildings", "vegetation", "roads", "water", "cars"),
        colours=((255, 0, 0), (0, 255, 0), (0, 0, 255), (0, 255, 255), (255, 127, 80), (153, 0, 0)),
    )
}


def preset_named(name: str) -> Preset:
    if name not in PRESETS:
        raise SwathError(name, "is not a preset", f"Choose from {', '.join(PRESETS)}.")
    return PRESETS[name]
