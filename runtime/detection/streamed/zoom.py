"""Resizes an image that arrives in strips, as `resize` would the whole of it."""

import math

import numpy as np

from ....cpp_ext.boxes import Regions, roi_align
from ..stages import Array

_BLOCK = 512  # columns at a time, since NumPy's RoIAlign costs the square of its width


def scaled(size: int, scale: float) -> int:
    return max(1, round(size * scale))


class Zoom:
    """A resizer whose row r shows line `(r + 0.5) / scale - 0.5`, wherever the image began."""

    def __init__(self, scale: float, samples: int, first: int) -> None:
        self._scale = scale
        self._columns = scaled(samples, scale)
        self.row = math.floor(first * scale)
        """The next to come out."""
        self._first_row = self.row
        self._line = first
        self._held: Array | None = None  # the lines from `_line` on
        self._signed = False

    def add(self, lines: Array) -> Array:
        """Take more lines, and return the rows that no later line bears on."""
        if self._scale == 1:
            self.row += len(lines)
            return lines
        if lines.dtype == np.int8:  # RoIAlign reads unsigned bytes.
            lines = lines.view(np.uint8) ^ 128
            self._signed = True
        self._held = np.concatenate([lines] if self._held is None else [self._held, lines])
        return self._rows_before(math.floor((self._line + len(self._held) - 0.5) * self._scale))

    def finish(self) -> Array | None:
        if self._held is None:
            return None
        end = round((self._line + len(self._held)) * self._scale)
        return self._rows_before(max(end, self._first_row + 1))

    def _rows_before(self, end: int) -> Array:
        assert self._held is not None
        held = self._held
        count = max(end - self.row, 0)
        scale = self._scale
        rows = np.empty((count, self._columns, held.shape[2]), held.dtype)
        # RoIAlign gives zeros from a pixel beyond the image on, so the edge is repeated that far.
        edge = math.ceil(1 / scale) if scale < 1 else 0
        image = np.pad(held, [(edge, edge), (edge, edge), (0, 0)], "edge") if edge else held
        top, bottom = (row / scale - self._line for row in (self.row, self.row + count))
        for left in range(0, self._columns if count else 0, _BLOCK):
            block = rows[:, left : left + _BLOCK]
            first = np.zeros(1, int)
            box = np.array([[left / scale, top, (left + block.shape[1]) / scale, bottom]]) + edge
            bins = count, block.shape[1]
            region = Regions(
                box,
                image=first,
                level=first,
                scales=(1,),
                bins=bins,
                sampling_ratio=1,
                aligned=True,
            )
            block[:] = roi_align([image[None]], region)[0]
        self.row += count
        used = min(max(math.floor(bottom) - 1, 0), len(held) - 1)
        self._held = held[used:].copy()
        self._line += used
        return (rows ^ 128).view(np.int8) if self._signed else rows
