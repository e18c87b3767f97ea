"""The rolling feature buffer: lines go through a trunk once, and windows are cut from its maps.

Sizes here are in the network's pixels, which are an image's times its scale. Steps begin on fixed
lines of the flight, so that a resumed run lays the network's strides as the unbroken one did.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....formats.model.folder import Continuous, Graph, Model
from ...backends.base import joined_rows
from ...inference.continuous import round_up
from ..pieces import Rect
from ..stages import LEVELS, Array
from .trunk import Trunk, geometry_of
from .zoom import Zoom, scaled


@dataclass(frozen=True, eq=False)
class FeatureWindow:
    """Part of the feature buffer. It stays valid as that moves on, and any thread may read it."""

    rect: Rect
    """The network's strides divide its sides."""
    seen: tuple[int, int]
    """How many of its rows and columns lie in the image."""
    scale: float
    step: int
    steps: list[tuple[int, list[Any]]]
    """Each one's first row, and its part of every map."""
    square: int | None = None
    """The side to which a GPU's pyramid is padded, as its heads take one size only."""

    def maps(self) -> list[Any]:
        """Return the feature maps as a trunk gives them for one window."""
        return [self.map(index) for index in range(len(self.steps[0][1]))]

    def map(self, index: int) -> Any:
        left, top, right, bottom = self.rect
        square = self.square if index < len(LEVELS) else None
        stride = self.step // self.steps[0][1][index].shape[2 if square else 1]
        columns = slice(left // stride, right // stride)
        parts = []
        for first, maps in self.steps:
            rows = slice(max(top - first, 0) // stride, (bottom - first) // stride)
            values = maps[index]
            parts.append(values[..., rows, columns] if square else values[:, rows, columns])
        return joined_rows(parts, square // stride) if square else np.concatenate(parts, 1)


def view_lag(geometry: Continuous, step: int, scale: float, grid: int = 0) -> int:
    """Return the most lines that must follow a window before it can be viewed.

    The trunk takes `step` rows at a time. The lag is less where strips and windows are known to end
    on multiples of `grid`.
    """
    sizes = step, geometry.multiple
    rounding = sum(size - math.gcd(size, grid if grid and scale == 1 else 1) for size in sizes)
    rows = geometry.delay + rounding
    return rows if scale == 1 else math.ceil((rows + 2) / scale) + 1


class FeatureBuffer:
    """Takes one image after another: `start`, `add` any number of times, then `end`."""

    def __init__(self, model: Model, graph: Graph, trunk: Trunk) -> None:
        self._trunk = trunk
        self._geometry = geometry_of(model)
        self.step = trunk.step
        self._blank = np.full(model.bands, graph.input_zero_point, graph.input_dtype)
        self._input = np.zeros((0, 0, model.bands), graph.input_dtype)
        self._steps: deque[tuple[int, list[Any]]] = deque()

    def start(self, samples: int, scale: float, first: int = 0) -> None:
        """Begin an image whose first line has the number `first`."""
        self._zoom = Zoom(scale, samples, first)
        self._scale = scale
        self._columns = scaled(samples, scale)
        step = self._trunk.step
        width = round_up(self._columns, self._geometry.multiple)
        if self._input.shape[1] != width:
            self._input = np.empty((step, width, len(self._blank)), self._blank.dtype)
        self._input[:] = self._blank
        self._filled = self._zoom.row % step
        self._top = self._next = self._zoom.row - self._filled  # `_next` is the next step's row
        self._bottom: int | None = None
        self._steps.clear()
        self._trunk.start(width)

    def lag(self, scale: float, grid: int = 0) -> int:
        return view_lag(self._geometry, self._trunk.step, scale, grid)

    def history(self, scale: float) -> int:
        """Return how many lines before a window can bear on its view."""
        return math.ceil((self._geometry.history + self._geometry.multiple + 1) / scale) + 1

    def add(self, lines: Array) -> None:
        self._feed(self._zoom.add(lines))

    def end(self) -> None:
        if (rows := self._zoom.finish()) is not None:
            self._feed(rows)
        self._bottom = self._zoom.row
        self._input[self._filled :] = self._blank

    def view(self, window: Rect) -> FeatureWindow:
        """Cut out a window, given in the image's pixels. No later one may begin above it."""
        unit, scale, step = self._geometry.multiple, self._scale, self._trunk.step
        rows = self._zoom.row if self._bottom is None else self._bottom
        right = max(min(math.ceil(window.right * scale), self._columns), 1)
        bottom = max(min(math.ceil(window.bottom * scale), rows), self._top + 1)
        left = min(math.floor(window.left * scale), right - 1) // unit * unit
        top = min(math.floor(window.top * scale), bottom - 1) // unit * unit
        rect = Rect(left, top, round_up(right, unit), round_up(bottom, unit))
        while self._steps and self._steps[0][0] + step <= top:
            self._steps.popleft()
        while self._next - self._geometry.delay < rect.bottom:
            if self._bottom is None:
                raise ValueError("the lines that a window's features need have not come yet")
            self._advance(self._input, round_up(self._filled, unit))
        steps = [each for each in self._steps if each[0] < rect.bottom]
        seen = bottom - top, right - left
        return FeatureWindow(rect, seen, scale, step, steps, square=self._trunk.square)

    def _feed(self, rows: Array) -> None:
        step = self._trunk.step
        while len(rows):
            part, rows = rows[: step - self._filled], rows[step - self._filled :]
            if part.shape == self._input.shape and part.flags.c_contiguous and part.flags.writeable:
                self._advance(part, step)
                continue
            self._input[self._filled : self._filled + len(part), : self._columns] = part
            self._filled += len(part)
            if self._filled == step:
                self._advance(self._input, step)

    def _advance(self, lines: Array, valid: int) -> None:
        first = self._next - self._geometry.delay
        maps = self._trunk.advance(lines, valid)
        self._next += len(lines)
        self._filled = 0
        if first + len(lines) > self._top:
            self._steps.append((first, maps))

    def close(self) -> None:
        self._steps.clear()
        self._trunk.close()
