"""The pictures of a RUN folder at the preview's scale, and their legend."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...formats.annotations.instances import has_instances
from ...formats.annotations.palette import class_colours
from ...formats.cubes.growing_image import committed_lines, read_lines
from ...formats.run.folder import CLASSES, PREVIEW
from ...formats.run.layers import Layer, layers_in
from ...formats.run.scene import read_scene

_PREVIEW_LAG = 256  # rows; a preview that is further behind has been given up


@dataclass(frozen=True)
class LegendEntry:
    value: int
    name: str
    colour: str
    overlaid: bool


class PreviewLayers:
    """A RUN's preview, classes and layers. Row r of each is line r x `scene.preview_step`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.scene = read_scene(folder)
        self.step, self.width = self.scene.preview_step, self.scene.preview_samples

    def legend(self) -> list[LegendEntry]:
        """List the classes. A detector's first is the background, which an overlay leaves clear."""
        colours = class_colours(len(self.scene.classes))
        first = 1 + has_instances(self.folder)
        return [
            LegendEntry(value, name, f"#{colours[value].tobytes().hex()}", value >= first)
            for value, name in enumerate(self.scene.classes, 1)
        ]

    def rows(self) -> int:
        classes = -(-committed_lines(self.folder / CLASSES, self.scene.samples) // self.step)
        preview = committed_lines(self.folder / PREVIEW, 3 * self.width)
        if not self.scene.preview_bands:  # a RUN on the ground has none
            return classes
        return preview if 0 < classes - preview < _PREVIEW_LAG else classes

    def false_colour(self, rows: range) -> NDArray[np.uint8]:
        """Read the preview as `[rows, width, 3]`, not yet stretched. 0 is no data."""
        return read_lines(self.folder / PREVIEW, rows, 3 * self.width).reshape(-1, self.width, 3)

    def classes(self, rows: range) -> NDArray[np.uint8]:
        return self._thinned(CLASSES, rows)

    def levels(self, rows: range) -> dict[Layer, NDArray[np.uint8]]:
        """Read each further layer that the RUN has."""
        return {layer: self._thinned(layer.file, rows) for layer in layers_in(self.folder)}

    def _thinned(self, name: str, rows: range) -> NDArray[np.uint8]:
        lines = range(rows.start * self.step, rows.stop * self.step, rows.step * self.step)
        return read_lines(self.folder / name, lines, self.scene.samples)[:, :: self.step]
