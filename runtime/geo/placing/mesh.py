"""Raw scan lines as a mesh: a point at the centre of every pixel, and a rim at their outer edges.

The rim runs down both sides of the swath, and across it before and after each unbroken run of
lines. Nothing joins two runs, so ground that passed between them stays empty.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....formats.errors import require
from ....formats.text.values import Values
from .placement import Indices, Mask, PlacedCells, Placement, aligned_grid, too_fine
from .resampling import nearest_points

MAX_LINE_CELLS = 1 << 22
_BLOCK_POINTS = 1 << 15  # whose arrays stay in the processor's cache
_TRACK_POINTS = 2000
_SMOOTHING = 0.01  # pixels by which an outline may move to lose a vertex


@dataclass(frozen=True)
class Points:
    """`[rows, columns]` of the mesh in the map's units, NaN where unknown. `z` is in metres."""

    x: Values
    y: Values
    z: Values
    reach: Values
    """For each row, how far from a pixel's centre the map may still show it."""


class Mesh(Placement):
    """A placement by a point for each pixel.

    Columns count from the rim: sample s is column s + 1.
    """

    on_lines: Callable[[Indices, Values], None] | None = None
    """Told of lines as they are placed, with `[lines, 3, samples]` x, y and z."""

    def __init__(self, lines: range, samples: int, placed: Mask, joined: Mask) -> None:
        """Lay out the rows. `joined` says whether each line but the last leads on to the next."""
        self.lines = lines
        self.samples = samples
        self.placed = int(placed.sum())
        joined = joined & placed[:-1] & placed[1:]
        wanted = placed[:, None] & ~np.transpose(
            [np.r_[False, joined], ~placed, np.r_[joined, False]]
        )
        self.row_line, side = np.nonzero(wanted)
        """For each row of the mesh, its line's place in `lines`."""
        self.row_side = side - 1
        """-1 on the rim before a line, 0 at its centre, 1 on the rim after."""
        self._centres = np.full(len(lines), -1)
        self._centres[placed] = np.flatnonzero(self.row_side == 0)
        self.missed = 0
        """How many samples of placed lines have turned out to have no position."""

    @abstractmethod
    def points(self, rows: slice, columns: Indices) -> Points: ...

    def lay_out(self, bounds: Values, size: float, line_area: float) -> None:
        """Set the grid to cover `bounds`, which is `[2, 2]`: the minimum x and y, then the maximum.

        `line_area` is the area of the largest line.
        """
        self.grid = aligned_grid(bounds, size)
        self._line_cells = line_area / size**2
        if self._line_cells > MAX_LINE_CELLS:
            raise too_fine(self.grid.width, self.grid.height, size)

    def keep_track(self, track: Values) -> None:
        track = track[np.isfinite(track[:, :2]).all(axis=1)]
        rows = np.linspace(0, len(track) - 1, min(len(track), _TRACK_POINTS)).astype(int)
        self.track = track[rows] if len(rows) else None

    def blocks(self, count: int) -> Iterator[tuple[slice, Points]]:
        """Yield the points in blocks of `count` rows, and one more that begins the next block."""
        columns = np.arange(self.samples + 2)
        self.missed = 0
        for first in range(0, len(self.row_line) - 1, count):
            rows = slice(first, first + count + 1)
            points = self.points(rows, columns)
            new = np.flatnonzero(self.row_side[rows][:-1] == 0)
            self.missed += int(np.isnan(points.x[new, 1:-1]).sum())
            if self.on_lines:
                layers = [each[new, 1:-1] for each in (points.x, points.y, points.z)]
                self.on_lines(self.row_line[rows][new], np.stack(layers, axis=1))
            yield rows, points

    def pieces(self, max_lines: int) -> Iterator[PlacedCells]:
        count = min(_BLOCK_POINTS // self.samples, int(8 * _BLOCK_POINTS / (self._line_cells + 1)))
        for rows, points in self.blocks(max(min(count, max_lines), 1)):
            lines = self.lines.start + self.row_line[rows]
            # One run at a time, so that nobody reads the lines that lie between two.
            ends = np.r_[0, np.flatnonzero(self.row_side[rows][:-1] == 1) + 1, len(lines)]
            for run in map(slice, ends[:-1], ends[1:]):
                own, on_rim = lines[run], self.row_side[rows][run] != 0
                if len(own) < 2:
                    continue
                x, y, reach = points.x[run], points.y[run], points.reach[run]
                row, column, point = nearest_points(x, y, on_rim, reach, self.grid)
                line, sample = np.divmod(point, self.samples + 2)
                sample = (sample - 1).clip(0, self.samples - 1)
                yield PlacedCells(range(own[0], own[-1] + 1), row, column, own[line], sample)

    def outline(self, mask: Mask, top: int, left: int) -> Any | None:
        """Return the union of the lines' footprints, which overlap if the scan steps backwards."""
        shapely = require("shapely", "geo", "GeoJSON")
        centres = self._centres[top - self.lines.start :][: len(mask)]
        if (centres < 0).any():
            return None
        rows = slice(centres[0] - 1, centres[-1] + 2)
        columns = left + np.arange(mask.shape[1] + 2)
        points = self.points(rows, columns)
        on_rim = (columns == 0) | (columns == self.samples + 1)
        corners = _between(np.dstack([points.x, points.y]), self.row_side[rows] != 0)
        corners = _between(corners.swapaxes(0, 1), on_rim).swapaxes(0, 1)
        line, column = np.nonzero(np.diff(np.pad(mask, ((0, 0), (1, 1))), axis=1))
        parts = []
        for row, start, stop in zip(
            centres[line[::2]] - centres[0], *column.reshape(-1, 2).T, strict=True
        ):
            before, after = corners[row : row + 2, start : stop + 1]
            if np.isnan(before + after).any():
                return None
            parts.append(shapely.polygons(np.vstack([before, after[::-1]])))
        union = shapely.union_all(shapely.make_valid(parts))
        return shapely.simplify(union, _SMOOTHING * self.grid.transform[0])


def row_medians(values: Values) -> Values:
    """Return each row's median, ignoring NaN. A row with no other value gives NaN."""
    middle = np.count_nonzero(~np.isnan(values), axis=1) // 2
    return np.asarray(np.sort(values, axis=1)[np.arange(len(values)), middle])


def _between(points: Values, on_rim: Mask) -> Values:
    """Return the pixels' edges: half way from each row to the next, or on the rim itself."""
    share = np.where(on_rim[:-1], 0, np.where(on_rim[1:], 1, 0.5))[:, None, None]
    return np.asarray(points[:-1] * (1 - share) + points[1:] * share)
