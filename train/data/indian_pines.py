"""The Indian Pines scene, from the copy inside the tensorly package."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...formats.cubes.envi import write_cube
from ...formats.errors import require
from .labels import LabelMap
from .scene import TrainingScene

CREDIT = (
    "AVIRIS scene and labels: Baumgardner, Biehl and Landgrebe (2015), Purdue University, "
    "doi:10.4231/R7RX991C, CC BY 3.0."
)
CLASS_NAMES = (
    "Alfalfa",
    "Corn (no till)",
    "Corn (minimum till)",
    "Corn",
    "Grass and pasture",
    "Grass and trees",
    "Mowed pasture",
    "Windrowed hay",
    "Oats",
    "Soybean (no till)",
    "Soybean (minimum till)",
    "Soybean (clean)",
    "Wheat",
    "Woods",
    "Buildings and drives",
    "Stone and steel towers",
)


@dataclass(frozen=True, eq=False)
class LabelledScene:
    values: NDArray[np.uint16]
    """`[lines, samples, bands]`."""
    labels: LabelMap
    wavelengths_nm: tuple[float, ...]

    def write(self, cube: Path, labels: Path) -> None:
        write_cube(cube, self.values.transpose(0, 2, 1), self.wavelengths_nm)
        np.save(labels, self.labels)

    def for_training(self) -> TrainingScene:
        return TrainingScene(self.values, np.ones(self.labels.shape, bool))


def load_indian_pines() -> LabelledScene:
    data = require("tensorly.datasets", "demo", "swath demo").load_indian_pines()
    labels, wavelengths = data.ticks
    values = np.asarray(data.tensor).astype(np.uint16)
    return LabelledScene(values, labels.astype(np.uint8), tuple(wavelengths))
