"""Scan lines placed by a GLT: a map whose cells hold the line and sample that each one shows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ....formats.cubes.opening import Cube
from ....formats.errors import SwathError
from ....formats.navigation.positions import read_lookup
from .map_info import interpret
from .placement import Grid, Mask, PlacedCells, Placement, cells_outline


class GltPlacement(Placement):
    def __init__(
        self, glt: Cube, shape: tuple[int, int], lines: range, named_crs: Any | None
    ) -> None:
        """Read the GLT of a cube whose lines and samples are `shape`."""
        if glt.map_info is None:
            raise SwathError(glt.path, "is a GLT without map info", "Use the IGM instead.")
        transform, self.crs = interpret(glt.map_info, glt.path, named_crs)
        self.grid = Grid(transform, glt.lines, glt.samples)
        self.lines = lines
        line, self._sample = read_lookup(glt, shape).reshape(2, -1)
        shown = np.flatnonzero((line >= lines.start) & (line < lines.stop))
        self._cells = shown[np.argsort(line[shown], kind="stable")]
        self._line = line[self._cells]
        self.placed = int(self._line[-1] - self._line[0]) + 1 if len(shown) else 0
        middle = self._cells[np.abs(self._sample[self._cells] - (shape[1] - 1) / 2) <= 1]
        row, column = np.divmod(middle[:: len(middle) // 200 + 1], glt.samples)
        x, y = np.reshape(transform, (2, 3)) @ [column + 0.5, row + 0.5, np.ones(len(row))]
        self.track = np.c_[x, y, x * np.nan] if len(x) else None

    def _piece(self, lines: range) -> PlacedCells:
        part = slice(*np.searchsorted(self._line, np.array([lines.start, lines.stop], np.int32)))
        row, column = np.divmod(self._cells[part], self.grid.width)
        line, sample = self._line[part], self._sample[self._cells[part]]
        return PlacedCells(lines, row, column, line.astype(np.intp), sample.astype(np.intp))

    def pieces(self, max_lines: int) -> Iterator[PlacedCells]:
        for first in self.lines[::max_lines]:
            yield self._piece(range(first, min(first + max_lines, self.lines.stop)))

    def outline(self, mask: Mask, top: int, left: int) -> Any | None:
        piece = self._piece(range(top, top + len(mask)))
        inside = (piece.sample >= left) & (piece.sample < left + mask.shape[1])
        inside[inside] = mask[piece.line[inside] - top, piece.sample[inside] - left]
        row, column = piece.row[inside], piece.column[inside]
        if not len(row):
            return None
        cells = np.zeros((np.ptp(row) + 1, np.ptp(column) + 1), bool)
        cells[row - row.min(), column - column.min()] = True
        return cells_outline(cells, row.min(), column.min(), self.grid.transform)
